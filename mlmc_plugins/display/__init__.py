"""This package lays out a ``Summary`` as text or as HTML, and writes numbers for people to read.

It knows nothing of results. Each kind of result builds its own ``Summary``, in the package
``results``. Start at ``summary.py``.
"""
