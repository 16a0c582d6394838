"""This package implements ``check``, ``cdf``, ``diagnose`` and ``simulate``.

Each function makes a ``Session`` from its options, and uses it to join a sampler, a driver and the
workers. Start at ``check.py``, and follow it through ``questions.py``, ``estimation.py`` and
``phases.py``.
"""
