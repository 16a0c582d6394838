"""Runs the same few paths at any value of a parameter, and evaluates the observables on them."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    Dependence,
    Expr,
    name,
    walk,
)
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Quantity, hit
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.recording import record_until_settled, recording_recipe
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.states import Indices, Instants, RecordedPaths
from mlmc_plugins.studies import form
from mlmc_plugins.studies.observables.parts import (
    PartFinder,
    outcome_formulas,
    path_expressions,
)
from mlmc_plugins.studies.observables.sites import TIMES_A_PATH, Site, Sites
from mlmc_plugins.studies.observables.symbols import STATE_JITTER, SymbolValues
from mlmc_plugins.studies.study import at_value

PILOT_LEVEL = 2
"""The paths are run on this level. It is coarse, but its steps already follow the model's
features."""

_MOST_PATHS = 256
"""At most so many paths are run at each value."""

_FEWEST_PATHS = 16
"""At least so many are run, so that their means have a usable standard error."""

_STEPS = 5e4
"""Between those limits, there are as many paths as take about so many steps together."""
_VALUES = 4e6
"""There are also no more than make this many values of all the operations at one kind of time."""
_PYTHON_CALL = 15_000
"""A Python function that cannot be compiled counts as so many operations, which leaves 32 paths."""
_MOST_VARIABLES_RUN_WHOLE = 50
"""A larger population of independent units is too slow to compile as a whole, so its states are not
recorded. Its expressions are evaluated at the start values."""
_FALSE_ALARMS = 1e-6
"""The chance that noise alone makes one difference of means look significant."""


class Observation(NamedTuple):
    """The observables at one value of the parameter. Each array has a column for each path."""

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
        """Return each angle's mean and standard deviation, or NaN if no path reads it."""
        angles = np.ma.masked_invalid(self.phases)
        return angles.mean(axis=1).filled(np.nan), angles.std(axis=1).filled(np.nan)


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
        self._model = sampler.job.model
        self.sampler = sampler
        """Its stepper and its grid are used at every value. A caller may replace it."""
        self.form = form.Form(self._model, parameter)
        self._moves = dynamics_of(self._model).moves
        self._reads_state = Dependence({*map(name, self._model.all_variables)})
        self._is_recorded = (
            sampler.job.plan is None or len(self._model.all_variables) <= _MOST_VARIABLES_RUN_WHOLE
        )
        self._is_random = sampler.problem.random
        nodes = walk(path_expressions(self._model, sampler.job.quantity))
        self._calls_python = any(n.op == "external" for n in nodes)
        operations = len(nodes) + (_PYTHON_CALL if self._calls_python else 0)
        affordable = min(_STEPS / self._steps(PILOT_LEVEL), _VALUES / (TIMES_A_PATH * operations))
        self.paths = _MOST_PATHS
        if self._is_random:
            self.paths = int(min(max(affordable, _FEWEST_PATHS), _MOST_PATHS))
        random = np.random.default_rng(session.seed)
        self._parts = PartFinder(self._model, self.form, self._is_recorded, for_derivative)
        self._symbols = SymbolValues(self._model, self.form, self.paths, random)
        self._sites = Sites(
            self._model,
            self._parts,
            self._symbols,
            self.paths,
            random,
            is_random=self._is_random,
            is_recorded=self._is_recorded,
            for_derivative=for_derivative,
        )

    @functools.cached_property
    def significance(self) -> float:
        """How many standard errors a mean over the paths must be from 0, by Student's t."""
        from scipy.special import stdtrit

        return float(-stdtrit(self.paths - 1, _FALSE_ALARMS / 2))

    @property
    def cost(self) -> float:
        """The approximate number of path-steps that one value takes."""
        return self._steps(PILOT_LEVEL) * (self.paths if self._is_random else 1)

    def expressions(self) -> list[Expr]:
        """Return those of the model and of the property, with the parameter's part made
        explicit."""
        quantity = self.sampler.job.quantity
        given = [
            *path_expressions(self._model, quantity),
            *self._model.initial.values(),
            *outcome_formulas(quantity),
        ]
        return [*self.form.explicit(given), *self.form.derived]

    def sampler_at(self, value: float) -> Sampler:
        """Return a sampler with this one's stepper and grid, at another value of the parameter."""
        own, quantity = at_value(self._session, self._question, self._parameter, value)
        return Sampler(
            replace(self.sampler.job.without_exchanges, model=own.model, quantity=quantity)
        )

    def is_slow(self, value: float, other: float) -> bool:
        """Return whether each value takes long, as it does if a horizon needs its own program."""
        first, second = (recording_recipe(self.sampler_at(v).job.recipe) for v in (value, other))
        return self._calls_python or not self._is_recorded or first != second

    def at(self, value: float, budget: Budget, level: int = PILOT_LEVEL) -> Observation:
        """Run the paths at one value, and evaluate every observable on them.

        This may raise ``PathFailure``, ``CutOff``, or the model's own error about the value.
        """
        budget.check()
        sampler = self.sampler_at(value)
        with np.errstate(all="ignore"):
            recorded, outcome = self._run(sampler, level, budget)
            parts = [self._at_the_end(sampler.job.quantity, outcome, value)]
            for site in self._sites.on(sampler.job, recorded, value):
                budget.check()
                parts.append(self._at_site(site, recorded, value))
        return Observation(*map(np.vstack, zip(*parts, strict=True)))

    def _steps(self, level: int) -> float:
        tuning = self.sampler.job.tuning
        return float(tuning.events + tuning.steps * 2**level)

    def _run(self, sampler: Sampler, level: int, budget: Budget) -> tuple[RecordedPaths, Array]:
        """Return the paths and their outcomes. Without randomness one path stands for them all."""
        batch = sampler.batch("lone", level, self.paths if self._is_random else 1)
        if self._is_recorded:
            rows, ends = record_until_settled(sampler.job.recipe, batch, self._steps(level), budget)
        else:
            ends = sampler.paths.run(batch, budget)
            # One row for each path has its number, the time 0, its mode, and no transition.
            rows = np.zeros((batch.size, 4))
            rows[:, 0], rows[:, 3] = np.arange(batch.size), -1
            rows[:, 2] = [*self._model.modes].index(self._model.initial_mode)
        return RecordedPaths(rows), ends.values[:, np.arange(self.paths) % batch.size]

    def _at_site(self, site: Site, recorded: RecordedPaths, value: float) -> Observation:
        """Evaluate the observables of one site. Each path gets the sum over its instants."""
        parts, (path, t) = self._parts.find(site.expressions, site.zero_of), site.instants
        observables = [] if site.is_for_phases else parts.observables
        phases = [] if site.is_time_average else parts.phases
        distances = parts.distances if site.is_horizon else []
        states = recorded.at(Instants(path if self._is_random else np.zeros_like(path), t))
        given = self._symbols.of_states(states) | self._symbols.parameters_and_draws(value, path)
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
            amplitudes = of_values.reshape(-1, self.paths, TIMES_A_PATH).std(axis=2)
        counts = np.bincount(path, minlength=self.paths)
        return Observation(
            self._by_path(of_values, path),
            amplitudes,
            self._by_path(of_phases, path) / counts,
            self._by_path(of_distances, path),
        )

    def _at_the_end(self, quantity: Quantity, outcome: Array, value: float) -> Observation:
        """Evaluate the observables of the formula that combines the property's functionals."""
        symbols = [*quantity.values, *map(hit, range(len(quantity.monitors)))]
        given = self._symbols.parameters_and_draws(value, np.arange(self.paths))
        given |= dict(zip(symbols, outcome, strict=True))
        for symbol, call in zip(quantity.values, quantity.calls, strict=True):
            if self._moves(call.expression):
                given[symbol] = self._symbols.jittered(given[symbol], STATE_JITTER)
        parts = self._parts.find((*symbols, *outcome_formulas(quantity)), None)
        return Observation(
            _table(evaluate(parts.observables, given), self.paths),
            np.empty((0, self.paths)),
            _table(evaluate(parts.phases, given), self.paths),
            np.reshape(evaluate(parts.distances, given), (-1, self.paths)),
        )

    def _by_path(self, rows: Array, path: Indices) -> Array:
        """Sum the columns that belong to each path."""
        sums = [np.bincount(path, row, self.paths) for row in rows]
        return np.reshape(sums, (-1, self.paths))


def _table(rows: Sequence[Array | float], length: int) -> Array:
    """Stack rows, of which some may be plain numbers, into a finite array."""
    table = np.empty((len(rows), length))
    for k, row in enumerate(rows):
        table[k] = row
    return form.finite(table)
