"""Variation within reach: no function may do anything within a step that the step would not see.

A dose exp(-((t - 7) / 1e-4)²), a rate that soars, or a signal that fades with
distance would otherwise be missed on every level alike, so that no correction would show the error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    ZERO,
    Expr,
    balanced,
    fold,
    name,
    select,
    substitute,
    walk,
)
from hybrid_models.expressions.ranges import Range, ranges
from hybrid_models.expressions.subroutines import as_subroutine
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import switch_of
from mlmc_plugins.equations.dynamics import shared_parameters
from mlmc_plugins.equations.gap_jumps import flat_jumps
from mlmc_plugins.equations.relevance import relevance
from mlmc_plugins.stepsize import scales
from mlmc_plugins.stepsize.criterion import (
    ALL_HALVINGS,
    LENGTH,
    Coefficient,
    Criterion,
    Limit,
)

_TINY = 1e-4
"""A box that is this share of the reach holds only the slope, and is still far above rounding."""


@dataclass
class VariationWithinReach(Criterion):
    name = "variation within reach"
    remedy = "widen its narrow feature, bound its pole, or put a transition or a wall in its place"
    most_hazard: float = 2.0
    """A rate's range within reach, times h, may be this large."""
    most_variance: float = 4.0
    """An angle may gain this variance in a step, in radians². With more, it would be aliased."""
    least_lead: float = 2.0
    """The drift outruns the noise if it moves an argument by this many standard deviations."""
    most_steepening: float = 3.0
    """A gap may fall this many times further within reach than its slope says."""

    def limits(self) -> Iterator[Limit]:
        setting = self.setting
        yield from self.crowded_operations()
        for each in setting.examined:
            yield from self.abrupt_operations(each.expression, each.subject)
            if each.role == "rate":
                yield from self.varying_rate(each)
        for b in (*setting.watched.boundaries, *(wall.boundary for wall in setting.watched.walls)):
            yield from self.abrupt_operations(b.gap, setting.subject_of(b))
        for b in setting.watched.boundaries:
            yield from self.sudden_approach(b)

    def abrupt_operations(self, root: Expr, subject: str) -> Iterator[Limit]:
        """Along the drift, each operation must stay within its own scale.

        This applies where the drift moves the argument further than the noise does. With no noise
        at all, steps end at jumps and kinks anyway.
        """
        dynamics, reach = self.setting.dynamics, self.setting.reach
        found = ranges([root], reach.by_drift)
        relevant, exponentials = relevance([root], found), {n for n in found if n.op == "exp"}
        for n in walk([root]):
            if n.op == "external":  # Python code often applies a special function to its arguments.
                wide = (scales.leaves_unit_scale(found[a]) for a in n.args if a in found and a.args)
                yield Limit(relevant[n] & fold("or", wide, ZERO), subject)
        for n, argument in scales.arguments(root, dynamics).items():
            if n.op == "div" and dynamics.moving.isdisjoint(walk([argument], exponentials)):
                continue  # The exponential of a logistic curve is limited already.
            variance, is_root = dynamics.variance_rate(argument), scales.is_root(n, argument)
            if n.op in scales.PERIODIC:
                yield Limit(relevant[n] & (variance * LENGTH > self.most_variance), subject)
            if (span := ranges([argument], found).get(argument)) is None:
                continue
            is_exceeded = relevant[n] & scales.is_abrupt(n, argument, found)
            if switch_of(n) is not None:
                is_exceeded &= variance > 0
            # A drift away from a root's zero soon has the noise that is found beyond it.
            variance = select(is_root, self.setting.out_of_layers(variance), variance)
            if variance is not ZERO:
                is_exceeded &= span.width**2 > self.least_lead**2 * variance * LENGTH
            yield Limit(is_exceeded & ~is_root, subject, ALL_HALVINGS)
            # A root may hide a turn on the way to its zero, as a distance does in a fly-by. On the
            # way from there, as in a Weibull hazard, the corrections show its error.
            yield Limit(is_exceeded & is_root & (span.sizes.low < abs(argument)), subject)

    def crowded_operations(self) -> Iterator[Limit]:
        """Under drift and noise, each of a great many smooth operations must stay within its scale.

        ``stepsize.crowding`` says why. The test is written for a box of names, so that it can be a
        subroutine, which no later substitution need look through.
        """
        setting = self.setting
        if operations := {n: u for n, u in setting.crowded.items() if n.op != "div"}:
            box = setting.reach.box(*operations.values())
            named = {x: Range(name(f"@low {x.value}"), name(f"@high {x.value}")) for x in box}
            found = ranges([*operations.values()], named, setting.dynamics.is_noisy)
            abrupt = balanced("or", [scales.is_abrupt(n, u, found) for n, u in operations.items()])
            call = as_subroutine([abrupt], shared_parameters(setting.dynamics.model)).get(abrupt)
            ends = {a: b for x in box for a, b in zip(named[x], box[x], strict=True)}
            (is_exceeded,) = substitute([abrupt if call is None else call], ends)
            yield Limit(is_exceeded > 0, "the coupling in the drift", ALL_HALVINGS)

    def varying_rate(self, rate: Coefficient) -> Iterator[Limit]:
        """No step may spend much hazard by a change of the rate, or the wrong rate could win."""
        width = self.setting.reach.enclose(rate.expression).width
        yield Limit(width * LENGTH > self.most_hazard, rate.subject, ALL_HALVINGS)

    def sudden_approach(self, b: Boundary) -> Iterator[Limit]:
        """A gap must not be able to close while its slope gives no warning.

        Its fall within reach is compared with its fall within a tiny share of the reach. Interval
        arithmetic overstates both by the same factor, which cancels.
        """
        reach, held = self.setting.reach, {n: Range(n, n) for n in flat_jumps(b)}
        if scales.noisy_arguments(b.gap, b.dynamics).keys() - held.keys():
            box = reach.box(b.gap)
            tiny = {x: Range(*(x + _TINY * (end - x) for end in ends)) for x, ends in box.items()}
            low, low_nearby = (reach.enclose(b.gap, each | held).low for each in (box, tiny))
            may_close = low < 0 if b.strict else low <= 0
            is_sudden = b.gap - low > self.most_steepening * (b.gap - low_nearby) / _TINY
            is_exceeded = b.matters & ~b.holds & may_close & is_sudden
            yield Limit(is_exceeded, self.setting.subject_of(b), ALL_HALVINGS)
