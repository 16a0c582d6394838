"""Turns what each path recorded into its payoff, both plain and smoothed."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import NAN, Expr, name, select, substitute, walk
from hybrid_models.expressions.ranges import Range, ranges
from hybrid_models.expressions.undefined import strictly
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.ledger import OpenPaths, Scramblings, Tuning
from mlmc_plugins.moments import Moments
from mlmc_plugins.monitors.comparisons import tied_payoffs
from mlmc_plugins.monitors.quantity import Quantity, hit
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.failure import INSTABILITY, PathFailure

_MANY_SMOOTHED_VALUES = 2**14
"""With fewer smoothed values in a batch, taking its samples in two parts costs more than it saves.
"""
_LEAST_LOG_CHANCE = -700.0
"""A smaller bound is raised to this, so that it does not underflow and seem to be exact."""


class Endings(NamedTuple):
    """How the paths of a question with no time bound ended."""

    is_open: NDArray[np.bool_]
    """Whether each path was given up before it was settled, and had not escaped."""
    times: Array
    substeps: Array
    bounds: Array
    """The least and the greatest that each row of the outcome could yet be, with the shape
    (2, rows, paths that are open or have escaped)."""
    has_escaped: NDArray[np.bool_]
    log_chances: Array
    """For the same paths, a row for each monitor, with the logarithm of a bound on the chance that
    it is yet met. There are no rows if no such bound is proved."""


class LevelMoments(NamedTuple):
    """The moments that ``Stats`` keeps, under the same names."""

    term: Moments
    fine: Moments
    coarse: Moments | None
    scramblings: Scramblings | None

    @classmethod
    def of(
        cls,
        fine: Sequence[Array],
        coarse: Sequence[Array],
        numbers: NDArray[np.intp] | None,
        are_indicators: bool = False,
    ) -> "LevelMoments":
        """Take the moments, given the columns of each member of the samples.

        The term of the multilevel sum averages over the members. The rest are of the first ones.
        Quasi-random samples come with their ``numbers``.
        """
        are_signs = are_indicators and len(fine) == 1 and len(coarse) <= 1
        of = Moments.of_signs if are_signs else moments_of
        of_fine = of(fine[0])
        term = _average(fine) - _average(coarse) if coarse else _average(fine)
        return cls(
            of_fine if term is fine[0] else of(term),
            of_fine,
            of(coarse[0]) if coarse else None,
            None if numbers is None else Scramblings.of(term, numbers),
        )


class Payoff:
    """Evaluates the payoffs of a quantity on a batch of paths.

    An *outcome* has a row for the value of each call, then a row for the hit of each monitor, and a
    column for each path.
    """

    def __init__(
        self, quantity: Quantity, model: Model, smoother: Selected, tuning: Tuning
    ) -> None:
        self._quantity, self._smoother, self._tuning = quantity, smoother, tuning
        self._parameters = model.parameters
        has_many = len(quantity.payoffs) > 1 and not quantity.is_conditional
        self._has_many_indicators = has_many and quantity.binary
        distance = NAN if quantity.signed_distance is None else quantity.signed_distance
        self.rows = [*quantity.values, *map(hit, range(len(quantity.monitors)))]
        plain = quantity.in_values([*quantity.payoffs, distance])
        outputs = _outputs(tuple(plain), tuple(quantity.values))
        self._kernel = Kernel(outputs, [self.rows], model.parameters)

    def evaluate(self, outcome: Array) -> tuple[Array, Array]:
        """Return a row for each plain payoff, and the signed distance. Refuse NaN and infinity."""
        calls = self._quantity.calls
        for call, values in zip(calls, outcome, strict=False):
            if np.isnan(values).any() and not self._quantity.is_conditional:
                raise call.functional.blame("gave NaN for a path whose values were all finite")
        rows = self._kernel(outcome)
        if not np.isfinite(rows[:-1]).all():
            i = np.isfinite(rows[:-1]).all(axis=0).argmin()
            found = (f"{c.node.value}(…) = {outcome[k, i]:.6g}" for k, c in enumerate(calls))
            raise PathFailure(
                f"the property is NaN or infinite on a path with {', '.join(found)}. Keep the "
                "arguments of sqrt, log, / and tables in range",
                INSTABILITY,
            )
        return rows[:-1], rows[-1]

    def unchecked(self, outcome: Array) -> Array:
        """Return a row for each payoff, which may hold NaN or infinity."""
        return self._kernel(outcome)[:-1]

    def unfinished(self, outcome: Array) -> int:
        """Count the paths that reached the horizon of a time of exit without leaving.

        In a conditional question, only the paths that meet the condition count.
        """
        calls = self._quantity.calls
        timed = [c.monitor for c in calls if c.monitor is not None and c.horizon < math.inf]
        exits = [len(calls) + monitor for monitor in timed]
        if not exits:
            return 0
        # The count is reported with every payoff, so with several it must hold for each.
        asked = len(self._quantity.payoffs) - self._quantity.is_conditional
        stayed = (np.any if asked == 1 else np.all)(np.isinf(outcome[exits]), axis=0)
        if self._quantity.is_conditional:
            stayed &= self.evaluate(outcome)[0][-1] > 0
        return int(np.count_nonzero(stayed))

    def of_open_paths(
        self, outcome: Array, endings: Endings | None, weights: Array | None = None
    ) -> OpenPaths | None:
        """Bound how far the paths that were given up could yet lower and raise each payoff.

        The bounds are summed over those paths, and the result is None if there are none. Some
        monitors may have a proved bound on their chance of being met. A path then counts as if they
        never were, plus the sum of those chances times the most that could change if they were.
        """
        if endings is None or not (is_open := endings.is_open | endings.has_escaped).any():
            return None
        values = self.evaluate(outcome[:, is_open])[0]
        changes = widest = self._changes(values, endings.bounds)
        chances = np.exp(np.maximum(endings.log_chances, _LEAST_LOG_CHANCE))
        # Neglecting a monitor whose chance is large may cost more than it gains.
        for cutoff in (2 * self._tuning.negligible, 1.0) if len(chances) else ():
            if cutoff == 1 and not endings.is_open.any():
                break
            bounds = endings.bounds.copy()
            hits = bounds[:, len(self._quantity.calls) :]
            is_neglected = (chances < cutoff) & (hits[0] < hits[1])
            hits[0] = np.where(is_neglected, hits[1], hits[0])
            chance = (chances * is_neglected).sum(axis=0)
            changes = np.fmin(changes, self._changes(values, bounds) + chance * widest)
        if weights is not None:
            changes = np.where(weights[is_open] > 0, changes * weights[is_open], 0)
        below, above = map(tuple, changes.sum(axis=2).tolist())
        time = endings.times[endings.is_open].min(initial=endings.times.max())
        escaped = int(endings.has_escaped.sum())
        return OpenPaths(int(is_open.sum()), float(time), below, above, escaped)

    def _changes(self, values: Array, bounds: Array) -> Array:
        """Return how far each payoff could fall and rise on each path, by interval arithmetic."""
        ends = {row: Range(name(f"@low{k}"), name(f"@high{k}")) for k, row in enumerate(self.rows)}
        payoffs = self._quantity.in_values(self._quantity.payoffs)
        found = ranges(payoffs, ends)
        given: dict[Expr, Array | float] = {name(k): v for k, v in self._parameters.items()}
        for side, rows in enumerate(bounds):
            given |= {span[side]: row for span, row in zip(ends.values(), rows, strict=True)}
        gaps = []
        for side in (0, 1):
            extremes = evaluate([found.get(p, Range(p, p))[side] for p in payoffs], given)
            gaps.append(abs(np.array(np.broadcast_arrays(values[0], *extremes))[1:] - values))
        return np.asarray(np.fmin(gaps, np.inf))

    def columns(self, plain: Array, distance: Array, widths: Sequence[float]) -> Array:
        """Return the values whose moments ``Stats`` keeps, with a row for each and a column for
        each path. The first two arguments are the results of ``evaluate``.

        With smoothing widths δ, which must be in falling order, the rows are the plain value, then
        smooth(signed distance / δ) for each δ, and then the plain value less each of those.

        A conditional question has payoffs Y and a condition C, and c is the pilot's guess of the
        answer. The rows are each Y - c C, then C, and then each Y - c C + k C, where k is |c| or
        else 1. The variance of those last rows gives the covariance of Y - c C with C.
        """
        if self._quantity.is_conditional:
            centres = np.array(self._tuning.centres(len(plain) - 1))[:, None]
            centred = plain[:-1] - centres * plain[-1]
            return np.vstack(
                [centred, plain[-1], centred + (abs(centres) + (centres == 0)) * plain[-1]]
            )
        if not widths:
            return plain
        table = np.empty((1 + 2 * len(widths), len(distance)))
        table[: 1 + len(widths)] = plain
        # The smoother is called once, for every pair of a width and a path within that width.
        deltas = np.array(widths)
        places = np.flatnonzero(np.abs(distance) < deltas[:, None])
        rows, paths = np.divmod(places, len(distance))
        smooth = self._smooth(distance.take(paths) / deltas.take(rows))
        table[1 : 1 + len(widths)].ravel()[places] = smooth
        np.subtract(plain, table[1 : 1 + len(widths)], out=table[1 + len(widths) :])
        return table

    def moments(
        self,
        fine: Sequence[Array],
        coarse: Sequence[Array],
        widths: Sequence[float],
        numbers: NDArray[np.intp] | None = None,
    ) -> LevelMoments:
        """Return the moments of the ``columns``, given the outcome of each member of the samples.

        Smoothing changes only the samples with a member near the threshold. In a large batch the
        others are taken apart, since one column then stands for all of theirs.
        """
        members = [self.evaluate(outcome) for outcome in (*fine, *coarse)]

        def of(chosen: NDArray[np.intp] | None, widths: Sequence[float]) -> LevelMoments:
            own, own_numbers = members, numbers
            if chosen is not None:
                own_numbers = None if numbers is None else numbers.take(chosen)
                own = [(plain.take(chosen, 1), distance.take(chosen)) for plain, distance in own]
            columns = [self.columns(*member, widths) for member in own]
            return LevelMoments.of(
                columns[: len(fine)], columns[len(fine) :], own_numbers, self._has_many_indicators
            )

        if fine[0].shape[1] * len(widths) < _MANY_SMOOTHED_VALUES or self._quantity.is_conditional:
            return of(None, widths)
        is_near = np.logical_or.reduce([abs(distance) < widths[0] for _, distance in members])
        if is_near.all() or not is_near.any():
            return of(None, widths)
        near, far = of(np.flatnonzero(is_near), widths), of(np.flatnonzero(~is_near), ())

        def joined(near: Moments, far: Moments) -> Moments:
            unchanged = np.zeros_like(near.table)
            unchanged[:, : 1 + len(widths)] = far.table
            return near.merged(Moments(far.count, unchanged))

        of_fine, scramblings = joined(near.fine, far.fine), None
        if near.scramblings and far.scramblings:
            means = np.zeros_like(near.scramblings.means)
            means[: 1 + len(widths)] = far.scramblings.means
            scramblings = near.scramblings.merged(Scramblings(far.scramblings.counts, means))
        return LevelMoments(
            of_fine if near.term is near.fine else joined(near.term, far.term),
            of_fine,
            joined(near.coarse, far.coarse) if near.coarse and far.coarse else None,
            scramblings,
        )

    def _smooth(self, u: Array) -> Array:
        if not u.size:
            return u
        try:
            smooth = np.asarray(self._smoother.component.smooth(u), dtype=np.float64)
        except Exception as error:
            raise self._smoother.blame(error) from error
        if smooth.shape != u.shape or not np.isfinite(smooth).all():
            raise self._smoother.blame("must return one finite number for each u")
        return smooth


@functools.lru_cache(maxsize=32)
def _outputs(payoffs_and_distance: tuple[Expr, ...], values: tuple[Expr, ...]) -> list[Expr]:
    """Rewrite the payoffs to allow for ties, and to be NaN wherever a part of them is undefined."""
    *plain, distance = payoffs_and_distance
    payoffs = tied_payoffs(plain, values)
    lookups = (n for n in walk(payoffs) if n.op == "table")
    outside = {n: select(n.value.is_outside(*n.args), NAN, n) for n in lookups}
    return strictly([*substitute(payoffs, outside), distance])


def _average(members: Sequence[Array]) -> Array:
    return members[0] if len(members) == 1 else np.asarray(np.mean(members, axis=0))


def moments_of(columns: Array) -> Moments:
    """Return the moments of a batch, or fail if they overflow."""
    moments = Moments.of(columns)
    if not np.isfinite(moments.table).all():
        raise PathFailure(
            f"the property's value reaches {np.abs(columns).max():.3g}, too large to average. If "
            "the drift grows faster than linearly, try the stepper tamed",
            INSTABILITY,
        )
    return moments
