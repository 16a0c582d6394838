"""Runs models made of many *units*, such as a fleet of machines or a network of neurons.

Run whole, such a model would pause every unit at each unit's events, so its cost would grow as the
square of its size. Instead each unit of each path takes a lane of its own, with the same
``PathProgram`` as any path, and the property is put together afterwards.

For units that do not act on each other, start at ``plan``. It finds the ``units``, splits the
property into their ``shares``, and groups them into ``kinds``. Then ``paths`` runs each kind, and
``assembly`` combines the results. For a rare event, splitting follows one ``random_unit``.

Units that do act on each other are called *coupled*, which has nothing to do with the coupling of
fine and coarse paths. Read ``ports`` for the words, and then start at ``coupled_plan``.
``decoupling`` rewrites the model as one of separate units, and ``influence`` and ``peaks`` decide
whether that is sound. Then ``coupled`` runs all the units side by side, with an ``exchange`` after
each grid cell. ``wiring`` computes what each unit receives, ``lockstep`` is what a lane does, and
``resolution`` finds the paths on which the cells were too long.

A *whole path* is a path of the whole model, so it is made of one path of each unit.
"""
