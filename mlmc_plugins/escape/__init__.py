"""Bounds the chance that a path which moves away from a goal will ever reach it.

No sample can show that a path has escaped for good, so the bound is proved from the model's form.
If the goal needs a gap u to fall to 0, and exp(−θ u) is a supermartingale while u is positive, then
the chance is at most exp(−θ u). That is Ville's inequality, and in ruin theory Lundberg's.

Start with ``goals``, which takes a goal apart into gaps. ``search`` finds the largest θ for a gap,
and ``generator`` proves it, with the help of ``jumps``, ``timers``, ``polynomials`` and ``boxes``.
"""
