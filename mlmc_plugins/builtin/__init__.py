"""The plugin ``builtin``. Its components use nothing that a third party's cannot."""

from mlmc_plugins.builtin.couplings import mlmc_couplings
from mlmc_plugins.builtin.functionals import mlmc_functionals
from mlmc_plugins.builtin.smoothers import mlmc_smoothers
from mlmc_plugins.builtin.steppers import mlmc_steppers

__all__ = ["mlmc_couplings", "mlmc_functionals", "mlmc_smoothers", "mlmc_steppers"]
