"""Measuring a stepper on the model itself, so that its steps are judged and not Euler's."""

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Expr, name
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.feedback import squared_rates
from mlmc_plugins.equations.start import typical_start
from mlmc_plugins.ledger import Stability
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.stepping import Stepping

_STATES_IN_A_MODE, _MOST_MODES, _JITTER = 2, 16, 0.1
_LENGTHS = 12
"""From the horizon down, each a quarter of the last, or less so as to reach a fast rate."""
_NUDGE, _AGREEMENT = 1e-5, 1e-3
"""A relative change that is small enough to act linearly, and how well its effects must agree."""
_ROUNDING = 1e-9
_STIFF, _GROWTH = 10.0, 10.0
"""A step is stiff if it is this long beside a rate, and stable if it magnifies at most so much."""


class Probe:
    """Single steps of many lengths, from states near the start, in each mode."""

    def __init__(self, dynamics: Dynamics, stepper: Selected, horizon: float) -> None:
        self._stepping, self._declared = Stepping(dynamics, stepper), stepper.declared("stable")
        self._m, random = len(dynamics.columns), np.random.default_rng(0)
        start = np.array(typical_start(dynamics))[:, None]
        modes = np.arange(min(len(dynamics.model.modes), _MOST_MODES)).repeat(_STATES_IN_A_MODE)
        scale = np.where(start == 0, 1, abs(start))
        x = start + _JITTER * scale * random.random((len(start), len(modes)))
        given: dict[Expr, Array | float] = {
            name(k): v for k, v in dynamics.model.parameters.items()
        }
        given |= {**dict(zip(dynamics.x, x, strict=True)), MODE: modes.astype(float), TIME: 0.0}
        squares = np.broadcast_arrays(modes * 0.0, *evaluate(squared_rates(dynamics), given))
        rate = np.sqrt(np.nan_to_num(np.max(squares, axis=0), posinf=0))
        if horizon == np.inf:
            horizon = _STIFF**3 / (rate.max() or _STIFF**3)
        shortest = horizon / np.maximum(4.0**_LENGTHS, 4 * rate * horizon)
        self._dt = np.geomspace(shortest, horizon, _LENGTHS).ravel()
        self._x, self._mode = np.tile(x, _LENGTHS), np.tile(modes * 1.0, _LENGTHS)
        self._stiffness = np.tile(rate, _LENGTHS) * self._dt
        self._scale, self._shift = scale, scale * random.normal(size=self._x.shape)
        self._noise = random.normal(size=(2, self._m, len(self._dt))) * np.sqrt(self._dt / 2)

    def stability(self) -> Stability:
        if self._solves():
            return "solves"
        return "stable" if self._declared or self._damps() else "explicit"

    def composes(self) -> bool:
        """Whether two half steps, with any noise, always make the whole step."""
        return self._agree(
            self._whole(self._x, self._noise.sum(axis=0)), self._halves(*self._noise)
        )

    def _solves(self) -> bool:
        """Whether two half steps have the mean and the variance of the whole, however long."""
        none, kick = 0 * self._noise[0], _NUDGE * self._noise[0]
        mean, in_halves = self._whole(self._x, none), self._halves(none, none)
        whole = 2 * (self._whole(self._x, kick) - mean) ** 2
        parts = sum((self._halves(*dW) - in_halves) ** 2 for dW in ((kick, none), (none, kick)))
        rounding = (_ROUNDING * (abs(mean) + self._scale)) ** 2
        moves = (mean != self._x).any()
        return bool(
            moves
            and self._agree(mean, in_halves)
            and (abs(whole - parts) <= _AGREEMENT * whole + rounding).all()
        )

    def _damps(self) -> bool:
        none = 0 * self._noise[0]
        change = self._whole(self._x + _NUDGE * self._shift, none) - self._whole(self._x, none)
        growth = (abs(change) / self._scale).max(axis=0) / _NUDGE
        usual, stiff = growth[self._stiffness <= 1].max(initial=1.0), self._stiffness >= _STIFF
        # An explicit scheme magnifies by at least the stiffness.
        return bool(
            stiff.any()
            and (growth[stiff] <= np.minimum(_GROWTH, self._stiffness[stiff] / 4) * usual).all()
        )

    def _agree(self, a: Array, b: Array) -> bool:
        size = abs(a - self._x) + _NUDGE * (abs(a) + self._scale)
        return bool(((abs(a - b) <= _ROUNDING * size) | ~(np.isfinite(a) | np.isfinite(b))).all())

    def _whole(self, x: Array, dW: Array) -> Array:
        return self._step(x, 0 * self._dt, self._dt, dW)

    def _halves(self, early: Array, late: Array) -> Array:
        half = self._dt / 2
        return self._step(self._step(self._x, 0 * half, half, early), half, half, late)

    def _step(self, x: Array, t: Array, dt: Array, dW: Array) -> Array:
        return self._stepping.plain_step(x, self._mode, t, dt, dW)
