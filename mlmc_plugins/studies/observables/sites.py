"""The instants along the recorded paths at which the observables are read."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from hybrid_models import Model
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    COMPARISONS,
    Expr,
    name,
    walk,
)
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.states import Instants, RecordedPaths
from mlmc_plugins.studies.observables.parts import (
    PartFinder,
    conditions_of,
    path_expressions,
)
from mlmc_plugins.studies.observables.symbols import SymbolValues

_Item = TypeVar("_Item")

TIMES_A_PATH = 8
"""A time average is estimated from the states at so many random times on each path."""

_MOST_EVENTS = 8192
"""At most so many events of one kind are looked at, in all the paths together."""

_MOST_KINDS = 8
"""If there are more kinds of transition or of switch than this, several share one observable."""

_MOST_GAPS = 16
"""The zeros of at most so many gaps are looked at."""


class Site(NamedTuple):
    """A group of expressions, with the instants at which they are evaluated."""

    expressions: tuple[Expr, ...]
    instants: Instants
    is_time_average: bool = False
    is_horizon: bool = False
    """Whether the instants are the property's own times, where distances to jumps are read too."""
    is_for_phases: bool = False
    """Whether only the phases in the expressions are wanted."""
    zero_of: Expr | None = None
    """If the instants are the zeros of a gap, this is that gap. An observable that reads all that
    the gap reads is left out. It may be at its own switching point there, and so show only the
    steps' error."""


@dataclass
class Sites:
    """Chooses the sites, in a way that is the same at every value of the parameter."""

    model: Model
    parts: PartFinder
    symbols: SymbolValues
    paths: int
    random: np.random.Generator
    is_random: bool
    """Whether paths differ. If they do not, only one has been recorded."""
    is_recorded: bool
    """Whether the states along the paths are known, and not only their outcomes."""
    for_derivative: bool
    """See ``Observables``."""
    _times: Array | None = None
    """The times of the time averages, once the first paths have fixed them."""

    def on(self, job: Job, recorded: RecordedPaths, value: float) -> Iterator[Site]:
        """Yield the sites on these paths, which were run at ``value``."""
        quantity = job.quantity
        everything = path_expressions(self.model, quantity)
        start = (*self.model.initial.values(), *self.parts.form.derived)
        yield Site(start, self._on_each_path(np.zeros((1, 1))))
        yield Site(everything, self._along_paths(quantity, recorded), is_time_average=True)
        windows: dict[tuple[float, float], list[Expr]] = {}
        for monitor in (m for m in quantity.monitors if m.start > 0 and m.end < math.inf):
            windows.setdefault((monitor.start, monitor.end), []).extend(conditions_of(monitor))
        for (first, last), conditions in windows.items():
            instants = self._on_each_path(first + (last - first) * self._shares)
            yield Site((*conditions,), instants, is_time_average=True)
        yield from self._sites_at_horizons(quantity, recorded, everything)
        yield from self._sites_at_transitions(recorded, everything)
        if self.for_derivative:
            yield from self._sites_at_switches(job, recorded, everything)
        elif self.is_recorded:
            yield from self._sites_at_zeros(recorded, everything, value)

    def _sites_at_horizons(
        self, quantity: Quantity, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[Site]:
        """Yield sites at the times that the property names, or where a path with none stopped."""
        groups = [
            np.array([breakpoints]) for breakpoints in _in_groups(quantity.breakpoints[:0:-1])
        ]
        if quantity.is_open_ended:
            groups.insert(0, recorded.last_times()[:, None])
        for times in groups:
            instants = self._on_each_path(times)
            if self.for_derivative:
                yield Site(everything, instants, is_horizon=True)
                continue
            calls = (c for c in quantity.calls if c.horizon in times or c.horizon == math.inf)
            yield Site(tuple(a for c in calls if not c.is_followed for a in c.arguments), instants)
            yield Site(everything, instants, is_for_phases=True)

    def _sites_at_transitions(
        self, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[Site]:
        """Yield sites just before the transitions, where their resets and targets are read."""
        transitions = self.model.transitions
        for numbers in _in_groups([*dict.fromkeys(t.number for t in transitions)]):
            own = {k: t for k, t in enumerate(transitions) if t.number in numbers}
            read = tuple(e for t in own.values() for e in (*t.targets.values(), *t.reset.values()))
            instants = self._limited(recorded.before_transitions([*own]))
            yield Site(everything if self.for_derivative else read, instants)

    def _sites_at_zeros(
        self, recorded: RecordedPaths, everything: tuple[Expr, ...], value: float
    ) -> Iterator[Site]:
        """Yield a site where each gap first changes sign.

        A window may need two brief things to happen at once, as when two vehicles reach a crossing.
        Each happens at every value of the parameter, so its own observables show nothing. But which
        of them comes first changes, and that is the sign of one gap at the zero of the other.
        """
        gaps = self.parts.find(everything, None).gaps[:_MOST_GAPS]
        path, states = recorded.rows()
        given = self.symbols.of_states(states) | self.symbols.parameters_and_draws(value, path)
        for gap, values in zip(gaps, evaluate(gaps, given), strict=True):
            yield Site(everything, self._limited(recorded.first_zeros(values)), zero_of=gap)

    def _sites_at_switches(
        self, job: Job, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[Site]:
        """Yield sites where a condition such as t > T changes, in an equation, rate or
        integrand."""
        dynamics = dynamics_of(self.model)
        terms = [e for mode in self.model.modes.values() for e in mode.drift.values()]
        terms += [e for mode in self.model.modes.values() for e in mode.diffusion.values()]
        terms += [t.rate for t in self.model.transitions if t.rate is not None]
        terms += [a for call in job.quantity.calls if call.is_followed for a in call.arguments]
        switches = [
            n
            for n in walk(terms)
            if n.op in (*COMPARISONS, "floor") and dynamics.moves(n) and not dynamics.is_noisy(n)
        ]
        if not switches or not self.is_recorded:
            return
        given = self.symbols.of_states(recorded.at(recorded.middles()))
        given |= {name(key): value for key, value in job.model.parameters.items()}
        for group in _in_groups(switches):
            changes = [recorded.before_changes(values) for values in evaluate(group, given)]
            instants = Instants(*map(np.concatenate, zip(*changes, strict=True)))
            yield Site(everything, self._limited(instants))

    @functools.cached_property
    def _shares(self) -> Array:
        """Stratified random numbers in [0, 1], with a row for each path."""
        offsets = self.random.random((self.paths, TIMES_A_PATH))
        return (np.arange(TIMES_A_PATH) + offsets) / TIMES_A_PATH

    def _along_paths(self, quantity: Quantity, recorded: RecordedPaths) -> Instants:
        """Return random times, which are the same shares of the horizon at every value.

        Half of them are spread evenly, and half follow the steps of the first paths that were seen.
        """
        horizon = 1.0 if quantity.is_open_ended else quantity.horizon
        if self._times is None:
            times = recorded.random_times(self.random, self._shares.size) / horizon
            self._times = times.reshape(self._shares.shape)
            if not quantity.is_open_ended:
                self._times[::2, ::2] = self._shares[::2, ::2]
                self._times[1::2, 1::2] = self._shares[1::2, 1::2]
        return self._on_each_path(self._times * horizon)

    def _on_each_path(self, times: Array) -> Instants:
        """Return instants from times that have a row for each path, or one row for them all."""
        count = times.shape[1]
        times = np.broadcast_to(times, (self.paths, count))
        return Instants(np.repeat(np.arange(self.paths), count), times.ravel())

    def _limited(self, instants: Instants) -> Instants:
        """Return only the first few instants of each path."""
        order = np.lexsort((instants.t, instants.path))
        path, t = instants.path[order], instants.t[order]
        is_kept = np.arange(len(path)) - np.searchsorted(path, path) < _MOST_EVENTS // self.paths
        if not self.is_random:
            return self._on_each_path(t[None, is_kept])
        return Instants(path[is_kept], t[is_kept])


def _in_groups(items: Sequence[_Item]) -> list[Sequence[_Item]]:
    """Deal the items out into at most ``_MOST_KINDS`` groups."""
    return [items[k::_MOST_KINDS] for k in range(min(len(items), _MOST_KINDS))]
