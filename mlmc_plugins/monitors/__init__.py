"""Monitors and functionals work out a property's value on one path, as the path is simulated.

Start at ``quantity.py``, which defines the terms. ``composition.py`` turns a formula into a
``Quantity``. ``monitors.py`` and ``functionals.py`` write the statements that follow it along a
path, and ``payoff.py`` turns what the path recorded into its value. ``comparisons.py``,
``value_errors.py`` and ``record_high.py`` allow for rounding error.
"""
