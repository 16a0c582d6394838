"""Everything that shapes the law of a level's paths, apart from its grid.

A textbook's scheme, such as Euler's, is called a *stepper* here. It is one part of a ``Scheme``.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mlmc_plugins.ledger import Feature, Stability
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.path import Path


@dataclass(frozen=True)
class Scheme:
    """A stepper, a crossing rule and the way in which steps are sized."""

    stepper: Selected
    crossing: str
    """The name of a crossing rule."""
    uniform: bool
    """Whether every step is a whole cell of the grid. Otherwise steps follow the state."""
    stability: Stability = "explicit"
    """The rates that steps must resolve: all, all but decays, or none."""
    exact: bool = False
    """Whether a step of any length makes no error, in the path or in what is watched."""
    inputs: Callable[[Path], RandomInputs] = RandomInputs
    """This makes the supplier of the path's random numbers. It must be hashable."""
    features: tuple[Feature, ...] = ()
    """The narrow features of uncompiled Python functions, which the steps must resolve."""
    has_variants: bool = False
    """Whether the same keys are used at other values of a parameter, whose paths should be near."""
    draws_integrals: bool = False
    """Whether functionals are told how far the noise takes their expression from its chord."""
    renews_hazards: bool = False
    """Whether each forced transition draws the hazards afresh, as ``jumps`` explains."""

    @property
    def weak_order(self) -> float:
        return float(self.stepper.declared("weak_order"))

    @property
    def noiseless_order(self) -> float:
        return float(self.stepper.declared("noiseless_order") or self.weak_order)

    @property
    def first_order_events(self) -> bool:
        """Whether rates and noise keep their values from the step's start, as in the paper."""
        return self.uniform and self.noiseless_order < 2

    @property
    def follows_noise(self) -> bool:
        """Whether a step allows for the noise changing with the state, so a bridge should too."""
        strong = self.stepper.declared("commutative_order") or self.stepper.declared("strong_order")
        return not self.first_order_events and (self.weak_order >= 2 or strong >= 1)
