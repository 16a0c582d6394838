"""A stepper on a model: as a formula to compile if it is one, and otherwise called on batches."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hybrid_models.errors import ModelError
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
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.equations.dynamics import MODE, Dynamics, slopes
from mlmc_plugins.equations.elimination import solve
from mlmc_plugins.errors import Error
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.increments import antisymmetric, pairs_of
from mlmc_plugins.records import Array, Expressions, Formula, Step, Symbols
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import INSTABILITY, OVERSHOOT
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.substep import Substep

_DT = name("@dt")
_FAULT_WITHIN_A_STEP = (
    "The drift and the noise are finite there, so the fault arose within the step. If the drift "
    "grows faster than linearly, try the stepper tamed. If a coefficient is undefined or has an "
    "infinite slope close by, try the stepper euler"
)
_MOST_MATRIX_ENTRIES = 2**21
"""In the diffusion matrices of one call to a NumPy stepper: 16 MB."""


class Stepping:
    """It is also the ``Equations`` behind each ``Step``."""

    def __init__(self, dynamics: Dynamics, stepper: Selected) -> None:
        self._dynamics, self._stepper = dynamics, stepper
        needs, m = stepper.declared("needs"), len(dynamics.columns)
        self.uses_area = "area" in needs and dynamics.noise_class == "general"
        self.uses_time_integral = "time_integral" in needs
        self._dW = _symbols("dW", m)
        self._areas = _symbols("area", len(pairs_of(m)) if self.uses_area else 0)
        self._time_integrals = _symbols("time integral", m if self.uses_time_integral else 0)
        self._inputs = [
            dynamics.x,
            [MODE],
            [TIME],
            [_DT],
            self._dW,
            self._areas,
            self._time_integrals,
        ]
        self._kernels: dict[Formula, Kernel] = {}

    def take(self, path: Path, substep: Substep, crossing: CrossingRule) -> None:
        """Put the end of the present trial in ``substep.end``."""
        if not substep.end:
            return
        program, x = path.program, self._dynamics.x
        integrals = substep.time_integrals(not self.uses_area) if self.uses_time_integral else []
        areas = substep.levy_areas() if self.uses_area else []
        noise = [substep.dt, *substep.dW, *areas, *integrals]
        if (formula := self._as_formula(crossing.drift(self._drift))) is None:
            ends = program.call(self._serve, [*crossing.start_state(), MODE, TIME, *noise], len(x))
        else:
            stand_ins = [_DT, *self._dW, *self._areas, *self._time_integrals]
            ends = substitute(formula, dict(zip(stand_ins, noise, strict=True)))
        substep.set_end({v: end for v, end in zip(x, ends, strict=True) if v in substep.end})
        self._refuse_faults(path, substep)

    def plain_step(self, x: Array, mode: Array, t: Array, dt: Array, dW: Array) -> Array:
        """In numbers, with the iterated integrals at their means."""
        area = np.zeros((len(dW), *dW.shape)) if self.uses_area else None
        integral = dt * dW / 2 if self.uses_time_integral else None
        return self._step(Step(x.copy(), t, dt, dW, area, mode, self, integral))

    def _step(self, step: Step) -> Array:
        """Call the stepper, and blame it for an exception or a result of the wrong shape."""
        try:
            end = self._stepper.component.step(step)
        except (Error, ModelError):
            raise
        except Exception as error:
            raise self._stepper.blame(error) from error
        if not isinstance(end, np.ndarray) or end.shape != step.x.shape or end is step.x:
            got = "its own input" if end is step.x else getattr(end, "shape", type(end).__name__)
            raise self._stepper.blame(
                f"step must return a new array of shape {step.x.shape}, not {got}"
            )
        return end

    def _as_formula(self, drift: Sequence[Expr]) -> list[Expr] | None:
        """The state after a step, if ``step`` only returns ``step.compiled(formula)``."""
        if (formula := formula_of(self._stepper)) is None:
            return None
        try:
            ends = self._expand(formula, drift)
        except Exception:  # The formula is faulty, and its first real step will say so.
            return None
        return ends if len(ends) == len(self._dynamics.x) else None

    def drift(self, x: Array, t: Array, mode: Array) -> Array:
        return self._drift_kernel(x, _for_each(t, mode), mode)

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array:
        flat = self._diffusion_kernel(x, _for_each(t, mode), mode)
        return flat.reshape(len(x), len(self._dW), len(mode))

    def jacobian(self, x: Array, t: Array, mode: Array) -> Array:
        flat = self._jacobian_kernel(x, _for_each(t, mode), mode)
        return flat.reshape(len(x), len(x), len(mode))

    def apply(self, formula: Formula, step: Step) -> Array:
        if formula not in self._kernels:
            self._kernels[formula] = self._kernel(self._expand(formula, self._drift), self._inputs)
        nothing = np.zeros((0, len(step.dt)))
        areas = np.zeros((len(self._areas), len(step.dt)))
        if self.uses_area and step.area is not None:
            areas = step.area[np.triu_indices(len(step.dW), 1)]
        integrals = nothing if step.time_integral is None else step.time_integral
        return self._kernels[formula](
            step.x, step._mode, step.t, step.dt, step.dW, areas, integrals
        )

    def _serve(self, arguments: Array) -> Array:
        """Paths are taken a few at a time if their matrices would be large."""
        d, m = len(self._dynamics.x), len(self._dW)
        size = max(_MOST_MATRIX_ENTRIES // (d * max(m, 1)), 1)
        if arguments.shape[1] > size:
            parts = np.array_split(arguments, -(-arguments.shape[1] // size), axis=1)
            return np.hstack([self._serve(np.ascontiguousarray(part)) for part in parts])
        ends = itertools.accumulate(map(len, self._inputs), initial=0)
        x, (mode,), (t,), (dt,), dW, areas, integrals = (
            arguments[a:b] for a, b in itertools.pairwise(ends)
        )
        area = antisymmetric(areas, m) if self.uses_area else None
        time_integral = integrals if self.uses_time_integral else None
        return self._step(Step(x, t, dt, dW, area, mode, self, time_integral))

    def _refuse_faults(self, path: Path, substep: Substep) -> None:
        names, ends = [x.value for x in substep.end], [*substep.end.values()]
        with path.program.when(not_finite(ends)):
            row, value = ZERO, ZERO
            for i, end in reversed(list(enumerate(ends))):
                row, value = (
                    select(not_finite([end]), i, row),
                    select(not_finite([end]), end, value),
                )
            path.fail_with_cause(
                ONE,
                lambda state, row, value, dt: (
                    f"{names[int(row)]} becomes {value} in a step of {dt:.3g} from {state}"
                ),
                self._dynamics.coefficients,
                INSTABILITY,
                *(row, value, substep.dt),
                otherwise=_FAULT_WITHIN_A_STEP,
            )
        for x in substep.end if self._stepper.declared("positive_only") else ():
            fault = f"{self._stepper} is only for positive states, and {x.value} is not positive at"
            path.fail(x <= 0, f"{fault} {{}}. Choose another stepper".format, OVERSHOOT)

    def _expand(self, formula: Formula, drift: Sequence[Expr]) -> list[Expr]:
        x, m = self._dynamics.x, len(self._dW)

        def by_variable(values: Expressions) -> dict[Expr, Expr]:
            return dict(zip(x, _expressions(values), strict=True))

        def along(values: Expressions, direction: Expressions) -> Expressions:
            return _like(values, derivative(_expressions(values), by_variable(direction)))

        def at(values: Expressions, state: Expressions, t: Any) -> Expressions:
            place = by_variable(state) | {TIME: _expressions(t)[0]}
            return _like(values, substitute(_expressions(values), place))

        def where(condition: Any, a: Expressions, b: Expressions) -> Expressions:
            pairs = zip(_expressions(a), _expressions(b), strict=True)
            return _like(a, [select(_expressions(condition)[0], *pair) for pair in pairs])

        record = Symbols(
            x=_objects(x),
            t=TIME,
            dt=_DT,
            dW=_objects(self._dW),
            drift=_objects(drift),
            diffusion=_objects(self._matrix).reshape(len(x), m).view(_Sparse),
            along=along,
            area=antisymmetric(_objects(self._areas), m) if self.uses_area else None,
            time_integral=_objects(self._time_integrals) if self.uses_time_integral else None,
            noise=self._dynamics.noise_class,
            jacobian=lambda: _objects(self._jacobian).reshape(len(x), len(x)),
            in_time=lambda values: _like(values, derivative(_expressions(values), {TIME: ONE})),
            at=at,
            solve=_solve,
            where=where,
        )
        return _expressions(formula(record))

    @functools.cached_property
    def _drift(self) -> list[Expr]:
        return self._dynamics.drift_in(self._stepper.declared("calculus"))

    @property
    def _matrix(self) -> list[Expr]:
        rows, m = (self._dynamics.rows.get(x, {}) for x in self._dynamics.x), len(self._dW)
        return [row.get(k, ZERO) for row in rows for k in range(m)]

    @property
    def _jacobian(self) -> list[Expr]:
        x = self._dynamics.x
        entries = slopes(dict(zip(x, self._drift, strict=True)), set(x))
        return [entries.get((a, b), ZERO) for a in x for b in x]

    @functools.cached_property
    def _drift_kernel(self) -> Kernel:
        return self._kernel(self._drift)

    @functools.cached_property
    def _diffusion_kernel(self) -> Kernel:
        return self._kernel(self._matrix)

    @functools.cached_property
    def _jacobian_kernel(self) -> Kernel:
        return self._kernel(self._jacobian)

    def _kernel(self, outputs: Sequence[Expr], blocks: Sequence[Sequence[Expr]] = ()) -> Kernel:
        blocks = blocks or [self._dynamics.x, [TIME], [MODE]]
        return Kernel(outputs, blocks, self._dynamics.model.parameters)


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
    """Stands for a step's data and its result. Any other use of it raises an exception."""

    def __init__(self) -> None:
        self.formulas: list[Formula] = []

    def apply(self, formula: Formula, step: Step) -> Any:
        self.formulas.append(formula)
        return self

    def __bool__(self) -> bool:
        raise TypeError


def _solve(matrix: Expressions, vector: Expressions) -> Expressions:
    rows = [{j: a for j, a in enumerate(_expressions(row)) if a is not ZERO} for row in matrix]
    return _objects(solve(rows, [_expressions(vector)])[0])


def _for_each(t: Array | float, mode: Array) -> Array:
    return t if isinstance(t, np.ndarray) and t.shape == mode.shape else np.full(mode.shape, t)


def _symbols(label: str, count: int) -> list[Expr]:
    return [name(f"@{label}{i}") for i in range(count)]


def _objects(expressions: Sequence[Expr]) -> Expressions:
    return np.fromiter(expressions, object, len(expressions))


def _like(values: Expressions, expressions: Sequence[Expr]) -> Expressions:
    return _objects(expressions).reshape(np.shape(values))


def _expressions(values: Any) -> list[Expr]:
    return [v if isinstance(v, Expr) else const(v) for v in np.ravel(values)]
