"""Evaluates, at any states, the expressions of a question that contain uncompiled Python code."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Dependence, Expr, name, walk
from hybrid_models.functions.held_numbers import HeldNumbers, held_numbers
from hybrid_models.functions.routine import Call
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import MODE, dynamics_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.watched_surfaces import watched_surfaces_of
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array

_STATES_AT_ONCE = 256
"""The budget is checked after each group of this many states, so that a time limit is kept."""
_STATES_AT_ONCE_IF_BATCHED = 8192
"""A function that takes whole arrays is much quicker for each state, and gets larger groups."""


class UncompiledFunctions:
    """The results of uncompiled code, and each coefficient, rate, integrand or gap that uses one.

    Both are searched, since the compiled part may hide a result's pulse in most states, or may make
    a pulse of a smooth result. A *state* is a column of the time and all the model's variables.
    """

    def __init__(self, model: Model, quantity: Quantity) -> None:
        self.dynamics = dynamics = dynamics_of(model)
        self.watched = watched = watched_surfaces_of(dynamics, quantity)
        self.coordinates = [TIME, *dynamics.x]
        instantaneous = [*watched.gaps, *watched.maxima]
        roots = [*dynamics.coefficients, *watched.rates, *watched.followed, *instantaneous]
        self._externals = [n for n in walk(roots) if n.op == "external" and dynamics.moves(n)]
        uses_python = Dependence(set(self._externals))
        self.expressions = [*dict.fromkeys([*self._externals, *filter(uses_python, roots)])]
        followed = set(walk(instantaneous))
        self.is_integrated = np.array([e not in followed for e in self.expressions])
        """Whether only an expression's integral counts. A guard's value counts at every instant."""
        noise = {entry for column in dynamics.columns for entry in column.values()}
        self.is_noise = np.array([e in noise for e in self.expressions])
        self._calls = [n.value[0] for n in self._externals if isinstance(n.value[0], Call)]
        self.is_batched = all(call.routine.batched for call in self._calls)

    @functools.cached_property
    def arguments(self) -> list[int]:
        """The coordinates that the Python code is given and that move between transitions."""
        given = self.dynamics.moving.intersection(walk(self._externals))
        return [i for i, x in enumerate(self.coordinates) if x in given]

    @functools.cached_property
    def held(self) -> HeldNumbers:
        """The numbers in the functions, in the parameters, and in the expressions around them."""
        model = self.dynamics.model
        return held_numbers(
            [
                *model.parameters.values(),
                *dict.fromkeys(call.routine.function for call in self._calls),
                *(n.value for n in walk(self.expressions) if n.op == "const"),
                *(table.knots for table in model.vocabulary.tables.values()),
            ]
        )

    def label(self, row: int) -> str:
        """Return the name, for a message, of the Python code in one of the expressions."""
        code = next(n.value[0] for n in walk([self.expressions[row]]) if n in self._externals)
        if isinstance(code, Call):
            return f"{code.routine.label} in {code.place}"
        return f"the {code.fingerprint}"

    def reads_the_time(self, states: Array, mode: int) -> bool:
        """Return whether any of the Python functions makes use of the time in these states."""
        for node in self._externals:
            if isinstance(call := node.value[0], Call):
                arguments = self.evaluate([*node.args], states, mode)
                arguments = arguments[:, arguments[-1] >= 0]  # It is called only in its own modes.
                with warnings.catch_warnings(action="ignore"):
                    if arguments.size and call.routine.uses("t", arguments):
                        return True
        return False

    def lines_per_state(self, states: Array, mode: int) -> float:
        """Return about how many lines of Python it takes to evaluate one more state.

        This stands for the time that it takes, and unlike a clock it gives the same on every run.
        """
        once, twice = (
            _lines_run(functools.partial(self.evaluate, self.expressions, each, mode))
            for each in (states, np.tile(states, 2))
        )
        return max(twice - once, 0) / len(states.T)

    def __call__(self, states: Array, mode: int, budget: Budget) -> Array:
        """Return a row of values for each expression. Any that is not finite is given as NaN."""
        size = _STATES_AT_ONCE_IF_BATCHED if self.is_batched else _STATES_AT_ONCE
        values = np.empty((len(self.expressions), states.shape[1]))
        for start in range(0, states.shape[1], size):
            budget.check()
            group = slice(start, start + size)
            values[:, group] = self._where_defined(states[:, group], mode)
        return np.where(np.isfinite(values), values, np.nan)

    def evaluate(self, expressions: list[Expr], states: Array, mode: int) -> Array:
        """Evaluate any expressions of the model. All are NaN if the code refuses one of the states.

        The search also tries states that no path comes to, so errors and warnings are ignored.
        """
        parameters = self.dynamics.model.parameters
        given: dict[Expr, Array | float] = {name(key): value for key, value in parameters.items()}
        given |= {MODE: float(mode), **dict(zip(self.coordinates, states, strict=True))}
        # Any other name is the time at which one of the property's goals was met: not yet.
        given |= {n: np.inf for n in walk(expressions) if n.op == "name" and n not in given}
        values = np.full((len(expressions), states.shape[1]), np.nan)
        with contextlib.suppress(ModelError), warnings.catch_warnings(action="ignore"):
            for row, value in enumerate(evaluate(expressions, given)):
                values[row] = value
        return values

    def _where_defined(self, states: Array, mode: int) -> Array:
        """Evaluate a group of states, and bisect it if the code refuses some of them.

        A group whose first and last states are both refused is taken to be refused throughout.
        """
        values, count = self.evaluate(self.expressions, states, mode), states.shape[1]
        if count == 1 or not np.isnan(values).all():
            return values
        ends = (self.evaluate(self.expressions, states[:, [end]], mode) for end in (0, -1))
        if all(np.isnan(end).all() for end in ends):
            return values
        return np.hstack([self._where_defined(half, mode) for half in np.array_split(states, 2, 1)])


def _lines_run(work: Callable[[], object]) -> int:
    """Do the work, and return the number of lines of Python that it ran."""
    lines, earlier = 0, sys.gettrace()

    def count(_frame: object, event: str, _argument: object) -> Any:
        nonlocal lines
        lines += event == "line"
        return count

    sys.settrace(count)
    try:
        work()
    finally:
        sys.settrace(earlier)
    return lines
