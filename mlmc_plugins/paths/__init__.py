"""The program that one path follows, and the code that runs it for a batch of paths.

Start at ``program``, which has the steps of a single path. A ``schedule`` puts them into a loop,
and a ``recipe`` holds everything that the program is made from. ``batches`` runs the compiled
program within a ``budget``, and reads its outputs into arrays.
"""
