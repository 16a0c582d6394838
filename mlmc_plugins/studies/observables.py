"""How the parts of a model and of its property respond to a parameter, on a few paths.

An *observable* is a function of the path: a variable, the value of a functional, or one nonlinear
operation of an expression (see ``form``). The same few paths are run at each parameter value,
and every observable is evaluated on them. A kink that changes a probability by 0.001 would take
millions of paths to see in that probability, but it changes its own observable from 0 to 1. That is
so whether the parameter reaches the kink directly, or through a start value, the state or time. If
noise does smooth the kink away, it smooths the observable's mean too.

``sensitivity`` uses the observables to choose its width, and ``solve`` to choose its points.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    COMPARISONS,
    TIME,
    Dependence,
    Expr,
    name,
    node,
    substitute,
    walk,
)
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Monitor, Quantity, hit
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.recording import record_until_settled, recording_recipe
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.states import Indices, Instants, RecordedPaths, States
from mlmc_plugins.studies import form

_Item = TypeVar("_Item")
PILOT_LEVEL = 2
"""The level of the paths. It is coarse, but its steps already follow the model's features."""
_MOST_PATHS, _FEWEST_PATHS = 256, 16
_STEPS = 5e4
"""Between those limits, there are as many paths as take about so many steps together."""
_VALUES = 4e6
"""There are also no more than make this many values of all the operations at one kind of time."""
_PYTHON_CALL = 15_000
"""A Python function that cannot be compiled counts as so many operations, which leaves 32 paths."""
_TIMES_A_PATH = 8
"""A time average is estimated from the states at so many random times on each path."""
_MOST_EVENTS = 8192
"""So many events of one kind are looked at, in all the paths together."""
_MOST_KINDS = 8
"""If there are more kinds of transition or of switch than this, several share one observable."""
_MOST_GAPS = 16
"""The zeros of at most so many gaps are looked at."""
_MOST_VARIABLES_RUN_WHOLE = 50
"""A larger population of independent units is too slow to compile as a whole, so its states are not
recorded. Its expressions are evaluated at the start values."""
_STATE_JITTER, _PARAMETER_JITTER = 1e-12, 4e-16
"""Each value is multiplied by a random factor that is about this near 1. Whatever hangs on rounding
then shows as noise, and is not taken for a feature."""
_FALSE_ALARMS = 1e-6
"""The chance that noise alone makes one difference of means look significant."""


class Observation(NamedTuple):
    """Each array has a column for each path."""

    values: Array
    """A row for each observable."""
    amplitudes: Array
    """A row for each observable that is a time average: its standard deviation over time."""
    phases: Array
    """A row for each angle from ``form.phases``, at each of the times when it is read. It is NaN
    for a path that does not read it."""
    distances: Array
    """A row for each quantity from ``form.distances_to_jumps``, at the property's times."""

    def phase_statistics(self) -> tuple[Array, Array]:
        """Each angle's mean and standard deviation, or NaN if no path reads it."""
        angles = np.ma.masked_invalid(self.phases)
        return angles.mean(axis=1).filled(np.nan), angles.std(axis=1).filled(np.nan)


class _Site(NamedTuple):
    """Some expressions, and the instants at which they are evaluated."""

    expressions: tuple[Expr, ...]
    instants: Instants
    is_time_average: bool = False
    is_horizon: bool = False
    is_for_phases: bool = False
    """Whether only the phases in the expressions are wanted."""
    zero_of: Expr | None = None
    """If the instants are the zeros of a gap: that gap. Whatever reads all that it reads is left
    out, since it may be at its own switching point there, and so show only the steps' error."""


@dataclass(frozen=True)
class _Parts:
    """What ``form`` finds in some expressions."""

    observables: list[Expr]
    phases: list[Expr]
    distances: list[Expr]
    gaps: list[Expr]
    """Those that move between transitions, with the property's first."""


class Observables:
    """Observes the paths of ``sampler`` at other values of one parameter.

    A value at which the model changes course moves with the parameter, and the derivative holds
    what every expression is at that moment. So with ``for_derivative`` all the expressions are
    evaluated at each kind of event. Without it, each is evaluated only where the model reads it,
    and functions of the parameter alone are left out, since they need no paths.
    """

    def __init__(
        self,
        session: Session,
        question: Property,
        parameter: str,
        sampler: Sampler,
        *,
        for_derivative: bool,
    ) -> None:
        self._session, self._question, self._parameter = session, question, parameter
        self._for_derivative, self._model = for_derivative, sampler.job.model
        self.sampler = sampler
        """Its stepper and its grid are used at every value. A caller may replace it."""
        self.form = form.Form(self._model, parameter)
        self._moves = dynamics_of(self._model).moves
        self._reads_state = Dependence({*map(name, self._model.variables)})
        self._is_recorded = (
            sampler.job.plan is None or len(self._model.variables) <= _MOST_VARIABLES_RUN_WHOLE
        )
        self._parts = functools.cache(self._parts_of)
        self._is_random = sampler.problem.random
        self._times: Array | None = None
        self._random = np.random.default_rng(session.seed)
        nodes = walk(self._of_paths(sampler.job.quantity))
        self._calls_python = any(n.op == "external" for n in nodes)
        operations = len(nodes) + _PYTHON_CALL * self._calls_python
        affordable = min(_STEPS / self._steps(PILOT_LEVEL), _VALUES / (_TIMES_A_PATH * operations))
        self.paths = _MOST_PATHS
        if self._is_random:
            self.paths = int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS))

    @functools.cached_property
    def significance(self) -> float:
        """How many standard errors a mean over the paths must be from 0, by Student's t."""
        from scipy.special import stdtrit

        return float(-stdtrit(self.paths - 1, _FALSE_ALARMS / 2))

    @property
    def cost(self) -> float:
        """About how many steps the paths take at one value."""
        return self._steps(PILOT_LEVEL) * (self.paths if self._is_random else 1)

    def expressions(self) -> list[Expr]:
        """All those of the model and of the property, with the parameter's part made explicit."""
        quantity = self.sampler.job.quantity
        given = [*self._of_paths(quantity), *self._model.initial.values(), *_of_outcome(quantity)]
        return [*self.form.explicit(given), *self.form.derived]

    def sampler_at(self, value: float) -> Sampler:
        own = self._session.but({self._parameter: value})
        quantity = own.quantity(own.read(self._question.text), overrun=0.0)
        return Sampler(replace(self.sampler.job, model=own.model, quantity=quantity))

    def is_slow(self, value: float, other: float) -> bool:
        """Whether each value takes long, as it does if a horizon needs a program of its own."""
        first, second = (recording_recipe(self.sampler_at(v).job.recipe) for v in (value, other))
        return self._calls_python or not self._is_recorded or first != second

    def at(self, value: float, budget: Budget, level: int = PILOT_LEVEL) -> Observation:
        """May raise ``PathFailure``, ``CutOff``, or the model's own error about this value."""
        budget.check()
        sampler = self.sampler_at(value)
        with np.errstate(all="ignore"):
            recorded, outcome = self._run(sampler, level, budget)
            parts = [self._at_the_end(sampler.job.quantity, outcome, value)]
            for site in self._sites(sampler.job, recorded, value):
                budget.check()
                parts.append(self._at_site(site, recorded, value))
        return Observation(*map(np.vstack, zip(*parts, strict=True)))

    def _steps(self, level: int) -> float:
        tuning = self.sampler.job.tuning
        return float(tuning.events + tuning.steps * 2**level)

    def _run(self, sampler: Sampler, level: int, budget: Budget) -> tuple[RecordedPaths, Array]:
        """The paths, and their outcomes. Without randomness one path stands for them all."""
        batch = sampler.batch("lone", level, self.paths if self._is_random else 1)
        if self._is_recorded:
            rows, ends = record_until_settled(sampler.job.recipe, batch, self._steps(level), budget)
        else:
            ends = sampler.paths.run(batch, budget)
            rows = np.zeros((batch.size, 4))
            rows[:, 0], rows[:, 3] = np.arange(batch.size), -1
            rows[:, 2] = [*self._model.modes].index(self._model.initial_mode)
        return RecordedPaths(rows), ends.values[:, np.arange(self.paths) % batch.size]

    def _of_paths(self, quantity: Quantity) -> tuple[Expr, ...]:
        """Every expression of the state in the model and the property, and the variables."""
        found = [*form.expressions_of(self._model), *map(name, self._model.variables)]
        found += [argument for call in quantity.calls for argument in call.node.args]
        found += [e for monitor in quantity.monitors for e in _conditions(monitor)]
        return tuple(e for e in dict.fromkeys(found) if e.op != "const")

    def _sites(self, job: Job, recorded: RecordedPaths, value: float) -> Iterator[_Site]:
        """They come in the same order at every value of the parameter."""
        quantity = job.quantity
        everything = self._of_paths(quantity)
        start = (*self._model.initial.values(), *self.form.derived)
        yield _Site(start, self._on_each_path(np.zeros((1, 1))))
        yield _Site(everything, self._along_paths(quantity, recorded), is_time_average=True)
        windows: dict[tuple[float, float], list[Expr]] = {}
        for monitor in (m for m in quantity.monitors if m.start > 0 and m.end < math.inf):
            windows.setdefault((monitor.start, monitor.end), []).extend(_conditions(monitor))
        for (first, last), conditions in windows.items():
            instants = self._on_each_path(first + (last - first) * self._shares)
            yield _Site((*conditions,), instants, is_time_average=True)
        yield from self._sites_at_horizons(quantity, recorded, everything)
        yield from self._sites_at_transitions(recorded, everything)
        if self._for_derivative:
            yield from self._sites_at_switches(job, recorded, everything)
        elif self._is_recorded:
            yield from self._sites_at_zeros(recorded, everything, value)

    def _sites_at_horizons(
        self, quantity: Quantity, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[_Site]:
        """At the times that the property names, or where a path with no horizon stopped."""
        groups = [
            np.array([breakpoints]) for breakpoints in _in_groups(quantity.breakpoints[:0:-1])
        ]
        if quantity.is_open_ended:
            groups.insert(0, recorded.last_times()[:, None])
        for times in groups:
            instants = self._on_each_path(times)
            if self._for_derivative:
                yield _Site(everything, instants, is_horizon=True)
                continue
            calls = (c for c in quantity.calls if c.horizon in times or c.horizon == math.inf)
            yield _Site(tuple(a for c in calls if not c.is_followed for a in c.node.args), instants)
            yield _Site(everything, instants, is_for_phases=True)

    def _sites_at_transitions(
        self, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[_Site]:
        transitions = self._model.transitions
        for numbers in _in_groups([*dict.fromkeys(t.number for t in transitions)]):
            own = {k: t for k, t in enumerate(transitions) if t.number in numbers}
            read = tuple(e for t in own.values() for e in (*t.targets.values(), *t.reset.values()))
            instants = self._limited(recorded.before_transitions([*own]))
            yield _Site(everything if self._for_derivative else read, instants)

    def _sites_at_zeros(
        self, recorded: RecordedPaths, everything: tuple[Expr, ...], value: float
    ) -> Iterator[_Site]:
        """Where each gap first changes sign.

        A window may need two brief things to happen at once, as when two vehicles reach a crossing.
        Each happens at every value of the parameter, so its own observables show nothing. But which
        of them comes first changes, and that is the sign of one gap at the zero of the other.
        """
        gaps = self._parts(everything, None).gaps[:_MOST_GAPS]
        path, states = recorded.rows()
        given = self._given(states) | self._parameters_and_draws(value, path)
        for gap, values in zip(gaps, evaluate(gaps, given), strict=True):
            yield _Site(everything, self._limited(recorded.first_zeros(values)), zero_of=gap)

    def _sites_at_switches(
        self, job: Job, recorded: RecordedPaths, everything: tuple[Expr, ...]
    ) -> Iterator[_Site]:
        """Where a condition within an equation, a rate or an integrand changes, as t > T does."""
        dynamics = dynamics_of(self._model)
        terms = [e for mode in self._model.modes.values() for e in mode.drift.values()]
        terms += [e for mode in self._model.modes.values() for e in mode.diffusion.values()]
        terms += [t.rate for t in self._model.transitions if t.rate is not None]
        terms += [a for call in job.quantity.calls if call.is_followed for a in call.node.args]
        switches = [
            n
            for n in walk(terms)
            if n.op in (*COMPARISONS, "floor") and self._moves(n) and not dynamics.is_noisy(n)
        ]
        if not switches or not self._is_recorded:
            return
        given = self._given(recorded.at(recorded.middles()))
        given |= {name(key): value for key, value in job.model.parameters.items()}
        for group in _in_groups(switches):
            changes = [recorded.before_changes(values) for values in evaluate(group, given)]
            instants = Instants(*map(np.concatenate, zip(*changes, strict=True)))
            yield _Site(everything, self._limited(instants))

    @functools.cached_property
    def _shares(self) -> Array:
        """Stratified random numbers in [0, 1], with a row for each path."""
        offsets = self._random.random((self.paths, _TIMES_A_PATH))
        return (np.arange(_TIMES_A_PATH) + offsets) / _TIMES_A_PATH

    def _along_paths(self, quantity: Quantity, recorded: RecordedPaths) -> Instants:
        """The same random times at every value, as shares of the horizon if there is one.

        Half of them are spread evenly, and half follow the steps of the first paths that were seen.
        """
        horizon = 1.0 if quantity.is_open_ended else quantity.horizon
        if self._times is None:
            times = recorded.random_times(self._random, self._shares.size) / horizon
            self._times = times.reshape(self._shares.shape)
            if not quantity.is_open_ended:
                self._times[::2, ::2] = self._shares[::2, ::2]
                self._times[1::2, 1::2] = self._shares[1::2, 1::2]
        return self._on_each_path(self._times * horizon)

    def _on_each_path(self, times: Array) -> Instants:
        """``times`` has a row for each path, or one for them all."""
        count = times.shape[1]
        times = np.broadcast_to(times, (self.paths, count))
        return Instants(np.repeat(np.arange(self.paths), count), times.ravel())

    def _limited(self, instants: Instants) -> Instants:
        """Only the first few events of each path."""
        order = np.lexsort((instants.t, instants.path))
        path, t = instants.path[order], instants.t[order]
        is_kept = np.arange(len(path)) - np.searchsorted(path, path) < _MOST_EVENTS // self.paths
        if not self._is_random:
            return self._on_each_path(t[None, is_kept])
        return Instants(path[is_kept], t[is_kept])

    def _parts_of(self, expressions: tuple[Expr, ...], zero_of: Expr | None) -> _Parts:
        explicit = self.form.explicit(expressions)
        if not self._is_recorded:
            start = self.form.explicit(self._model.initial.values())
            variables = map(name, self._model.initial)
            explicit = substitute(explicit, dict(zip(variables, start, strict=True)))

        leaves = [] if zero_of is None else [n for n in walk([zero_of]) if n.op == "name"]
        of_the_gap = [Dependence({n}) for n in leaves if self._moves(n) or n in self.form.varied]

        def is_wanted(e: Expr) -> bool:
            if of_the_gap and all(reads(e) for reads in of_the_gap):
                return False
            return self.form.reads_path(e) or (
                self._for_derivative and self.form.reads_parameter(e)
            )

        observables = [*explicit, *form.nonlinear_parts(explicit), *form.branches(explicit)]
        distances = [d for d in form.distances_to_jumps(explicit) if self.form.reads_path(d)]
        return _Parts(
            [*filter(is_wanted, dict.fromkeys(observables))],
            [*filter(is_wanted, form.phases(explicit))],
            distances,
            [*filter(self._moves, form.gaps(explicit[::-1]))],
        )

    def _at_site(self, site: _Site, recorded: RecordedPaths, value: float) -> Observation:
        """Each path gets the sum over its instants."""
        parts, (path, t) = self._parts(site.expressions, site.zero_of), site.instants
        observables = [] if site.is_for_phases else parts.observables
        phases = [] if site.is_time_average else parts.phases
        distances = parts.distances if site.is_horizon else []
        states = recorded.at(Instants(path * self._is_random, t))
        given = self._given(states) | self._parameters_and_draws(value, path)
        rows = _table(evaluate([*observables, *phases, *distances], given), len(t))
        of_values, of_phases, of_distances = np.split(
            rows, np.cumsum([len(observables), len(phases)])
        )
        for row, distance in zip(of_distances, distances, strict=True):
            if self._moves(distance):  # Paths that stopped at one boundary are alike only for that.
                row[states.has_ended] = np.nan
        for row, phase in zip(of_phases, phases, strict=True):
            if self._reads_state(phase):
                row[states.has_ended] = np.nan
        amplitudes = np.empty((0, self.paths))
        if site.is_time_average:
            amplitudes = of_values.reshape(-1, self.paths, _TIMES_A_PATH).std(axis=2)
        counts = np.bincount(path, minlength=self.paths)
        return Observation(
            self._by_path(of_values, path),
            amplitudes,
            self._by_path(of_phases, path) / counts,
            self._by_path(of_distances, path),
        )

    def _at_the_end(self, quantity: Quantity, outcome: Array, value: float) -> Observation:
        """The observables in the formula that makes the property's value from its functionals."""
        symbols = [*quantity.values, *map(hit, range(len(quantity.monitors)))]
        given = self._parameters_and_draws(value, np.arange(self.paths))
        given |= dict(zip(symbols, outcome, strict=True))
        for symbol, call in zip(quantity.values, quantity.calls, strict=True):
            if self._moves(call.expression):
                given[symbol] = self._jittered(given[symbol], _STATE_JITTER)
        parts = self._parts((*symbols, *_of_outcome(quantity)), None)
        return Observation(
            _table(evaluate(parts.observables, given), self.paths),
            np.empty((0, self.paths)),
            _table(evaluate(parts.phases, given), self.paths),
            np.reshape(evaluate(parts.distances, given), (-1, self.paths)),
        )

    def _given(self, states: States) -> dict[Expr, Array | float]:
        """The values of time, the variables and the tests of the mode."""
        given: dict[Expr, Array | float] = {TIME: self._jittered(states.t, _STATE_JITTER)}
        for x, row in zip(map(name, self._model.variables), states.x, strict=False):
            given[x] = self._jittered(row, _STATE_JITTER) if self._moves(x) else row
        for number, mode in enumerate(self._model.modes):
            given[node("mode", value=mode)] = (states.mode == number).astype(float)
        return given

    def _parameters_and_draws(self, value: float, path: Indices) -> dict[Expr, Array | float]:
        uniform, normal = self._draws
        values = self._jittered(np.full(len(path), value), _PARAMETER_JITTER)
        return self.form.given(values) | {form.UNIFORM: uniform[path], form.NORMAL: normal[path]}

    @functools.cached_property
    def _draws(self) -> tuple[Array, Array]:
        return self._random.random(self.paths), self._random.standard_normal(self.paths)

    def _jittered(self, values: Array | float, share: float) -> Array:
        return values * (1 + share * self._random.uniform(-1, 1, np.shape(values)))

    def _by_path(self, rows: Array, path: Indices) -> Array:
        sums = [np.bincount(path, row, self.paths) for row in rows]
        return np.reshape(sums, (-1, self.paths))


def _table(rows: Sequence[Array | float], length: int) -> Array:
    table = np.empty((len(rows), length))
    for k, row in enumerate(rows):
        table[k] = row
    return form.finite(table)


def _of_outcome(quantity: Quantity) -> list[Expr]:
    """The property's value, as a formula in the functionals' values and the times of hitting."""
    return quantity.in_values(quantity.payoffs)


def _conditions(monitor: Monitor) -> list[Expr]:
    inner = () if monitor.inner is None else (monitor.inner.hold, monitor.inner.goal)
    return [condition for condition in (monitor.goal, *inner) if condition is not None]


def _in_groups(items: Sequence[_Item]) -> list[Sequence[_Item]]:
    return [items[k::_MOST_KINDS] for k in range(min(len(items), _MOST_KINDS))]
