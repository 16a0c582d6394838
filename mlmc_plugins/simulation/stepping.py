"""Applies a stepper to a model. A formula or a trace is compiled, and other code is called."""

import functools
from collections.abc import Sequence

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    select,
    substitute,
)
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.errors import Error
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.plugins.tracing import try_tracing
from mlmc_plugins.records import Array, Formula, Step
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.failure import INSTABILITY, OVERSHOOT
from mlmc_plugins.simulation.formulas import DT, StepSymbols, formula_of
from mlmc_plugins.simulation.path import Path, not_finite
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.traced_steps import on_test_equations, traced_step

_FAULT_WITHIN_A_STEP = (
    "The drift and the noise are finite there, so the fault arose within the step. If the drift "
    "grows faster than linearly, try the stepper tamed. If a coefficient is undefined or has an "
    "infinite slope close by, try the stepper euler"
)
_MOST_MATRIX_ENTRIES = 2**21
"""The diffusion matrices of one call to a NumPy stepper hold at most this many numbers, or 16
MB."""


class Stepping:
    """Takes the trials of a path. It is also the ``Equations`` behind each ``Step`` record."""

    def __init__(self, dynamics: Dynamics, stepper: Selected) -> None:
        self._dynamics, self._stepper = dynamics, stepper
        self._symbols = StepSymbols(dynamics, stepper)
        self.uses_area = self._symbols.uses_area
        self.uses_time_integral = self._symbols.uses_time_integral
        self._kernels: dict[Formula, Kernel] = {}

    def take(self, path: Path, substep: Substep, crossing: CrossingRule) -> None:
        """Put the end of the present trial in ``substep.end``."""
        if not substep.end:
            return
        program, x = path.program, self._dynamics.x
        integrals = substep.time_integrals(not self.uses_area) if self.uses_time_integral else []
        areas = substep.levy_areas() if self.uses_area else []
        noise = [substep.dt, *substep.dW, *areas, *integrals]
        if (formula := self._as_formula(crossing.drift(self._symbols.drift))) is None:
            ends = program.call(self._serve, [*crossing.start_state(), MODE, TIME, *noise], len(x))
        else:
            stand_ins = [DT, *self._symbols.dW, *self._symbols.areas, *self._symbols.time_integrals]
            ends = substitute(formula, dict(zip(stand_ins, noise, strict=True)))
        substep.set_end({v: end for v, end in zip(x, ends, strict=True) if v in substep.end})
        self._refuse_faults(path, substep)

    def plain_step(self, x: Array, mode: Array, t: Array, dt: Array, dW: Array) -> Array:
        """Take one step in numbers, with the iterated integrals at their means."""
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
        """Return the state after a step as expressions, or None if the stepper must be called."""
        if (formula := formula_of(self._stepper)) is None:
            component = self._stepper.component
            return try_tracing(
                self._stepper,
                lambda: self._symbols.expand(functools.partial(traced_step, component), drift),
                lambda: on_test_equations(component, self._symbols),
            )
        try:
            ends = self._symbols.expand(formula, drift)
        except Exception:  # The formula is faulty, and its first real step will say so.
            return None
        return ends if len(ends) == len(self._dynamics.x) else None

    def drift(self, x: Array, t: Array, mode: Array) -> Array:
        return self._drift_kernel(x, _for_each(t, mode), mode)

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array:
        flat = self._diffusion_kernel(x, _for_each(t, mode), mode)
        return flat.reshape(len(x), len(self._symbols.dW), len(mode))

    def jacobian(self, x: Array, t: Array, mode: Array) -> Array:
        flat = self._jacobian_kernel(x, _for_each(t, mode), mode)
        return flat.reshape(len(x), len(x), len(mode))

    def noise_term(self, x: Array, t: Array, mode: Array, dW: Array) -> Array:
        return self._noise_term_kernel(x, _for_each(t, mode), mode, dW)

    def apply(self, formula: Formula, step: Step) -> Array:
        """Evaluate a formula on a batch, for a stepper that is only partly a formula."""
        if formula not in self._kernels:
            self._kernels[formula] = self._kernel(
                self._symbols.expand(formula, self._symbols.drift), self._symbols.inputs
            )
        nothing = np.zeros((0, len(step.dt)))
        areas = np.zeros((len(self._symbols.areas), len(step.dt)))
        if self.uses_area and step.area is not None:
            areas = step.area[np.triu_indices(len(step.dW), 1)]
        integrals = nothing if step.time_integral is None else step.time_integral
        return self._kernels[formula](
            step.x, step._mode, step.t, step.dt, step.dW, areas, integrals
        )

    def _serve(self, arguments: Array) -> Array:
        """Call the stepper for the waiting paths, in parts if their matrices are large."""
        d, m = len(self._dynamics.x), len(self._symbols.dW)
        size = max(_MOST_MATRIX_ENTRIES // (d * max(m, 1)), 1)
        if arguments.shape[1] > size:
            parts = np.array_split(arguments, -(-arguments.shape[1] // size), axis=1)
            return np.hstack([self._serve(np.ascontiguousarray(part)) for part in parts])
        return self._step(self._symbols.step_of(arguments, self))

    def _refuse_faults(self, path: Path, substep: Substep) -> None:
        """End the run if the trial's end is not finite, or the stepper cannot take this state."""
        names, ends = [x.value for x in substep.end], [*substep.end.values()]
        with path.program.when(not_finite(ends)):
            row, value = ZERO, ZERO
            for i, end in reversed(list(enumerate(ends))):
                is_bad = not_finite([end])
                row, value = select(is_bad, i, row), select(is_bad, end, value)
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

    @functools.cached_property
    def _drift_kernel(self) -> Kernel:
        return self._kernel(self._symbols.drift)

    @functools.cached_property
    def _diffusion_kernel(self) -> Kernel:
        return self._kernel(self._symbols.diffusion)

    @functools.cached_property
    def _jacobian_kernel(self) -> Kernel:
        return self._kernel(self._symbols.jacobian)

    @functools.cached_property
    def _noise_term_kernel(self) -> Kernel:
        terms = self._symbols.expand(lambda s: s.diffusion @ s.dW, self._symbols.drift)
        return self._kernel(terms, [self._dynamics.x, [TIME], [MODE], self._symbols.dW])

    def _kernel(self, outputs: Sequence[Expr], blocks: Sequence[Sequence[Expr]] = ()) -> Kernel:
        blocks = blocks or [self._dynamics.x, [TIME], [MODE]]
        return Kernel(outputs, blocks, self._dynamics.model.parameters)


def _for_each(t: Array | float, mode: Array) -> Array:
    return t if isinstance(t, np.ndarray) and t.shape == mode.shape else np.full(mode.shape, t)
