"""The choice of step size."""
