"""Drivers decide which samples to take next, and what the samples say about the answer.

A driver sees only a ledger of statistics, never a model. Start with ``driver.py`` for the protocol,
and then ``adaptive.py``, the default driver. It forms telescoping sums (``assessment.py``), bounds
their bias (``bias.py``), and plans the cheapest way to the goal (``planning.py``). The interval,
status and warnings of every driver come from ``error_budget.py``, whose terms are in
``error_terms``. docs/method.md explains the method.
"""
