"""Choosing the width of a difference quotient, from a few paths.

The run compares the quotient with one twice as wide, but both would step over a narrow peak or a
period alike. So the width must first be short beside each scale that the paths show: that of their
own slopes, of their margins, and of the mean, also between the quotient's points.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import TIME, walk
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.api.study import CANNOT_RUN
from mlmc_plugins.errors import SimulationError
from mlmc_plugins.ledger import Request
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.batches import Budget
from mlmc_plugins.sampling.levels.differences import CENTRAL, FORWARD
from mlmc_plugins.sampling.levels.sampler import Difference, Sampler, Variant
from mlmc_plugins.sampling.moving.breakdown import Breakdown
from mlmc_plugins.sampling.moving.dynamics import dynamics_of
from mlmc_plugins.sampling.watching.needs import lookout_of

_PATHS, _COST, _LEVEL = 4000, 2e5, 2
_WIDEST, _WITHOUT_NOISE = 1 / 8, 1e-3
"""As shares of the parameter, or of 1 if that is 0."""
_NARROWEST, _LEAST_NUDGE = 1e-13, 1e-15
"""Of the parameter. Less would be lost in its rounding."""
_LEAST_WIDTH = 1e-40
"""For a parameter of 0, whose scale may be that of any physical constant."""
_NUDGE, _NEAR = 1e-7, 1e-3
"""Of the width: to see a jump at the value itself, and a path's own slope. Where noise dies out,
any nudge changes a path a little, and a slope from the first would be all that."""
_MOST_CHANGE = 0.4
"""Of the mean from one end of the wider quotient to the other, in standard deviations."""
_MOST_ALONG_A_SLOPE = 2.0
"""The same for one path's value or functional, if it kept the slope that the usual one has here."""
_LEAST_SPREAD = 0.05
"""Of an event. That is a chance of 1 in 400."""
_MARGIN_PATHS, _MOST_OF_A_MARGIN = 128, 0.5
"""The usual path may go only this share of the way to another outcome, or away from it."""
_OFF_THE_GRID = (math.sqrt(5) - 1) / 2
"""In widths. A period that divides the width is far from dividing the golden section of it too."""
_CLEAR, _MISFIT, _ROUNDING = 4.0, 0.01, 1e-10
"""A mean is off the curve if it is so many standard errors away, and this share of the range of the
means, and this share of their size."""
_SHRINKS_ON_A_FAULT = 3
"""A value that cannot be simulated may only be too far off. After that, the side is given up."""


@dataclass(frozen=True)
class Stencil:
    parameter: str
    width: float
    """0 if none is short enough, as at a jump."""
    side: int
    """1 or -1 if the model runs only on that side of the parameter's value, and otherwise 0."""
    spread: float
    slope: float = 0.0
    """A rough one."""

    def difference(self, session: Session, question: Property) -> Difference:
        variants, step = [], self.width * (self.side or 1)
        for offset, (narrow, wide) in (FORWARD if self.side else CENTRAL).items():
            own = session.but(
                {self.parameter: session.model.parameters[self.parameter] + offset * step}
            )
            quantity = own.quantity(own.read(question.text), overrun=0.0)
            variants.append(Variant(own.model, quantity, (narrow / step, wide / step)))
        return Difference(self.width, tuple(variants), self.spread)


class Widths:
    def __init__(self, session: Session, question: Property, budget: Budget) -> None:
        self._session, self._question, self._budget = session, question, budget
        self._sampler = sampler = session.scouting_sampler(session.quantity(question, 0.0), budget)
        steps = sampler.job.tuning.events + sampler.job.tuning.steps * 2**_LEVEL
        self._count = (
            int(min(max(_COST / steps, _PATHS / 8), _PATHS)) if sampler.problem.random else 1
        )
        try:
            self._rows, self._margins = self._rows_of(sampler), self._margins_of(sampler)
        except Breakdown as breakdown:
            raise SimulationError(str(breakdown)) from None
        self._values = self._rows[0]
        self.spread = float(self._values.std()) or float(abs(self._values.mean())) or 1.0
        """Of the property's value, or else its size."""
        self.is_saturated = sampler.problem.binary and bool(self._values.std() < _LEAST_SPREAD)
        self.spread = _LEAST_SPREAD if self.is_saturated else self.spread

    def stencil(self, parameter: str) -> Stencil:
        """Raises what the model does, if it runs on neither side."""
        faults: list[Exception] = []
        for side in (0, 1, -1):
            try:
                return self._on(parameter, side)
            except (*CANNOT_RUN, Breakdown) as fault:
                faults.append(fault)
        raise SimulationError(f"{parameter} cannot be varied by a little: {faults[0]}")

    def _on(self, parameter: str, side: int) -> Stencil:
        value, faults = self._session.model.parameters[parameter], 0
        width = scale_of(value) * (_WIDEST if self._sampler.problem.random else _WITHOUT_NOISE)
        while width > max(_NARROWEST * abs(value), _LEAST_WIDTH):
            try:
                excess, slope = self._tried(parameter, width, side)
            except (*CANNOT_RUN, Breakdown):
                if (faults := faults + 1) > _SHRINKS_ON_A_FAULT:
                    raise
                width /= 4
                continue
            if excess <= 1:
                return Stencil(parameter, width, side, self.spread, slope)
            width /= 2 ** math.ceil(math.log2(excess))
        return Stencil(parameter, 0.0, side, self.spread)

    def _tried(self, parameter: str, width: float, side: int) -> tuple[float, float]:
        """About how many times too wide it is; and if it is not, the mean's slope."""
        value, step = self._session.model.parameters[parameter], width * (side or 1)
        nudge = max(_NUDGE, _LEAST_NUDGE * abs(value) / width)
        nudged = [
            self._sampler_at(parameter, value + k * step)
            for k in (nudge, -nudge)[: 1 if side else 2]
        ]
        # A margin that jumps at this very value, as when a horizon ends a period, is no guide.
        steady = np.logical_and.reduce([self._margins_kept(own) for own in nudged])
        near = self._sampler_at(parameter, value + _NEAR * step)
        if (excess := 4 * self._fastest_change(near, steady) / _NEAR) > 1:
            return excess, 0.0
        offsets = [*(FORWARD if side else CENTRAL)]
        moved = {
            k: self._sampler_at(parameter, value + k * step) for k in (*offsets, _OFF_THE_GRID) if k
        }
        at = {0: self._values} | {k: self._rows_of(own)[0] for k, own in moved.items()}
        first, here, last = (float(at[k].mean()) for k in (offsets[0], 0, offsets[-1]))
        if (change := (abs(last - here) + abs(here - first)) / self.spread) > _MOST_CHANGE:
            return min(change / _MOST_CHANGE, 16), 0.0
        keeps_margins = all(self._margins_kept(own)[steady].all() for own in moved.values())
        fits = keeps_margins and _follows_its_curve(at, offsets)
        return 1 if fits else 2, (last - first) / (4 * step)

    def _sampler_at(self, parameter: str, value: float) -> Sampler:
        own = self._session.but({parameter: value})
        quantity = own.quantity(own.read(self._question.text), 0.0)
        return Sampler(replace(self._sampler.job, model=own.model, quantity=quantity))

    def _fastest_change(self, near: Sampler, steady: NDArray[np.bool_]) -> float:
        """Of the median path, as a share of what the whole stencil may bring.

        A row is measured by its spread. A margin that all paths share, as of a timer, by itself.
        A horizon, by the model's timetable.
        """
        knots = zip(self._sampler.job.quantity.knots, near.job.quantity.knots, strict=False)
        changes = [abs(there - here) / self._timetable_step for here, there in knots]
        for here, there in zip(self._rows, self._rows_of(near), strict=False):
            known = np.isfinite(here) & np.isfinite(there)
            if known.any() and (spread := here[known].std()) > _ROUNDING * abs(here[known]).max():
                change = np.median(abs(there[known] - here[known]))
                changes.append(change / (_MOST_ALONG_A_SLOPE * spread))
        margins = zip(self._margins, self._margins_of(near), steady, strict=False)
        for (here, upper), (there, _), is_steady in margins:
            if is_steady and 0 < here <= upper < (1 + _ROUNDING) * here:
                changes.append(abs(there - here) / (2 * _MOST_OF_A_MARGIN * here))
        return max(changes)

    @functools.cached_property
    def _timetable_step(self) -> float:
        """A step of level 0 resolves whatever the model does at fixed times."""
        job = self._sampler.job
        dynamics = dynamics_of(job.model)
        lookout = lookout_of(dynamics, job.quantity)
        used = walk([*dynamics.coefficients, *lookout.rates, *lookout.streams, *lookout.gaps])
        return (job.quantity.knots[-1] / job.tuning.steps if TIME in used else 0) or math.inf

    def _rows_of(self, sampler: Sampler) -> Array:
        """The property's value on each path, and then those of its functionals and hits."""
        with np.errstate(all="ignore"):
            ends = sampler.paths.run(sampler.batch("lone", _LEVEL, self._count), self._budget)
            return np.vstack([sampler.payoff.evaluate(ends.values)[0][0], ends.values])

    def _margins_of(self, sampler: Sampler) -> Array:
        """A row for each margin: the median of its distance, and the upper quartile."""
        if not sampler.problem.random:  # The curve through exact values shows all.
            return np.empty((0, 2))
        # Only pairs keep margins. Their coarse paths are those that the values are known to run on.
        request = Request("pair", _LEVEL + 1, min(self._count, _MARGIN_PATHS))
        batch = sampler.batch(request.kind, request.level, request.samples)
        with np.errstate(all="ignore"):
            fine, _ = sampler.members(request, batch, self._budget)
            distances = [np.fmin(abs(m.distance), np.inf) for m in sampler.margins(fine[0])]
        return np.array([np.quantile(d, (0.5, 0.75), method="lower") for d in distances])

    def _margins_kept(self, moved: Sampler) -> NDArray[np.bool_]:
        """For each margin: whether paths stay about as far from another outcome."""
        kept = np.full(len(self._margins), True)
        both = zip(self._margins, self._margins_of(moved), strict=False)
        for i, ((here, upper), (there, _)) in enumerate(both):
            if here > 0 and upper < math.inf:
                kept[i] = abs(there - here) <= _MOST_OF_A_MARGIN * here
        return kept


def _follows_its_curve(at: Mapping[float, Array], offsets: Sequence[int]) -> bool:
    """Whether Lagrange's polynomial through the values at the offsets gives the other means."""
    means = np.array([values.mean() for values in at.values()])
    negligible = _MISFIT * np.ptp(means) + _ROUNDING * abs(means).max()
    for x in at.keys() - {*offsets}:
        misses = at[x] - sum(
            at[k] * math.prod((x - j) / (k - j) for j in offsets if j != k) for k in offsets
        )
        if abs(misses.mean()) > max(_CLEAR * misses.std() / math.sqrt(len(misses)), negligible):
            return False
    return True


def scale_of(value: float) -> float:
    return abs(value) or 1.0
