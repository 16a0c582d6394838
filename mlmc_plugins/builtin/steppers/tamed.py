"""Euler's scheme, with the drift reduced where a step would overshoot.

The usual taming divides the drift f by 1 + dt |f|. That depends on the units of the state, and
slows a large but harmless drift. Here the drift is tamed by its stiffness. With J the drift's
Jacobian,

    r[i] = dt² Σ_j |J[i, j] J[j, i]|

is a pure number, whatever the units and origins of the variables and of time. The term j = i is a
variable's feedback on itself. The others are its feedback through one other variable, as in an
oscillator. Dividing f[i] by √(1 + r[i]) changes a step by O(dt³), so the orders are Euler's. It
turns a stiff step into a step of Newton's method, so the drift -x³ moves x by at most a third of
itself.

Feedback that runs only through three or more variables is not seen, and the noise is not tamed.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step, Symbols


@dataclass(frozen=True)
class Tamed(Stepper):
    """Euler with a tamed drift, compiled, for drifts that make Euler explode."""

    power: float = 0.5
    """The drift is divided by (1 + r) to this power. A higher one reduces it more."""

    stable = False
    separable = True
    step_cost = 2.0
    cacheable = True

    def __post_init__(self) -> None:
        if not 0.5 <= self.power < np.inf:
            raise ValueError(f"power must be finite and at least 0.5 to tame, not {self.power}")

    def step(self, step: Step) -> Array:
        return step.compiled(self._formula)

    def _formula(self, s: Symbols) -> Any:
        slopes = s.jacobian()
        stiffness = abs(slopes * slopes.T).sum(axis=0) * s.dt * s.dt
        weights = np.array([self._weight(r) for r in stiffness])
        return s.x + weights * s.drift * s.dt + s.diffusion @ s.dW

    def _weight(self, stiffness: Any) -> Any:
        # A slope that is infinite or undefined, as that of sqrt(x) is at 0, would hold x there for
        # ever or make it NaN. The exponent is then 0, which gives Euler's step.
        return (1 + stiffness) ** (-self.power * (stiffness < np.inf))
