"""Searches for what plain samples are too few to show: large rare values, and routes to an event.

A search gives no part of an estimate. What it finds becomes a term of the error budget, and a guide
for splitting. docs/rare-events.md has the method.
"""
