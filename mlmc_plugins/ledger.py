"""What drivers ask of a level sampler, what comes back, and the account of it all.

A driver is a function of the ledger alone. So a ledger that is saved and read back continues
exactly as the run would have.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from mlmc_plugins.findings import Stake, TailSearch
from mlmc_plugins.moments import Moments
from mlmc_plugins.splitting import PilotProgress, Splitting

Kind = Literal["single", "pair", "search"]
Stability = Literal["explicit", "stable", "solves"]
"""Whether a stepper's steps must resolve every rate; all but those of decay; or none, because it
solves the equation exactly."""
SLIDING, STALLING = "sliding", "stalling"
"""Subjects of doubts that no finer level settles: paths that slide along a threshold, and paths
that rounding holds on an equilibrium."""
EXTRAPOLATION = 3
"""A margin may yet change by so many times its last change, as with a bias of order 0.4."""


class Feature(NamedTuple):
    """A place where a Python function that could not be compiled changes abruptly."""

    variable: str
    """The name of a variable, or ``t``."""
    mode: int
    low: float
    high: float
    width: float
    """How far a step of level 0 may move the variable between ``low`` and ``high``. It is 0 for a
    jump at which steps must stop, and ``low`` and ``high`` are then equal."""


@dataclass(frozen=True)
class Tuning:
    """How the levels are laid out. Unless the user gives the steps, a pilot decides it."""

    coarsest: float
    """The number of cells from 0 to the horizon on level 0."""
    uniform: bool
    """Whether every step is a whole cell. Otherwise steps follow the state."""
    stability: Stability = "explicit"
    exact: bool = False
    """Whether level 0 has no bias."""
    lowest: int = 0
    """The coarsest level that may be used."""
    trusted_above: int = 0
    """Only the corrections above this level are evidence about the bias."""
    best_order: float = 2.0
    """No bias is taken to fall faster than this, whatever the stepper declares."""
    steps: float = 1.0
    events: float = 0.0
    """A path of level l takes about ``events + steps * 2**l`` path-steps."""
    spread: float = 0.0
    """Of the quantity that a smoother would act on."""
    jump: float = 0.0
    """The size of an outlier that the error bar allows for, whether or not a sample has shown
    one."""
    guess: tuple[float, ...] | None = None
    """The pilot's mean at each point, for a run that ends before it has anything better."""
    span: float = 0.0
    """With no time bound, this stands for the horizon, and ever longer stretches follow it."""
    most_steps: float = 0.0
    """A path that is not settled is then given up after so many substeps, times 2^level."""
    splitting: Splitting | None = None
    """For a rare event. A sample is then a tree of paths, and ``steps`` is that of a tree."""
    stays_plain: str | None = None
    """If splitting was tried and is not used: what to warn of, which may be nothing."""
    features: tuple[Feature, ...] = ()
    """What a search of the uncompiled Python functions found, and the steps resolve."""
    has_jumping_noise: bool = False
    """Whether that search found a jump in a noise coefficient that the noise itself crosses."""
    unresolved_feature: str | None = None
    """If that search found something that the steps do not resolve: a clause that describes it."""

    def centres(self, count: int) -> list[float]:
        """For a conditional question: the pilot's mean at each point, given the condition."""
        if not self.guess or not self.guess[-1]:
            return [0.0] * count
        return [mean / self.guess[-1] for mean in self.guess[:count]]


@dataclass(frozen=True)
class Problem:
    """All that a driver knows of what it estimates."""

    steps: Callable[[int], int]
    """The number of steps on a level."""
    tuning: Tuning
    points: int = 1
    """How many quantities each sample gives."""
    binary: bool = False
    """Whether every value is 0 or 1."""
    is_probability: bool = False
    """Whether the mean lies in [0, 1], though the values need not."""
    is_open_ended: bool = False
    """Whether the question has no time bound."""
    jumpy: bool = False
    """Whether a small change of path can make a large change of value."""
    random: bool = True
    order: float = 1.0
    """The best weak order that theory allows."""
    widest: float = 0.0
    """The largest δ that can be used: 0 if smoothing does not apply."""
    has_one_width: bool = False
    """Whether the samples come at that width, and no other."""
    sum_of: tuple[int, int] | None = None
    """The first and the finest level, if they are not to be chosen."""
    is_bounded: bool = False
    """Whether ``tuning.jump`` bounds every value, as it does for a probability's derivative."""
    chance_of_condition: float = 1.0
    """For a conditional question, whose samples have been divided by this."""

    @property
    def lies_in_unit_interval(self) -> bool:
        return self.binary or self.is_probability

    @property
    def may_have_a_tail(self) -> bool:
        """Whether a value could be both too rare to be sampled and large enough to matter."""
        return self.random and not (self.lies_in_unit_interval or self.is_bounded)

    @property
    def may_have_no_mean(self) -> bool:
        """With no time bound, a time or an integral can have an infinite mean."""
        return self.is_open_ended and not self.lies_in_unit_interval


@dataclass(frozen=True)
class Request:
    """Samples of one path on a level, or of a pair on it and the one below; or else a search for
    large rare values, with so many stressed paths."""

    kind: Kind
    level: int
    samples: int
    widths: tuple[float, ...] = ()
    first: int = 0
    """The samples of each kind and level are numbered, and a number fixes the random draws."""
    stakes: tuple[Stake, ...] = ()
    fired: tuple[int, ...] = ()
    """For a search: what matters to each point, and the transitions that samples have seen fire."""


class MarginCounts(NamedTuple):
    """Pairs, by what one of their margins did from the coarse path to the fine."""

    subject: str
    point: int | None
    is_kink: bool
    closing: int
    """The outcome is the same, but would change if the margin went on as far as it may."""
    opening: int
    """The same, with the fine and the coarse path swapped."""
    crossed: int
    """The outcome changed, in the direction of the margin."""
    returned: int
    """It changed the other way."""
    unexplained: float
    """The expected number of fine paths whose outcome the model itself would not have given."""
    changes: int
    """The outcome is the same, and the margin is not."""
    log_changes: float
    """The sum of the logarithms of those differences."""

    def merged(self, other: MarginCounts) -> MarginCounts:
        return self._replace(
            closing=self.closing + other.closing,
            opening=self.opening + other.opening,
            crossed=self.crossed + other.crossed,
            returned=self.returned + other.returned,
            unexplained=self.unexplained + other.unexplained,
            changes=self.changes + other.changes,
            log_changes=self.log_changes + other.log_changes,
        )


class Open(NamedTuple):
    """The paths that were given up before they were settled."""

    paths: int
    time: float
    """The earliest at which one was."""
    below: tuple[float, ...]
    """For each point: the sum over them of what they could yet lose. It may be infinite."""
    above: tuple[float, ...]

    def merged(self, other: Open) -> Open:
        below, above = (
            tuple(map(operator.add, a, b)) for a, b in zip(self[2:], other[2:], strict=True)
        )
        return Open(self.paths + other.paths, min(self.time, other.time), below, above)


@dataclass(frozen=True)
class Stats:
    """Columns: each point; the value smoothed at each width; and the plain value less that."""

    widths: tuple[float, ...]
    term: Moments
    """Of this level's term in the telescoping sum."""
    fine: Moments
    coarse: Moments | None
    cost: int
    fine_cost: int
    """The part of the cost that one fine path took."""
    mismatches: int
    """Pairs that end in different modes."""
    fired: tuple[int, ...]
    """The transitions that have fired at all."""
    margins: tuple[MarginCounts, ...] = ()
    unfinished: int = 0
    """Fine paths that came to the horizon of a time of exit without leaving."""
    open: Open | None = None
    """Of the fine paths."""
    extremes: tuple[float, ...] = ()
    """For trees: the least and the greatest value of any of their paths."""
    tail_sums: tuple[float, ...] = (0.0, 0.0)
    """For trees: the sum of weight times distance from the centre, over the fine paths below and
    above the usual values."""
    close_calls: tuple[tuple[str, float], ...] = ()
    """Each subject that rounding may have decided, with the number of fine paths where it may."""
    rounding_error: float = 0.0
    """The sum, over the fine paths, of the bound on the rounding error of their value."""

    def smoothed(self, width: float | None, point: int = 0) -> int:
        """The column for a width, or the plain column of a point."""
        return point if width is None else 1 + self.widths.index(width)

    def gap(self, width: float) -> int:
        return self.smoothed(width) + len(self.widths)

    def merged(self, other: Stats) -> Stats:
        """Both together, at the widths that they share."""
        shared = tuple(w for w in self.widths if w in other.widths)
        a, b = self._at(shared), other._at(shared)
        return Stats(
            shared,
            a.term.merged(b.term),
            a.fine.merged(b.fine),
            a.coarse.merged(b.coarse) if a.coarse and b.coarse else None,
            a.cost + b.cost,
            a.fine_cost + b.fine_cost,
            a.mismatches + b.mismatches,
            tuple(sorted({*a.fired, *b.fired})),
            tuple(p.merged(q) for p, q in zip(a.margins, b.margins, strict=True)),
            a.unfinished + b.unfinished,
            a.open.merged(b.open) if a.open and b.open else a.open or b.open,
            tail_sums=tuple(map(operator.add, a.tail_sums, b.tail_sums)),
            extremes=(min(ends), max(ends)) if (ends := (*a.extremes, *b.extremes)) else (),
            close_calls=_added_by_subject([*a.close_calls, *b.close_calls]),
            rounding_error=a.rounding_error + b.rounding_error,
        )

    def of_point(self, point: int) -> Stats:
        """As if that were the only one."""
        own, margins = self.open, (m for m in self.margins if m.point in (None, point))
        return replace(
            self._with_columns([point]),
            margins=tuple(counts._replace(point=None) for counts in margins),
            open=own and own._replace(below=(own.below[point],), above=(own.above[point],)),
        )

    def _at(self, widths: tuple[float, ...]) -> Stats:
        if widths == self.widths:
            return self
        kept = [0, *map(self.smoothed, widths), *map(self.gap, widths)]
        return replace(self._with_columns(kept), widths=widths)

    def _with_columns(self, kept: list[int]) -> Stats:
        term, fine = self.term.columns(kept), self.fine.columns(kept)
        coarse = self.coarse.columns(kept) if self.coarse else None
        return replace(self, term=term, fine=fine, coarse=coarse)


def _added_by_subject(entries: Iterable[tuple[str, float]]) -> tuple[tuple[str, float], ...]:
    totals: dict[str, float] = {}
    for subject, count in entries:
        totals[subject] = totals.get(subject, 0.0) + count
    return tuple(sorted(totals.items()))


@dataclass(frozen=True)
class Failure:
    """A path broke down. With fewer than ``patience`` steps, the steps may be to blame."""

    message: str
    patience: int


@dataclass(frozen=True)
class Outcome:
    cost: int
    result: Stats | TailSearch | Failure | None
    """None if the work was cut off by a budget."""


@dataclass
class Ledger:
    tuning: Tuning | None = None
    """None until the pilot has run."""
    singles: dict[int, Stats] = field(default_factory=dict)
    pairs: dict[int, Stats] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)
    search: TailSearch | None = None
    """The latest search for large rare values."""
    pilot: PilotProgress | None = None
    """While the pilot of a rare event is under way."""
    cost: int = 0
    rounds: int = 0
    halvings: int = 0
    """How often the paper's driver has halved δ: the one choice that samples do not show."""
    pending: list[Request] = field(default_factory=list)
    """The requests of the round in progress."""
    grain: int = 0
    """The path-steps in one of its tasks."""
    done: int = 0
    """How many of its tasks have been entered."""

    def copy(self) -> Ledger:
        return Ledger(**{key: copy.copy(value) for key, value in vars(self).items()})

    def count(self, kind: Kind, level: int) -> int:
        if kind == "search":
            return 0
        stats = (self.singles if kind == "single" else self.pairs).get(level)
        return stats.term.count if stats else 0

    def viewed(self, change: Callable[[Stats], Stats]) -> Ledger:
        """A copy with each level's statistics changed."""
        singles, pairs = (
            {k: change(s) for k, s in book.items()} for book in (self.singles, self.pairs)
        )
        return replace(self, singles=singles, pairs=pairs)

    def enter(self, request: Request, outcome: Outcome) -> None:
        self.cost += outcome.cost
        result, level = outcome.result, request.level
        if isinstance(result, Stats):
            book = self.singles if request.kind == "single" else self.pairs
            book[level] = book[level].merged(result) if level in book else result
        elif isinstance(result, TailSearch):
            self.search = result
        elif isinstance(result, Failure):
            self.failures[level] = result
