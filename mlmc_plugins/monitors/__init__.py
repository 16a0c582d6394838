"""Watching a path: monitors of conditions, functionals, and the value that they give."""
