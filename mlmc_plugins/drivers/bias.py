"""A bound on the bias that is left beyond a level: the sum of all the finer levels' means.

The means are taken to fall geometrically, at the slowest rate that the evidence allows. Three
neighbouring levels anchor the curve, so a mean that is small by accident, as at a change of sign,
does not. The anchor may lie well below the finest level, where means stand clear of their noise;
the levels above it can only raise the bound.
"""

import math
from collections.abc import Mapping

import numpy as np

from mlmc_plugins.drivers.saturation import Doubt
from mlmc_plugins.drivers.terms import Term
from mlmc_plugins.ledger import Problem

WINDOW = 3
_DOUBTFUL_RATE = 0.5
"""That of a boundary which the steps cannot see. Until the means show better, the rate is taken to
be this, or the weak order less this if that is more."""
_RATES = np.arange(0.2, 2.01, 0.05)
_CLEAR = 2.5
"""A mean stands clear of its noise at this many standard errors."""
_MISFIT = 0.05
"""How far the finest clear mean may stray from a geometric law. It doubles with each level down."""


def window(problem: Problem) -> int:
    """How many levels of corrections it takes to bound the bias."""
    return 0 if problem.tuning.exact else WINDOW


class Tail:
    def __init__(
        self,
        evidence: Mapping[int, Term],
        doubts: Mapping[int, Doubt],
        problem: Problem,
        negligible: float,
    ) -> None:
        """``evidence`` has consecutive levels. Means below ``negligible`` count as noise."""
        self._evidence, self._doubts, self.window = evidence, doubts, window(problem)
        self._doubtful_rate = max(_DOUBTFUL_RATE, problem.order - _DOUBTFUL_RATE)
        self._levels = sorted(evidence)
        self.clear = [
            level
            for level, term in evidence.items()
            if abs(term.mean) > _CLEAR * term.error + negligible
        ]
        self.rate = min(problem.order, self._slowest_rate())
        # One clear mean shows no rate, and nor do two with a change of sign between them.
        if len(self.clear) < 2 or math.prod(evidence[k].mean for k in self.clear[-2:]) < 0:
            self.rate = min(self.rate, self._doubtful_rate)
        self._ratio = 2**-self.rate

    def beyond(self, finest: int) -> float:
        """A bound on the whole bias of a level, with what the margins put in doubt."""
        return self.extrapolated(finest) + self.doubt(finest).bias

    def extrapolated(self, finest: int) -> float:
        """The sum of the finer levels' corrections, if they shrink geometrically."""
        if not self.window:
            return 0.0
        anchors = [a for a in self._levels[WINDOW - 1 :] if a <= finest]
        if not anchors or self._growing():
            return math.inf
        last_mean = min(self._envelope(anchor, finest) for anchor in anchors)
        return last_mean * self._ratio / (1 - self._ratio)

    def doubt(self, finest: int) -> Doubt:
        """What the margins hide on this level or a finer one. A new level may hide nothing."""
        return max((doubt for k, doubt in self._doubts.items() if k >= finest), default=Doubt())

    def is_in_doubt(self, level: int) -> bool:
        return self._doubts.get(level, Doubt()).bias > 0

    def _envelope(self, anchor: int, finest: int) -> float:
        """A bound on the finest level's mean."""
        bound = 0.0
        for level, term in self._evidence.items():
            if level > anchor - WINDOW:
                likely, least = (
                    math.hypot(term.mean, term.error),
                    abs(term.mean) - _CLEAR * term.error,
                )
                size = likely if level <= anchor else least
                bound = max(bound, size * self._ratio ** (finest - level))
        return bound

    def _growing(self) -> bool:
        top = self._levels[-1]
        last, before = self._evidence[top], self._evidence[top - 1]
        rise = abs(last.mean) - abs(before.mean)
        return top in self.clear and rise > _CLEAR * math.hypot(last.error, before.error)

    def _slowest_rate(self) -> float:
        if not self.clear:
            return self._doubtful_rate
        levels = np.array([k for k in self._levels if k >= self.clear[-1] - WINDOW])
        means = np.array([self._evidence[k].mean for k in levels])
        errors = np.array([self._evidence[k].error for k in levels])
        age = self.clear[-1] - levels
        size = abs(self._evidence[self.clear[-1]].mean)
        typical = np.maximum(np.abs(means), size * 2.0**age)
        scale = np.hypot(errors, _MISFIT * 2.0 ** age.clip(0) * typical)
        shapes, data = 2 ** np.outer(_RATES, age) * (size / scale), means / scale
        misfit = data @ data - (shapes @ data) ** 2 / (shapes * shapes).sum(axis=1)
        misfit -= misfit.min()
        plausible, possible = _RATES[misfit <= 2], _RATES[misfit <= 6]
        return float(max(plausible[0], min(self._doubtful_rate, possible[-1])))
