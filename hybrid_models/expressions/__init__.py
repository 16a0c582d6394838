"""Expressions: their graphs, their derivatives and values, and reading them from text."""
