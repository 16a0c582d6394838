"""Stochastic hybrid systems: what they are, and how they are written down."""
