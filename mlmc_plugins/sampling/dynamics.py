"""A model's equations, merged over its modes and compiled on demand."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    names,
    node,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array, Symbols
from mlmc_plugins.sampling.undefined import strictly

# No model can use a name that starts with @.
MODE, DT = name("@mode"), name("@dt")
Formula = Callable[[Symbols], NDArray[np.object_]]
Column = Mapping[Expr, Expr]
"""A direction in the state space: the rate of each variable that moves."""


def symbols(label: str, count: int) -> list[Expr]:
    return [name(f"@{label}{i}") for i in range(count)]


class Dynamics:
    """The drift and diffusion as expressions of the state, the mode's number and time."""

    def __init__(self, model: Model, calculus: str = "ito") -> None:
        self.model = model
        self.x = [name(v) for v in model.variables]
        self.dW = symbols("dW", len(model.noises))
        self._mode_tests = {
            node("mode", value=mode): apply("eq", MODE, i) for i, mode in enumerate(model.modes)
        }
        modes = list(model.modes.values())
        self.ito_drift: Column = {
            name(v): self._merge([mode.drift.get(v, ZERO) for mode in modes])
            for v in model.variables
            if any(mode.drift.get(v, ZERO) is not ZERO for mode in modes)
        }
        columns: dict[str, dict[Expr, Expr]] = {noise: {} for noise in model.noises}
        for v, noise in dict.fromkeys(key for mode in modes for key in mode.diffusion):
            entry = self._merge([mode.diffusion.get((v, noise), ZERO) for mode in modes])
            if entry is not ZERO:
                columns[noise][name(v)] = entry
        self.columns: list[Column] = list(columns.values())
        """The diffusion, as one direction for each Wiener process."""
        self.noisy = {x for column in self.columns for x in column}
        self.moving = {TIME, *self.ito_drift, *self.noisy}
        """What can change between transitions."""
        self.gave_matrix = False
        self._calculus = calculus
        self._formulas: dict[Formula, Kernel] = {}

    def resolve(self, expression: Expr) -> Expr:
        """An expression of the model's, with its tests of the mode made numeric."""
        return substitute([expression], self._mode_tests)[0]

    def value(self, expression: Expr) -> Expr:
        """Like ``resolve``, for an expression whose NaNs must reach its result."""
        return strictly([self.resolve(expression)])[0]

    def within(self, modes: Iterable[str]) -> Expr:
        """The condition of being in one of these modes."""
        wanted = dict.fromkeys(modes)
        if len(wanted) == len(self.model.modes):
            return ONE
        return fold("or", (self.resolve(node("mode", value=mode)) for mode in wanted), ZERO)

    def rate_of_change(self, expression: Expr) -> Expr:
        """How fast an expression changes when the noise is ignored."""
        return derivative([expression], {**self.ito_drift, TIME: ONE})[0]

    def loadings(self, expression: Expr) -> dict[int, Expr]:
        """How much an expression moves with each Wiener process that moves it."""
        used = {name(n) for n in names([expression])}
        found = {
            k: derivative([expression], column)[0]
            for k, column in enumerate(self.columns)
            if not used.isdisjoint(column)
        }
        return {k: loading for k, loading in found.items() if loading is not ZERO}

    def shock(self, amounts: Mapping[int, Expr]) -> dict[Expr, Expr]:
        """The move of the state when each Wiener process moves by its amount."""
        move: dict[Expr, Expr] = {}
        for k, amount in amounts.items():
            for x, entry in self.columns[k].items():
                move[x] = move.get(x, ZERO) + entry * amount
        return move

    @functools.cached_property
    def noise_class(self) -> Literal["additive", "commutative", "general"]:
        """The narrowest class that the form of the diffusion proves it to be in."""
        used = [{name(n) for n in names(column.values())} for column in self.columns]
        if all(self.noisy.isdisjoint(inputs) for inputs in used):
            return "additive"
        for j, a in enumerate(self.columns):
            for k, b in enumerate(self.columns[:j]):
                if not (used[j].isdisjoint(b) and used[k].isdisjoint(a)):
                    return "general"
        return "commutative"

    def drift(self, x: Array, t: Array, mode: Array) -> Array:
        return self._drift_kernel(*_inputs(x, t, mode))

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array:
        self.gave_matrix = True
        flat = self._diffusion_kernel(*_inputs(x, t, mode))
        return flat.reshape(len(self.x), len(self.dW), len(mode))

    def formula(self, formula: Formula) -> Kernel:
        """A stepper's formula as a kernel of x, mode, t, dt and dW."""
        if formula not in self._formulas:
            blocks = [self.x, [MODE], [TIME], [DT], self.dW]
            self._formulas[formula] = Kernel(self.expand(formula), blocks, self.model.parameters)
        return self._formulas[formula]

    def expand(self, formula: Formula) -> list[Expr]:
        record = Symbols(
            x=_objects(self.x),
            t=TIME,
            dt=DT,
            dW=_objects(self.dW),
            drift=_objects(self._drift),
            diffusion=_objects(self._matrix).reshape(len(self.x), len(self.dW)),
            along=self._along,
        )
        return _expressions(formula(record))

    def _along(
        self, values: NDArray[np.object_], direction: NDArray[np.object_]
    ) -> NDArray[np.object_]:
        rates = dict(zip(self.x, _expressions(direction), strict=True))
        return _objects(derivative(_expressions(values), rates)).reshape(np.shape(values))

    @functools.cached_property
    def _drift(self) -> list[Expr]:
        terms = {x: [self.ito_drift.get(x, ZERO)] for x in self.x}
        if self._calculus == "stratonovich":
            for column in self.columns:
                for x, slope in zip(column, derivative([*column.values()], column), strict=True):
                    terms[x].append(-0.5 * slope)
        return [total(terms[x]) for x in self.x]

    @property
    def _matrix(self) -> list[Expr]:
        return [column.get(x, ZERO) for x in self.x for column in self.columns]

    @functools.cached_property
    def _drift_kernel(self) -> Kernel:
        return Kernel(self._drift, [self.x, [TIME], [MODE]], self.model.parameters)

    @functools.cached_property
    def _diffusion_kernel(self) -> Kernel:
        return Kernel(self._matrix, [self.x, [TIME], [MODE]], self.model.parameters)

    def _merge(self, by_mode: Sequence[Expr]) -> Expr:
        *others, merged = (self._without_division(self.value(e), depth=20) for e in by_mode)
        for i, expression in enumerate(others):
            merged = self._either(apply("eq", MODE, i), expression, merged, depth=20)
        return merged

    def _fixed(self, *expressions: Expr) -> bool:
        return names(expressions) <= self.model.parameters.keys()

    def _without_division(self, e: Expr, depth: int) -> Expr:
        """Multiply by reciprocals instead, but not under a comparison, which rounding could tip."""
        if e.op not in ("add", "sub", "mul", "div", "neg") or depth == 0 or len(walk([e])) > 200:
            return e
        if self._fixed(e):
            return e
        args = [self._without_division(a, depth - 1) for a in e.args]
        if e.op == "div" and self._fixed(args[1]):
            return args[0] * (1 / args[1])
        return apply(e.op, *args)

    def _either(self, test: Expr, a: Expr, b: Expr, depth: int) -> Expr:
        """``a if test else b``, with what the two have in common computed once."""
        alike = a.op == b.op and a.op in ("add", "sub", "mul", "div", "neg", "exp", "sqrt", "sin")
        if a is b or not alike or depth == 0 or len(walk([a])) > 200 or self._fixed(a, b):
            return select(test, a, b)
        pairs = zip(a.args, b.args, strict=True)
        return apply(a.op, *(self._either(test, p, q, depth - 1) for p, q in pairs))


def _inputs(x: Array, t: Array | float, mode: Array) -> tuple[Array, Array, Array]:
    times = np.ascontiguousarray(np.broadcast_to(t, mode.shape), dtype=np.float64)
    return np.ascontiguousarray(x, dtype=np.float64), times, mode


def _objects(expressions: Sequence[Expr]) -> NDArray[np.object_]:
    return np.array(expressions, dtype=object)


def _expressions(values: NDArray[np.object_]) -> list[Expr]:
    return [v if isinstance(v, Expr) else const(v) for v in np.ravel(values)]
