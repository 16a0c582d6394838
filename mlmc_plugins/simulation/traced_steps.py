"""Compiles a stepper that is written for NumPy arrays, by running its ``step`` on symbols.

The stepper is given a batch of one path, whose arrays hold symbols and which stands for all paths.
What it computes from them is a formula like any that is passed to ``Step.compiled``.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import ZERO, Expr
from hybrid_models.functions.branches import Untraceable, interrupt, only_outcome
from hybrid_models.functions.rebinding import rebound
from hybrid_models.functions.symbols import Symbol, expression_of
from mlmc_plugins.plugins.tracing import OnRows, symbolic, trial_rows
from mlmc_plugins.records import Array, Expressions, Formula, Step, Symbols
from mlmc_plugins.simulation.formulas import DT, StepSymbols

_MOST_ENTRIES = 20_000
"""A trace is given up once it has asked for matrices with this many entries in all. Each takes
some tens of microseconds to trace, even if it is 0."""


def traced_step(component: Any, symbols: Symbols) -> Expressions:
    """Return the state after the component's step. This is a ``Formula``, given the component."""

    def batch(values: Expressions | None) -> Any:
        return None if values is None else _as_batch(values)

    t, dt, mode = symbolic([symbols.t, symbols.dt, ZERO])
    x, dW, area = batch(symbols.x), batch(symbols.dW), batch(symbols.area)
    step = Step(x, t, dt, dW, area, mode, _SymbolicEquations(symbols), batch(symbols.time_integral))
    return np.array(only_outcome(lambda: [*map(expression_of, _end(component, step))]), object)


def on_test_equations(component: Any, symbols: StepSymbols) -> tuple[OnRows, Array]:
    """Return the component's step as a function of rows, and rows on which to try it.

    The equations have the model's shape, but are smooth and mild. So a trace and a call that are
    the same arithmetic agree closely, whatever the model's parameters.
    """
    inputs = [symbol for part in symbols.inputs for symbol in part]
    rows, length = trial_rows(len(inputs)), inputs.index(DT)
    rows[length] = abs(rows[length]) / 8
    rows[length:, rows[length] == 0] = 0  # A step of no length has no noise.
    equations = _TestEquations(len(symbols.dW))
    return lambda given: _end(component, symbols.step_of(given, equations)), rows


def _end(component: Any, step: Step) -> Array:
    """Take the step, on symbols or on numbers."""
    end: Array = (_step_for_symbols(component) if step.x.dtype == object else component.step)(step)
    if not isinstance(end, np.ndarray) or end.shape != step.x.shape or end is step.x:
        raise Untraceable(f"step does not return a new array of shape {step.x.shape}")
    return end


def _step_for_symbols(component: Any) -> Callable[[Step], Any]:
    """Return the method ``step``, in which calls such as ``np.zeros`` give arrays for symbols.

    So they do in any function that the component holds. The component itself is left as it is.
    """
    own = getattr(component, "__dict__", {})
    if functions := {key: rebound(f) for key, f in own.items() if isinstance(f, FunctionType)}:
        component = object.__new__(type(component))
        vars(component).update(own | functions)
    return rebound(component.step)


class _SymbolicEquations:
    """The model's equations, for a ``Step`` whose arrays hold symbols."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._entries = symbols, 0

    def drift(self, x: Array, t: Array, mode: Array) -> Array:
        return self._at(self._symbols.drift, x, t)

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array:
        return self._matrix_at(self._symbols.diffusion, x, t)

    def jacobian(self, x: Array, t: Array, mode: Array) -> Array:
        return self._matrix_at(self._jacobian, x, t)

    def noise_term(self, x: Array, t: Array, mode: Array, dW: Array) -> Array:
        matrix = np.asarray(self._symbols.diffusion)
        rows, columns = self._noisy_entries
        products = self._at(matrix[rows, columns], x, t) * dW[columns]
        terms = _as_batch(np.full(len(matrix), ZERO))
        for row, product in zip(rows, products, strict=True):
            terms[row] += product
        return terms

    def apply(self, formula: Formula, step: Step) -> Array:
        own = self._symbols
        given = step.dt, step.dW, step.area, step.time_integral
        for values, expected in zip(
            given, (own.dt, own.dW, own.area, own.time_integral), strict=True
        ):
            if values is not None and [*_expressions(values)] != [
                *map(_expression, np.ravel(expected))
            ]:
                interrupt(Untraceable("it calls compiled on a step with another length or noise"))
        return self._at(np.asarray(formula(self._symbols)), step.x, step.t)

    @functools.cached_property
    def _noisy_entries(self) -> tuple[NDArray[np.intp], ...]:
        return np.nonzero(np.asarray(self._symbols.diffusion) != ZERO)

    @functools.cached_property
    def _jacobian(self) -> Expressions:
        return self._symbols.jacobian()

    def _matrix_at(self, matrix: Expressions, x: Array, t: Array) -> Array:
        self._entries += matrix.size
        if self._entries > _MOST_ENTRIES:
            interrupt(Untraceable("the matrices that it asks for are too large to trace"))
        return self._at(matrix, x, t)

    def _at(self, values: Expressions, x: Array, t: Array) -> Array:
        return _as_batch(self._symbols.at(values, _expressions(x), _expressions(t)))


@dataclasses.dataclass(frozen=True)
class _TestEquations:
    """Equations in which every coefficient varies, for numbers and for symbols alike."""

    processes: int

    def drift(self, x: Array, t: Array, mode: Array) -> Array:
        return np.sin(x + t) - x

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array:
        return self._matrix(np.cos(x - t), self.processes)

    def jacobian(self, x: Array, t: Array, mode: Array) -> Array:
        return self._matrix(np.cos(x + t) - 1, len(x))

    def noise_term(self, x: Array, t: Array, mode: Array, dW: Array) -> Array:
        return np.cos(x - t) * (dW.sum(axis=0) if len(dW) else 0.0)

    def apply(self, formula: Formula, step: Step) -> Array:
        return step.x + step.drift() * step.dt + step.noise_term()

    @staticmethod
    def _matrix(column: Array, width: int) -> Array:
        if len(column) * width > _MOST_ENTRIES:
            raise Untraceable("the matrices that it asks for are too large to trace")
        return column[:, None].repeat(width, axis=1)


def _as_batch(values: Expressions) -> Array:
    batch: Array = symbolic([*map(_expression, values.flat)]).reshape(*values.shape, 1)
    return batch


def _expression(value: object) -> Expr:
    return value if isinstance(value, Expr) else expression_of(value)


def _expressions(values: Iterable[Symbol] | Array | float) -> Expressions:
    found = [*map(expression_of, np.asarray(values, dtype=object).flat)]
    return np.fromiter(found, object, len(found))
