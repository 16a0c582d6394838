"""This package makes a checked ``Model`` from a model file, or from the same tables given in
Python.

Start at ``builder``, which reads the tables in order, with a module for each: ``parameters``,
``data``, ``definitions``, ``modes``, ``transitions`` and ``walls``. ``lowering`` turns components
and timers into plain transitions. ``loader`` finds a file and ``document`` parses its TOML.
``columns`` and ``cells`` read CSV files.
"""
