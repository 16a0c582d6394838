"""The statistics of the samples on one level. Those of two batches can be merged."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from mlmc_plugins.ledger.margins import MarginCounts
from mlmc_plugins.ledger.scramblings import Scramblings
from mlmc_plugins.moments import Moments


class OpenPaths(NamedTuple):
    """The paths that were given up while their value could still change."""

    paths: int
    time: float
    """The earliest time at which one was given up."""
    below: tuple[float, ...]
    """For each point, the sum of what these paths could yet lose. It may be infinite."""
    above: tuple[float, ...]
    """For each point, the sum of what they could yet gain."""
    escaped: int = 0
    """How many of them ended because their chance of a change was proved to be negligible."""

    @property
    def abandoned(self) -> int:
        """How many were given up with no such proof."""
        return self.paths - self.escaped

    def merged(self, other: OpenPaths) -> OpenPaths:
        return OpenPaths(
            self.paths + other.paths,
            min(self.time, other.time),
            _added(self.below, other.below),
            _added(self.above, other.above),
            self.escaped + other.escaped,
        )


@dataclass(frozen=True)
class Stats:
    """The statistics of single-level samples, or of coupled pairs, on one level.

    Each ``Moments`` has a column for each point. If there are smoothing widths, there is only one
    point. It is followed by a column for the smoothed value at each width, and then by a column for
    the plain value less the smoothed one at each width.
    """

    widths: tuple[float, ...]
    term: Moments
    """The moments of this level's term in the telescoping sum: P_l, or P_l - P_(l-1) for pairs."""
    fine: Moments
    """The moments of P_l."""
    coarse: Moments | None
    """The moments of P_(l-1), for pairs."""
    cost: int
    fine_cost: int
    """The part of the cost that one fine path of each sample took."""
    mismatches: int
    """The number of pairs whose paths end in different modes."""
    fired: tuple[int, ...]
    """The transitions that have fired at all."""
    margins: tuple[MarginCounts, ...] = ()
    unfinished: int = 0
    """The number of fine paths that came to the horizon of a time of exit without leaving."""
    open: OpenPaths | None = None
    """The fine paths that were given up, in a question with no time bound."""
    extremes: tuple[float, ...] = ()
    """With splitting, the least and the greatest value of any path in any tree."""
    tail_sums: tuple[float, ...] = (0.0, 0.0)
    """With splitting, the sum of weight times distance from the centre, over the fine paths below
    and above the usual values."""
    close_calls: tuple[tuple[str, float], ...] = ()
    """Each comparison that rounding may have decided, with the number of such fine paths."""
    rounding_error: float = 0.0
    """The sum, over the fine paths, of the bound on the rounding error of their value."""
    scramblings: Scramblings | None = None
    """The means of ``term`` in each scrambling, over those of the samples that are quasi-random."""

    def column(self, width: float | None, point: int = 0) -> int:
        """Return the column of the value smoothed at a width, or else that of a point."""
        return point if width is None else 1 + self.widths.index(width)

    def smoothing_error_column(self, width: float) -> int:
        """Return the column of the plain value less the value smoothed at a width."""
        return self.column(width) + len(self.widths)

    def variance_ratio(self, column: int) -> float | None:
        """Return the variance of the quasi-random samples' mean, over that of as many plain ones.

        It is None if there are no such samples, or if they are all equal.
        """
        plain = self.term.variance(column)
        return self.scramblings.variance(column) / plain if self.scramblings and plain else None

    def margins_of(self, point: int) -> list[int]:
        """Return the places in ``margins`` of those that affect a point."""
        places = self._margins_by_point
        return sorted([*places.get(None, ()), *places.get(point, ())])

    @functools.cached_property
    def _margins_by_point(self) -> dict[int | None, list[int]]:
        places: dict[int | None, list[int]] = {}
        for i, counts in enumerate(self.margins):
            places.setdefault(counts.point, []).append(i)
        return places

    def merged(self, other: Stats) -> Stats:
        """Return the statistics of both sets of samples, at the widths that they share."""
        shared = tuple(width for width in self.widths if width in other.widths)
        a, b = self._at_widths(shared), other._at_widths(shared)
        extremes = (*a.extremes, *b.extremes)
        quasi = [stats.scramblings for stats in (a, b) if stats.scramblings]
        return Stats(
            widths=shared,
            term=a.term.merged(b.term),
            fine=a.fine.merged(b.fine),
            coarse=a.coarse.merged(b.coarse) if a.coarse and b.coarse else None,
            cost=a.cost + b.cost,
            fine_cost=a.fine_cost + b.fine_cost,
            mismatches=a.mismatches + b.mismatches,
            fired=tuple(sorted({*a.fired, *b.fired})),
            margins=tuple(p.merged(q) for p, q in zip(a.margins, b.margins, strict=True)),
            unfinished=a.unfinished + b.unfinished,
            open=a.open.merged(b.open) if a.open and b.open else a.open or b.open,
            extremes=(min(extremes), max(extremes)) if extremes else (),
            tail_sums=_added(a.tail_sums, b.tail_sums),
            close_calls=_added_by_subject([*a.close_calls, *b.close_calls]),
            rounding_error=a.rounding_error + b.rounding_error,
            scramblings=functools.reduce(Scramblings.merged, quasi) if quasi else None,
        )

    def of_point(self, point: int) -> Stats:
        """Return the statistics that there would be if this point were the only one."""
        margins = tuple(self.margins[i]._replace(point=None) for i in self.margins_of(point))
        open_paths = self.open
        if open_paths:
            below, above = open_paths.below[point], open_paths.above[point]
            open_paths = open_paths._replace(below=(below,), above=(above,))
        return replace(self._with_columns([point]), margins=margins, open=open_paths)

    def _at_widths(self, widths: tuple[float, ...]) -> Stats:
        if widths == self.widths:
            return self
        kept = [0, *map(self.column, widths), *map(self.smoothing_error_column, widths)]
        return replace(self._with_columns(kept), widths=widths)

    def _with_columns(self, kept: list[int]) -> Stats:
        term, fine = self.term.columns(kept), self.fine.columns(kept)
        coarse = self.coarse.columns(kept) if self.coarse else None
        scramblings = self.scramblings.columns(kept) if self.scramblings else None
        return replace(self, term=term, fine=fine, coarse=coarse, scramblings=scramblings)


def _added(a: tuple[float, ...], b: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(operator.add, a, b))


def _added_by_subject(entries: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    totals: dict[str, float] = {}
    for subject, count in entries:
        totals[subject] = totals.get(subject, 0.0) + count
    return tuple(sorted(totals.items()))
