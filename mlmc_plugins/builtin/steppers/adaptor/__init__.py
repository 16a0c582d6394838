"""Steppers made from sdeint's integrators, and from any function that is called as they are.

``calls.py`` takes one step with such a function. ``library.py`` has sdeint's own integrators, and
``wrapper.py`` has ``sdeint_stepper``, for a user's.
"""
