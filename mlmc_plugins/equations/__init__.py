"""What the form of a model's equations says: its coefficients, boundaries and precision."""
