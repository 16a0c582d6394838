"""Milstein's scheme, with each iterated integral I[j, k] replaced by its symmetric part.

The double sum over j and k is then one derivative of the whole shock along itself, less its mean,
so the formula grows with the diffusion's non-zero entries and not with m².
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols


@dataclass(frozen=True)
class Milstein(Stepper):
    """Milstein without Lévy areas, compiled."""

    commutative_order = 1.0
    stable = False
    separable = True
    step_cost = 2.0
    cacheable = True

    def step(self, step: Step) -> Array:
        return step.compiled(_formula)


def _formula(s: Symbols) -> Any:
    return s.x + s.drift * s.dt + milstein_shock(s)


def columns_apart(s: Symbols) -> Any:
    """The diffusion's columns; or just their sum, if no two have anything to do with each other.

    Then a derivative along the sum is that along each, and N units take one pass and not N.
    """
    zero = s.dt * 0
    if s.noise == "general" or ((s.diffusion != zero).sum(axis=1) > 1).any():
        return s.diffusion.T
    return [s.diffusion @ np.ones(len(s.dW), dtype=object)]


def milstein_shock(s: Symbols) -> Any:
    shock = s.diffusion @ s.dW
    if s.noise == "additive":
        return shock
    mean_rate = sum(s.along(column, column) for column in columns_apart(s))
    return shock + 0.5 * (s.along(shock, shock) - mean_rate * s.dt)
