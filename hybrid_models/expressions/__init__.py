"""This package holds the expressions that models and properties are made of.

Start at ``expr``, which defines their graphs. ``evaluate``, ``derivative``, ``ranges`` and
``rounding`` compute with them. Text becomes a graph in three steps: ``syntax`` parses it,
``reader`` makes a template with the names of a ``scope``, and ``copies`` writes that out for each
value of its indices.
"""
