"""Moves one path of a model through time: its steps, boundaries, jumps, walls and transitions.

The classes here run once, and write the statements that every path then follows. ``paths.program``
calls them in order. Start at ``path`` for the state and at ``substep`` for one move, and then read
``crossing``, ``jumps`` and ``transitions`` for the events. docs/events.md explains the method.
"""
