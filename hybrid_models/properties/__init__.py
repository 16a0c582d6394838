"""This package reads the questions that are asked about a model, such as ``P=? [ G<=1 x < 2 ]``.

``property`` defines what they become, and ``reader`` is the way in. ``temporal`` finds the
operators G, F and U in a text, ``formulas`` builds the formula, and ``nesting`` handles one
operator in another.
"""
