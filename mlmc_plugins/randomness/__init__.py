"""Every random number of a path, as a function of the path's key.

Start at ``keys``, the one source of randomness. ``increments`` turns a key into Wiener increments,
``coupled`` shares them between the fine and the coarse path of a pair, and ``brownian`` refines
them within a grid cell. ``draws`` makes the draws that a model names, and ``laws`` has the sampler
of each distribution.
"""
