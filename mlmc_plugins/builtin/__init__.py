"""The plugin ``builtin`` offers the standard steppers, couplings, functionals and smoothers.

Its components use and declare nothing that a third party's cannot. Each has a module of its own,
and is named in the hook in its folder's ``__init__.py``. ``steppers/euler.py`` is the simplest to
start with.
"""

from mlmc_plugins.builtin.couplings import mlmc_couplings
from mlmc_plugins.builtin.functionals import mlmc_functionals
from mlmc_plugins.builtin.smoothers import mlmc_smoothers
from mlmc_plugins.builtin.steppers import mlmc_steppers

__all__ = ["mlmc_couplings", "mlmc_functionals", "mlmc_smoothers", "mlmc_steppers"]
