"""Measures a stepper on the model itself, so that a stable or exact scheme can take long steps.

The measurements compare one step with two half steps, and a step from one state with a step from a
state nearby. They need no declaration from the stepper.
"""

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

_STATES_IN_A_MODE = 2
_MOST_MODES = 16
"""Only the first so many modes are tried, which bounds the work."""
_JITTER = 0.1
"""States are moved from the start by up to this share of their size, as the start may be
special."""
_LENGTHS = 12
"""So many step lengths are tried. From the horizon down, each is a quarter of the last, or less if
that is needed to reach the time scale of the fastest rate."""
_PERTURBATION = 1e-5
"""A relative change of this size acts linearly, and yet stands well clear of rounding error."""
_VARIANCE_TOLERANCE = 1e-3
"""Two variances that are found from such changes agree if they differ by less than this share."""
_ROUNDING = 1e-9
"""A relative difference below this is put down to rounding."""
_STIFF_STEP = 10.0
"""A step is stiff if its length times the fastest rate is at least this."""
_MOST_GROWTH = 10.0
"""A stiff step of a stable scheme magnifies a change by at most this many times what a short one
does."""


class Probe:
    """A fixed batch of single steps, of many lengths, from states near the start in each mode."""

    def __init__(self, dynamics: Dynamics, stepper: Selected, horizon: float) -> None:
        self._stepping = Stepping(dynamics, stepper)
        self._is_declared_stable = stepper.declared("stable")
        random = np.random.default_rng(0)
        start = np.array(typical_start(dynamics))[:, None]
        modes = np.arange(min(len(dynamics.model.modes), _MOST_MODES)).repeat(_STATES_IN_A_MODE)
        self._scale = np.where(start == 0, 1, abs(start))
        x = start + _JITTER * self._scale * random.random((len(start), len(modes)))
        rate = _fastest_rate(dynamics, x, modes.astype(float))
        if horizon == np.inf:  # Make the longest step very stiff.
            horizon = _STIFF_STEP**3 / (rate.max() or _STIFF_STEP**3)
        shortest = horizon / np.maximum(4.0**_LENGTHS, 4 * rate * horizon)
        self._dt = np.geomspace(shortest, horizon, _LENGTHS).ravel()
        self._x = np.tile(x, _LENGTHS)
        self._mode = np.tile(modes.astype(float), _LENGTHS)
        self._stiffness = np.tile(rate, _LENGTHS) * self._dt
        self._direction = self._scale * random.normal(size=self._x.shape)
        shape = (2, len(dynamics.columns), len(self._dt))
        self._increments = random.normal(size=shape) * np.sqrt(self._dt / 2)
        """The Wiener increments of the first and the second half of each step."""
        self._no_noise = np.zeros(shape[1:])

    def stability(self) -> Stability:
        """Return the class of the stepper, which says what its steps need not resolve."""
        if self._has_exact_moments():
            return "solves"
        return "stable" if self._is_declared_stable or self._damps_stiff_decays() else "explicit"

    def composes(self) -> bool:
        """Return whether two half steps, with noise, always end where the whole step does."""
        whole = self._whole_step(self._x, self._increments.sum(axis=0))
        return self._agree(whole, self._two_half_steps(*self._increments))

    def _has_exact_moments(self) -> bool:
        """Return whether two half steps have the mean and the variance of a whole one.

        The mean is taken to be the step with no noise. The variance is the sum of the squared
        responses to a small increment in each half, and a whole step's increment has twice the
        variance of a half's.
        """
        none, small = self._no_noise, _PERTURBATION * self._increments[0]
        mean, mean_of_halves = self._whole_step(self._x, none), self._two_half_steps(none, none)
        variance = 2 * (self._whole_step(self._x, small) - mean) ** 2
        variance_of_halves = sum(
            (self._two_half_steps(*increments) - mean_of_halves) ** 2
            for increments in ((small, none), (none, small))
        )
        tolerance = _VARIANCE_TOLERANCE * variance + (_ROUNDING * (abs(mean) + self._scale)) ** 2
        return bool(
            (mean != self._x).any()
            and self._agree(mean, mean_of_halves)
            and (abs(variance - variance_of_halves) <= tolerance).all()
        )

    def _damps_stiff_decays(self) -> bool:
        """Return whether stiff steps keep a small change of the starting state small."""
        nearby = self._x + _PERTURBATION * self._direction
        change = self._whole_step(nearby, self._no_noise) - self._whole_step(
            self._x, self._no_noise
        )
        growth = (abs(change) / self._scale).max(axis=0) / _PERTURBATION
        in_short_steps = growth[self._stiffness <= 1].max(initial=1.0)
        is_stiff = self._stiffness >= _STIFF_STEP
        # An explicit scheme magnifies a change by at least the stiffness, so stay well below that.
        allowed = np.minimum(_MOST_GROWTH, self._stiffness[is_stiff] / 4) * in_short_steps
        return bool(is_stiff.any() and (growth[is_stiff] <= allowed).all())

    def _agree(self, a: Array, b: Array) -> bool:
        """Return whether two ends differ only by rounding. Two that both overflow agree."""
        size = abs(a - self._x) + _PERTURBATION * (abs(a) + self._scale)
        return bool(((abs(a - b) <= _ROUNDING * size) | ~(np.isfinite(a) | np.isfinite(b))).all())

    def _whole_step(self, x: Array, dW: Array) -> Array:
        return self._step(x, 0 * self._dt, self._dt, dW)

    def _two_half_steps(self, first_dW: Array, second_dW: Array) -> Array:
        half = self._dt / 2
        return self._step(self._step(self._x, 0 * half, half, first_dW), half, half, second_dW)

    def _step(self, x: Array, t: Array, dt: Array, dW: Array) -> Array:
        return self._stepping.plain_step(x, self._mode, t, dt, dW)


def _fastest_rate(dynamics: Dynamics, x: Array, modes: Array) -> Array:
    """Return the fastest rate of the dynamics at each state, at time 0."""
    given: dict[Expr, Array | float] = {name(k): v for k, v in dynamics.model.parameters.items()}
    given |= {**dict(zip(dynamics.x, x, strict=True)), MODE: modes, TIME: 0.0}
    squares = np.broadcast_arrays(
        modes * 0.0, *evaluate([rate for _, rate in squared_rates(dynamics)], given)
    )
    return np.asarray(np.sqrt(np.nan_to_num(np.max(squares, axis=0), posinf=0)))
