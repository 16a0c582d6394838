"""How the parts of a model and of its property respond to a parameter, on a few paths.

An *observable* is a function of the path: a variable, the value of a functional, or one nonlinear
operation of an expression (see ``studies/form.py``). The same few paths are run at each parameter
value, and every observable is evaluated on them. A kink that changes a probability by 0.001 would
take millions of paths to see in that probability, but it changes its own observable from 0 to 1.
That is so whether the parameter reaches the kink directly, or through a start value, the state or
time. If noise does smooth the kink away, it smooths the observable's mean too.

Start with ``observables.py``. ``parts.py`` picks the observables out of expressions, ``sites.py``
says when each is read, and ``symbols.py`` supplies the numbers that it is evaluated with.
"""

from mlmc_plugins.studies.observables.observables import PILOT_LEVEL, Observables, Observation

__all__ = ["PILOT_LEVEL", "Observables", "Observation"]
