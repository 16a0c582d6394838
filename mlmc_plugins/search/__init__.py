"""Searches for what plain samples are too few to show: large rare values, and routes to an event.

A search gives no part of an estimate. What it finds becomes a term of the error budget, and a guide
for splitting. docs/rare-events.md teaches the methods.

For large values, start at ``tails``. It chooses ``stresses``, which ``stressed`` applies to paths.
For routes, start at ``routes``, which reads them off the model, and at ``subset``, which searches
them with the ``explicit`` random numbers of a path. ``tempering`` uses those too, for a payoff
that needs several unlikely draws at once.
"""
