"""The names of the built-in components that are used when the user names none.

This module imports nothing, so the command line's help can read it.
"""

AUTO = "auto"
"""This stands in place of a stepper's or a smoother's name, and leaves the choice to the host."""
STEPPER = "euler"
"""The methods ``fixed`` and ``paper`` use this stepper. The adaptive method chooses one."""
COUPLING = "brownian"
SMOOTHER = "cubic"
NO_SMOOTHER = "none"
"""A result names this smoother if its estimate was not smoothed."""
