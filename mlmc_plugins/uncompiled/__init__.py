"""Searches Python functions that could not be compiled for pulses, thin layers and jumps.

Step control reads the form of a compiled expression. Of other code it knows only the values at a
step's own stages, so a narrow pulse between them would be missed on every level alike.

Start at ``search``, which lays lines along time and along each variable. ``functions`` evaluates
the code, and ``axes`` says where the paths go. On each line, ``scan`` samples the values and
``shapes`` finds what stands out in them. ``sweeps`` says when to look more densely, and
``findings`` turns the shapes into limits on the steps. docs/python-models.md says how far the
search looks.
"""
