"""Sampling a level: fine and coarse paths, their statistics, and the choice of scheme."""
