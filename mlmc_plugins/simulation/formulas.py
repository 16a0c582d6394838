"""Runs a stepper's formula on symbols, so that the end of a step can be compiled.

A formula is NumPy code over a ``Symbols`` record. Here its arrays hold expressions instead of
numbers, so its arithmetic builds new expressions.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    const,
    name,
    select,
    substitute,
    total,
)
from mlmc_plugins.equations.dynamics import MODE, Dynamics, slopes
from mlmc_plugins.equations.elimination import solve
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.increments import antisymmetric, pairs_of
from mlmc_plugins.records import Array, Equations, Expressions, Formula, LinearPart, Step, Symbols
from mlmc_plugins.simulation.linear_part import LinearSolution, without_jumps
from mlmc_plugins.simulation.noise_zeros import near_noise_zeros

DT = name("@dt")
"""This stands for the length of the step in an expanded formula."""


class StepSymbols:
    """The symbols for what a step is given: its length, its noise and the model's coefficients."""

    def __init__(self, dynamics: Dynamics, stepper: Selected) -> None:
        self._dynamics, self._stepper = dynamics, stepper
        needs, m = stepper.declared("needs"), len(dynamics.columns)
        self.uses_area = "area" in needs and dynamics.noise_class == "general"
        self.uses_time_integral = "time_integral" in needs
        self.uses_linear_part = "linear_part" in needs
        self.dW = _symbols("dW", m)
        self.areas = _symbols("area", len(pairs_of(m)) if self.uses_area else 0)
        self.time_integrals = _symbols("time integral", m if self.uses_time_integral else 0)
        self.inputs = [
            dynamics.x,
            [MODE],
            [TIME],
            [DT],
            self.dW,
            self.areas,
            self.time_integrals,
        ]
        """All the symbols, in the order in which a kernel or a Python stepper gets their values."""

    def step_of(self, rows: Array, equations: Equations) -> Step:
        """Make a ``Step`` from a row for each of the ``inputs``, of numbers or of symbols."""
        ends = itertools.accumulate(map(len, self.inputs), initial=0)
        x, (mode,), (t,), (dt,), dW, areas, integrals = (
            rows[a:b] for a, b in itertools.pairwise(ends)
        )
        area = antisymmetric(areas, len(dW)).view(type(rows)) if self.uses_area else None
        time_integral = integrals if self.uses_time_integral else None
        return Step(x, t, dt, dW, area, mode, equations, time_integral)

    def expand(self, formula: Formula, drift: Sequence[Expr]) -> list[Expr]:
        """Return the formula's result for each variable, using this drift."""
        x, m = self._dynamics.x, len(self.dW)

        def with_calls(values: Expressions) -> list[Expr]:
            return [*map(self._dynamics.with_drift_calls, _expressions(values))]

        def by_variable(values: Expressions) -> dict[Expr, Expr]:
            return dict(zip(x, _expressions(values), strict=True))

        def along(values: Expressions, direction: Expressions) -> Expressions:
            return _like(values, derivative(_expressions(values), by_variable(direction)))

        def at(values: Expressions, state: Expressions, t: Any) -> Expressions:
            place = by_variable(state) | {TIME: _expressions(t)[0]}
            return _like(values, substitute(with_calls(values), place))

        def where(condition: Any, a: Expressions, b: Expressions) -> Expressions:
            pairs = zip(_expressions(a), _expressions(b), strict=True)
            return _like(a, [select(_expressions(condition)[0], *pair) for pair in pairs])

        def near_roots(move: Expressions) -> Expressions:
            moves = near_noise_zeros(self._dynamics, by_variable(move), self.dW, self.areas, DT)
            return _objects([*moves.values()])

        record = Symbols(
            x=_objects(x),
            t=TIME,
            dt=DT,
            dW=_objects(self.dW),
            drift=_objects(drift),
            diffusion=self._diffusion_matrix().view(_Sparse),
            along=along,
            area=antisymmetric(_objects(self.areas), m) if self.uses_area else None,
            time_integral=_objects(self.time_integrals) if self.uses_time_integral else None,
            noise=self._dynamics.noise_class,
            jacobian=lambda: _objects(self.jacobian).reshape(len(x), len(x)),
            in_time=lambda values: _like(values, derivative(_expressions(values), {TIME: ONE})),
            at=at,
            solve=_solve,
            where=where,
            near_roots=near_roots,
            linear_part=self._linear_part(drift) if self.uses_linear_part else None,
        )
        return with_calls(formula(record))

    def _linear_part(self, drift: Sequence[Expr]) -> LinearPart:
        x, solution = self._dynamics.x, LinearSolution(self._dynamics, drift, DT, self.dW)

        def by_variable(values: Expressions) -> dict[Expr, Expr]:
            return dict(zip(x, _expressions(values), strict=True))

        def solve(diffusion: Expressions) -> Expressions:
            rows = dict(zip(x, map(_sparse, diffusion), strict=True))
            return _objects(solution.end(rows))

        def at(values: Expressions, state: Expressions, t: Any) -> Expressions:
            place = by_variable(state) | {TIME: _expressions(t)[0]}
            return _like(values, without_jumps(_expressions(values), place))

        return LinearPart(
            remainder=_objects([solution.terms.remainder[v] for v in x]),
            solve=solve,
            ramp=lambda change: _objects(solution.ramp(by_variable(change))),
            at=at,
        )

    @functools.cached_property
    def drift(self) -> list[Expr]:
        """The drift in the calculus that the stepper declares."""
        return self._dynamics.drift_in(self._stepper.declared("calculus"))

    @property
    def diffusion(self) -> list[Expr]:
        """The entries of the diffusion matrix, row by row."""
        return [*self._diffusion_matrix().flat]

    def _diffusion_matrix(self) -> Expressions:
        matrix = np.full((len(self._dynamics.x), len(self.dW)), ZERO, object)
        for i, x in enumerate(self._dynamics.x):
            for k, entry in self._dynamics.rows.get(x, {}).items():
                matrix[i, k] = entry
        return matrix

    @property
    def jacobian(self) -> list[Expr]:
        """The entries of the drift's Jacobian, row by row."""
        x = self._dynamics.x
        entries = slopes(dict(zip(x, self.drift, strict=True)), set(x))
        return [entries.get((a, b), ZERO) for a in x for b in x]


class _Sparse(np.ndarray[Any, np.dtype[np.object_]]):
    """A matrix of expressions, whose product with a vector spends no time on its zeros."""

    def __matmul__(self, other: Any) -> Any:
        matrix = self.view(np.ndarray)
        if self.ndim != 2 or np.shape(other) != self.shape[1:]:
            return matrix @ other
        places = (np.flatnonzero(row != ZERO) for row in matrix)
        return _objects([total(row[k] * other[k]) for row, k in zip(matrix, places, strict=True)])


def formula_of(stepper: Selected) -> Formula | None:
    """Return the formula of a stepper whose ``step`` only returns ``step.compiled(formula)``."""
    sealed: Any = _Sealed()
    try:
        is_passed_on = stepper.component.step(Step(*[sealed] * 8)) is sealed
    except Exception:  # It needs real data. If it is faulty, its first real step will say so.
        return None
    return sealed.formulas[0] if is_passed_on and len(sealed.formulas) == 1 else None


class _Sealed:
    """This stands for a step's data and its result. Any other use of it raises an exception."""

    def __init__(self) -> None:
        self.formulas: list[Formula] = []

    def apply(self, formula: Formula, step: Step) -> Any:
        self.formulas.append(formula)
        return self

    def __bool__(self) -> bool:
        raise TypeError


def _solve(matrix: Expressions, vector: Expressions) -> Expressions:
    return _objects(solve([*map(_sparse, matrix)], [_expressions(vector)])[0])


def _sparse(row: Expressions) -> dict[int, Expr]:
    return {j: a for j, a in enumerate(_expressions(row)) if a is not ZERO}


def _objects(expressions: Sequence[Expr]) -> Expressions:
    return np.fromiter(expressions, object, len(expressions))


def _like(values: Expressions, expressions: Sequence[Expr]) -> Expressions:
    return _objects(expressions).reshape(np.shape(values))


def _expressions(values: Any) -> list[Expr]:
    return [v if isinstance(v, Expr) else const(v) for v in np.ravel(values)]


def _symbols(label: str, count: int) -> list[Expr]:
    return [name(f"@{label}{i}") for i in range(count)]
