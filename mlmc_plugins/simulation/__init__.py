"""Moves one path of a model through time: its steps, boundaries, jumps, walls and transitions.

The classes here run once, and write the statements that every path then follows. ``paths.program``
calls them in order. Start at ``path`` for the state and at ``substep`` for one move, and then read
``crossing``, ``jumps`` and ``transitions`` for the events. docs/events.md explains the method.

Three groups of modules can be left for later. For a model with many transitions, start at
``tabulation``, which uses ``shapes`` and decides what goes into the ``jump_queue``. For exact steps
of linear equations, start at ``linear_part``. ``traced_steps`` compiles a stepper that is written
for NumPy arrays.
"""
