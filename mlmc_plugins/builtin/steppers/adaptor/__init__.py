"""Steppers made from sdeint's integrators, and from any function that is called as they are."""
