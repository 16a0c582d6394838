"""Runs models made of many *units* that do not act on each other, such as a fleet of machines.

Run whole, such a model would pause every unit at each unit's events, so its cost would grow as the
square of its size. Instead each unit of each path takes a lane of its own, with the same
``PathProgram`` as any path, and the property is put together afterwards.

Start at ``plan``. It finds the ``units``, splits the property into their ``shares``, and groups
them into ``kinds``. Then ``paths`` runs each kind, and ``assembly`` combines the results.
"""
