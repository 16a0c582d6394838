"""The program that one path follows, and the code that runs it for a batch of paths.

Start at ``program``, which is the event loop of a single path. A ``recipe`` holds everything that
such a program is made from. ``batches`` runs the compiled program within a ``budget``, and reads
its outputs into arrays.
"""
