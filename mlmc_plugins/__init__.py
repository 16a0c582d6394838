"""Statistical model checking by multilevel Monte Carlo."""
