"""The state of a run: its statistics so far, level by level."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mlmc_plugins.findings import TailSearch
from mlmc_plugins.ledger.long_run import LongRunStage
from mlmc_plugins.ledger.problem import Tuning
from mlmc_plugins.ledger.requests import Failure, Kind, Outcome, Request
from mlmc_plugins.ledger.statistics import Stats
from mlmc_plugins.splitting import PilotProgress


@dataclass
class Ledger:
    """Everything that a run has learnt.

    A driver is a function of the ledger alone. A ledger that is saved and read back therefore
    continues exactly as the run would have.
    """

    tuning: Tuning | None = None
    """It is None until the pilot has run."""
    singles: dict[int, Stats] = field(default_factory=dict)
    """The statistics of single-level samples, by level."""
    pairs: dict[int, Stats] = field(default_factory=dict)
    """The statistics of coupled pairs, by the level of their fine path."""
    failures: dict[int, Failure] = field(default_factory=dict)
    """The levels on which a path has failed."""
    search: TailSearch | None = None
    """The latest search for large rare values."""
    pilot: PilotProgress | None = None
    """The state of a rare event's pilot, while that is under way."""
    long_run: LongRunStage | None = None
    """The stage of a long-run question to which these samples belong."""
    cost: int = 0
    """The path-steps that have been spent."""
    rounds: int = 0
    """How many times the driver has asked for samples."""
    halvings: int = 0
    """How often the paper's driver has halved δ, which cannot be told from the samples."""
    pending: list[Request] = field(default_factory=list)
    """The requests of the round in progress."""
    grain: int = 0
    """The size, in path-steps, of the tasks into which that round is divided."""
    done: int = 0
    """How many of those tasks have been entered."""

    def copy(self) -> Ledger:
        """Return a ledger that later entries in this one do not change."""
        own = {key: v.copy() for key, v in vars(self).items() if isinstance(v, dict | list)}
        return Ledger(**vars(self) | own)

    def has_same_evidence(self, other: Ledger) -> bool:
        """Return whether both ledgers hold the very same statistics, after as many rounds."""

        def evidence(ledger: Ledger) -> tuple[object, ...]:
            parts = ledger.singles, ledger.pairs, ledger.failures
            objects = [{level: id(entry) for level, entry in part.items()} for part in parts]
            return *objects, id(ledger.search), ledger.rounds

        return evidence(self) == evidence(other)

    def count(self, kind: Kind, level: int) -> int:
        """Return the number of samples of one kind on a level."""
        stats = self.stats(kind, level)
        return stats.term.count if stats else 0

    def stats(self, kind: Kind, level: int) -> Stats | None:
        """Return the statistics of one kind on a level, if it has any samples."""
        return None if kind == "search" else self._levels_of(kind).get(level)

    def viewed(self, change: Callable[[Stats], Stats]) -> Ledger:
        """Return a copy in which ``change`` has been applied to each level's statistics."""
        return replace(
            self,
            singles={level: change(stats) for level, stats in self.singles.items()},
            pairs={level: change(stats) for level, stats in self.pairs.items()},
        )

    def enter(self, request: Request, outcome: Outcome) -> None:
        """Add the outcome of a request."""
        self.cost += outcome.cost
        result, level = outcome.result, request.level
        if isinstance(result, Stats):
            levels = self._levels_of(request.kind)
            levels[level] = levels[level].merged(result) if level in levels else result
        elif isinstance(result, TailSearch):
            self.search = result
        elif isinstance(result, Failure):
            self.failures[level] = result

    def _levels_of(self, kind: Kind) -> dict[int, Stats]:
        return self.singles if kind == "single" else self.pairs
