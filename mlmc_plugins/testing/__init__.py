"""Conformance checks for plugin authors, one for each kind of component.

Each takes a component, or the name of a registered one, and raises ``AssertionError`` at the first
rule that it breaks. The checks are seeded, so a component that passes once always passes.
"""

from mlmc_plugins.testing.couplings import check_coupling
from mlmc_plugins.testing.functionals import check_functional
from mlmc_plugins.testing.smoothers import check_smoother
from mlmc_plugins.testing.steppers import check_stepper

__all__ = ["check_coupling", "check_functional", "check_smoother", "check_stepper"]
