"""The width h of a difference quotient, which a pilot of a few paths chooses.

The run compares the quotient D(h) with D(2h), and takes their difference as a measure of the error
that the width makes. That holds only if the value is smooth over the whole stencil: a kink, a table
row or a ripple shifts both quotients alike. So a pilot shortens h until three things are true.

1. The property's mean changes little across the stencil.
2. A typical path's own slope does not take it far.
3. On each side of the parameter's value, the mean of every observable follows a parabola
   (``smoothness.py``).

The sides are tested apart, so that a kink exactly at the value gives the mean of its two slopes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.expr import names
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.errors import SimulationError
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.differences import CENTRAL, FORWARD
from mlmc_plugins.sampling.job import Difference, Variant
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.studies.dependence import moved_by
from mlmc_plugins.studies.observables import PILOT_LEVEL, Observables
from mlmc_plugins.studies.smoothness import ROUNDING, Smoothness
from mlmc_plugins.studies.study import CANNOT_RUN, at_value

_STENCIL_IN_WIDTHS = 4
"""A stencil spans so many widths h from end to end."""

_MOST_PATHS = 4000
"""The pilot has at most so many paths."""

_FEWEST_PATHS = 500
"""It has at least so many, so that the noise in its means is well below what test 1 allows."""

_STEPS = 2e5
"""Between those limits, the pilot has as many paths as take about so many steps together."""

_FIRST_WIDTH = 1 / 8
"""The first h is this share of the parameter, or of 1 if that is 0. With noise, a wider quotient
varies less."""

_FIRST_WIDTH_WITHOUT_NOISE = 1e-3
"""Without noise a narrow quotient costs no more, so the first h is only this share."""

_NARROWEST = 1e-13
"""A width below this share of the parameter would be lost in its rounding."""

_NARROWEST_AT_ZERO = 1e-40
"""This is the narrowest width for a parameter of 0, whose scale may be that of any physical
constant."""

_SHRINKS_ON_A_FAULT = 3
"""A value that cannot be simulated may only be too far off. After so many tries nearer in, that
side of the parameter's value is given up."""

_FACTOR_ON_A_FAULT = 4
"""Each such try is so many times nearer."""

_MOST_FACTOR_FOR_THE_MEAN = 16
"""Test 1 shrinks the width by at most this factor at once, as a mean need not be linear in it."""

_MOST_CHANGE = 0.4
"""In test 1, the mean may change by so many standard deviations from end to end of the stencil."""

_LEAST_SPREAD = 0.05
"""An event counts as having at least this standard deviation, that of a chance of 1 in 400."""

_MOST_ALONG_A_SLOPE = 2.0
"""In test 2, a functional may change by so many standard deviations, if it kept its slope."""

_SLOPE_STEP = 1e-3
"""A path's slope is measured over this share of the width."""

_ENOUGH_CHANGES = 30
"""A rough slope is good to about a fifth once so many paths differ between the stencil's ends."""

_SMALL_EFFECT = 0.2
"""A slope need not be known better once it is clearly less than so many standard deviations for a
doubling of the parameter, since the default accuracy then comes from the spread."""

_MOST_STEPS_FOR_A_SLOPE = 3e7
"""A rough slope is seldom the answer, so it gets no more path-steps than this."""

_PATHWISE_WIDTH = 1e-7
"""Over this share of the parameter a smooth path is straight, and its change is still far above
its rounding."""

_GAIN_OF_RENEWAL = 2.0
"""The hazards are renewed only if that makes the quotient's variance so many times smaller, which
chance alone would seldom do."""


@dataclass(frozen=True)
class Stencil:
    """The values of a parameter at which a difference quotient runs each sample."""

    parameter: str
    width: float
    """The width h, or 0 if none is short enough, as at a jump."""
    side: int
    """1 or -1 if the model runs only on that side of the parameter's value, and otherwise 0."""
    spread: float
    """The standard deviation of the property's value."""
    renews_hazards: bool = False
    """Whether jumps are timed from the last forced transition, and not from time 0."""

    @property
    def step(self) -> float:
        """The width, with the sign of the side on which the model runs."""
        return self.width * (self.side or 1)

    @property
    def ends(self) -> tuple[float, float]:
        """How far its first and its last value are from the parameter's own."""
        first, *_, last = FORWARD if self.side else CENTRAL
        return first * self.step, last * self.step

    def difference(self, session: Session, question: Property) -> Difference:
        """Return the variants of the model that a sampler runs, with their weights in D(h),
        D(2h)."""
        variants, value = [], session.model.parameters[self.parameter]
        for offset, (narrow, wide) in (FORWARD if self.side else CENTRAL).items():
            own, quantity = at_value(session, question, self.parameter, value + offset * self.step)
            variants.append(Variant(own.model, quantity, (narrow / self.step, wide / self.step)))
        return Difference(self.width, tuple(variants), self.spread, self.renews_hazards)


class RoughSlope(NamedTuple):
    """The moments of the pilot paths' slopes, from one end of a stencil to the other."""

    mean: float
    variance: float
    paths: int


class Pilot:
    """Finds the stencil for each parameter of one property. Its methods may raise ``CutOff``."""

    def __init__(self, session: Session, question: Property, budget: Budget) -> None:
        self._session, self._question, self._budget = session, question, budget
        self._slopes: dict[tuple[Stencil, bool], RoughSlope] = {}
        quantity = session.quantity(question, overrun=0.0)
        self._sampler = sampler = session.tuned_sampler(quantity, session.stepper, budget)
        self._steps = sampler.job.tuning.events + sampler.job.tuning.steps * 2**PILOT_LEVEL
        self._paths = 1
        if sampler.problem.random:
            self._paths = int(min(max(_STEPS / self._steps, _FEWEST_PATHS), _MOST_PATHS))
        try:
            self._rows = self._rows_of(sampler)
        except PathFailure as failure:
            raise SimulationError(str(failure)) from None
        values = self._rows[0]
        self.is_nearly_constant = sampler.problem.binary and bool(values.std() < _LEAST_SPREAD)
        """Whether the property is an event that nearly always or nearly never happens."""
        self.spread = float(values.std()) or float(abs(values.mean())) or 1.0
        """The standard deviation of the property's value, or else its size."""
        if self.is_nearly_constant:
            self.spread = _LEAST_SPREAD

    def stencil(self, parameter: str) -> Stencil:
        """Return a central stencil if possible, or else a one-sided one.

        If the model runs on neither side, this raises its error.
        """
        observables = Observables(
            self._session, self._question, parameter, self._sampler, for_derivative=True
        )
        return self._best_coupled(self._on_some_side(parameter, observables))

    def hasty_stencil(self, parameter: str) -> Stencil:
        """Do as ``stencil``, but without test 3, which takes most of the time."""
        return self._on_some_side(parameter, None)

    def _on_some_side(self, parameter: str, observables: Observables | None) -> Stencil:
        faults: list[Exception] = []
        for side in (0, 1, -1):
            try:
                return self._widest(Stencil(parameter, 0.0, side, self.spread), observables)
            except (*CANNOT_RUN, PathFailure) as fault:
                faults.append(fault)
        raise SimulationError(f"{parameter} cannot be varied by a little: {faults[0]}")

    def narrow_stencil(self, parameter: str) -> Stencil:
        """Return a stencil whose quotient is a path's own slope, for a value that has one."""
        width = _PATHWISE_WIDTH * scale_of(self._session.model.parameters[parameter])
        return Stencil(parameter, width, 0, self.spread)

    def rough_slope(self, stencil: Stencil, is_brief: bool = False) -> RoughSlope:
        """Return the derivative to about a fifth, unless it is too small to matter.

        In a narrow stencil few paths change at all, so this may take many more than the pilot has.
        With ``is_brief`` it takes only those.
        """
        if (stencil, is_brief) not in self._slopes:
            self._slopes[stencil, is_brief] = self._measured_slope(stencil, is_brief)
        return self._slopes[stencil, is_brief]

    def _best_coupled(self, stencil: Stencil) -> Stencil:
        """Return the stencil with the timing of jumps under which its paths stay closer.

        If the parameter moves the time of a forced transition, such as an inspection, a jump at a
        fixed time may fall on either side of it. One that is timed from the inspection before
        seldom does, but it may instead fall on either side of a horizon.
        """
        model = self._session.model
        guards = [t.when for t in model.transitions if t.when is not None]
        moves_a_guard = not moved_by(model, stencil.parameter).isdisjoint(names(guards))
        has_jumps = len(guards) < len(model.transitions)
        if not (stencil.width and moves_a_guard and has_jumps):
            return stencil
        renewing = replace(stencil, renews_hazards=True)
        with_it, without = (self.rough_slope(each).variance for each in (renewing, stencil))
        return renewing if _GAIN_OF_RENEWAL * with_it < without else stencil

    def _measured_slope(self, stencil: Stencil, is_brief: bool) -> RoughSlope:
        """Run paths at both ends of the stencil, until enough of them have differed."""
        value = self._session.model.parameters[stencil.parameter]
        first, last = (
            self._sampler_at(stencil.parameter, value + end, stencil.renews_hazards)
            for end in stencil.ends
        )
        span = _STENCIL_IN_WIDTHS * stencil.step
        small_change = _SMALL_EFFECT * self.spread * abs(span) / scale_of(value)
        largest_change = 1.0 if self._sampler.problem.binary else self.spread
        enough = min(
            _ENOUGH_CHANGES * largest_change / small_change,
            _MOST_STEPS_FOR_A_SLOPE / (2 * self._steps),
        )
        if is_brief or self._paths == 1:
            enough = 1
        total, squares, changed, count, size = 0.0, 0.0, 0, 0, self._paths
        while changed < _ENOUGH_CHANGES and count < enough:
            changes = self._rows_of(last, size, count)[0] - self._rows_of(first, size, count)[0]
            total, squares = total + float(changes.sum()), squares + float(changes @ changes)
            changed, count = changed + int(np.count_nonzero(changes)), count + size
            size = min(count, self._sampler.most_samples)
        variance = max(squares - total * total / count, 0.0) / count
        return RoughSlope(total / count / span, variance / span / span, count)

    def _widest(self, stencil: Stencil, observables: Observables | None) -> Stencil:
        """Return the stencil at the first width that passes the tests, or at 0 if none does."""
        value, faults = self._session.model.parameters[stencil.parameter], 0
        is_random = self._sampler.problem.random
        width = scale_of(value) * (_FIRST_WIDTH if is_random else _FIRST_WIDTH_WITHOUT_NOISE)
        smoothness = None if observables is None else Smoothness(observables, value, self._budget)
        while width > max(_NARROWEST * abs(value), _NARROWEST_AT_ZERO):
            tried = replace(stencil, width=width)
            try:
                excess = next((ratio for ratio in self._tests(tried, smoothness) if ratio > 1), 0)
            except (*CANNOT_RUN, PathFailure):
                faults += 1
                if faults > _SHRINKS_ON_A_FAULT:
                    raise
                excess = _FACTOR_ON_A_FAULT
            if not excess:
                return tried
            width /= 2 ** math.ceil(math.log2(excess))
        return stencil

    def _tests(self, stencil: Stencil, smoothness: Smoothness | None) -> Iterator[float]:
        """Yield about how many times too wide the stencil is for each test, the cheapest first."""
        value = self._session.model.parameters[stencil.parameter]
        yield self._change_along_slopes(stencil, value)
        yield min(self._change_of_mean(stencil, value), _MOST_FACTOR_FOR_THE_MEAN)
        if smoothness is not None:
            for end in filter(None, stencil.ends):
                yield 1 if smoothness.holds_as_far_as(end) else 2

    def _change_of_mean(self, stencil: Stencil, value: float) -> float:
        """Return the change of test 1, as a share of what it allows."""
        ends = (self._sampler_at(stencil.parameter, value + end) for end in stencil.ends)
        change = sum(abs(self._rows_of(end)[0].mean() - self._rows[0].mean()) for end in ends)
        return float(change) / (_MOST_CHANGE * self.spread)

    def _change_along_slopes(self, stencil: Stencil, value: float) -> float:
        """Return the change of test 2 on the median path, as a share of what it allows."""
        near = self._sampler_at(stencil.parameter, value + _SLOPE_STEP * stencil.step)
        changes = [0.0]
        for here, there in zip(self._rows, self._rows_of(near), strict=False):
            known = np.isfinite(here) & np.isfinite(there)
            if known.any() and (spread := here[known].std()) > ROUNDING * abs(here[known]).max():
                changes.append(float(np.median(abs(there[known] - here[known])) / spread))
        return _STENCIL_IN_WIDTHS * max(changes) / (_SLOPE_STEP * _MOST_ALONG_A_SLOPE)

    def _sampler_at(self, parameter: str, value: float, renews_hazards: bool = False) -> Sampler:
        own, quantity = at_value(self._session, self._question, parameter, value)
        job = replace(self._sampler.job.without_exchanges, model=own.model, quantity=quantity)
        return Sampler(replace(job, renews_hazards=renews_hazards))

    def _rows_of(self, sampler: Sampler, paths: int | None = None, first: int = 0) -> Array:
        """Return the property's value on each path, and then its functionals and hitting times."""
        self._budget.check()
        batch = replace(sampler.batch("lone", PILOT_LEVEL, paths or self._paths), first=first)
        with np.errstate(all="ignore"):
            ends = sampler.paths.run(batch, self._budget)
            return np.vstack([sampler.payoff.evaluate(ends.values)[0][0], ends.values])


def scale_of(value: float) -> float:
    """Return the size against which a change in a parameter is measured."""
    return abs(value) or 1.0
