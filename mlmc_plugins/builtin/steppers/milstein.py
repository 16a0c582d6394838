"""Milstein's scheme, with each iterated integral I[j, k] replaced by its symmetric part.

With the drift f, the step h, the columns G[j] of the diffusion and S = G ΔW, it steps to

    x + f h + S + ((S · ∇) S - h Σ_j (G[j] · ∇) G[j]) / 2

The usual double sum over j and k has become one derivative of S along itself. So the size of the
formula grows with the number of non-zero entries of G, and not with m².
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
    return s.x + s.drift * s.dt + milstein_noise_term(s)


def diffusion_columns(s: Symbols) -> Any:
    """Return the diffusion's columns, or just their sum if they do not interact.

    A derivative along that sum is then the derivative along each column. So the formula for N
    independent units takes one pass, and not N.
    """
    zero = s.dt * 0
    if s.noise == "general" or ((s.diffusion != zero).sum(axis=1) > 1).any():
        return s.diffusion.T
    return [s.diffusion @ np.ones(len(s.dW), dtype=object)]


def milstein_noise_term(s: Symbols) -> Any:
    """Return the part of Milstein's step that is due to the noise."""
    noise_term = s.diffusion @ s.dW
    if s.noise == "additive":
        return noise_term
    mean_rate = sum(s.along(column, column) for column in diffusion_columns(s))
    return noise_term + 0.5 * (s.along(noise_term, noise_term) - mean_rate * s.dt)
