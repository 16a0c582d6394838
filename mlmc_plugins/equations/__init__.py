"""Works out, from the form of a model's equations, what the simulation needs to know about them.

Nothing here moves a path. Start at ``dynamics``, which merges the modes into one drift and one
diffusion. ``conditions`` splits each guard and goal into the smooth surfaces of ``boundaries``, and
``watched_surfaces`` lists all that a path must watch for. ``precision`` bounds the rounding errors.

``linearity`` finds the linear part of the drift. ``alike_modes`` and ``staircases`` keep a model
with many modes or many thresholds small.
"""
