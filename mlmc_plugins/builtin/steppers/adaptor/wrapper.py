"""Makes a stepper from any function with sdeint's calling convention."""

import functools
import inspect
from collections.abc import Set
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from mlmc_plugins.builtin.steppers.adaptor import calls
from mlmc_plugins.builtin.steppers.adaptor.calls import Integrals, Integrator
from mlmc_plugins.builtin.steppers.adaptor.library import BY_FUNCTION_NAME
from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.hookspecs import Refused
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, NoiseClass, Step

Calculus = Literal["ito", "stratonovich"]
_ROUNDING = 1e-9
"""Two results for one step may differ by this share of the state's size."""


def sdeint_stepper(
    function: Integrator,
    *,
    calculus: Calculus | None = None,
    noise: NoiseClass = "general",
    strong_order: float = 0.5,
    commutative_order: float | None = None,
    weak_order: float = 1.0,
    batched: bool = False,
) -> Stepper:
    """Return a stepper that calls ``function(f, G, y0, tspan, dW=…)`` for one step at a time.

    A function with a parameter ``I`` or ``J`` gets the Itô or Stratonovich iterated integrals too,
    and that implies its ``calculus``, which must otherwise be given. The other declarations are
    those of ``Stepper``. sdeint's own functions give the built-in steppers.

    The function is compiled if it can be traced. Otherwise it is called once for each path, which
    is slow. ``batched=True`` claims that it is an explicit Runge–Kutta scheme, using f only as f·h
    and G only as G·dW, so that one call can advance a whole batch. That claim is tested on some
    paths of every step.
    """
    if known := _known(function):
        if calculus not in (None, known.calculus):
            raise UsageError(f"{_name(function)} solves {known.calculus} equations, not {calculus}")
        return known
    integrals = _integrals(function)
    if integrals and batched:
        raise UsageError(f"{_name(function)} takes {integrals}, so it cannot be batched")
    if calculus is None and integrals is None:
        raise UsageError(
            f"say which equations {_name(function)} solves: calculus='ito' or 'stratonovich'"
        )
    calculus = calculus or ("ito" if integrals == "I" else "stratonovich")
    stepper = SdeintStyle(
        function, integrals, batched, calculus, noise, strong_order, commutative_order, weak_order
    )
    return cast(Stepper, stepper)  # Its declarations are read-only.


@dataclass(frozen=True)
class SdeintStyle:
    """A function with sdeint's calling convention."""

    function: Integrator
    integrals: Integrals | None
    batched: bool
    calculus: Calculus
    noise: NoiseClass
    strong_order: float
    commutative_order: float | None
    weak_order: float

    @property
    def needs(self) -> Set[str]:
        return frozenset({"area"} if self.integrals else ())

    def step(self, step: Step) -> Array:
        if calls.is_symbolic(step):
            return calls.per_path(self.function, step, self.integrals)
        if self.batched:
            after = calls.one_column(self.function, step)
        else:
            after = calls.per_path(self.function, step, self.integrals)
        self._verify(step, after)
        return after

    def _verify(self, step: Step, after: Array) -> None:
        """Repeat the longest step and the greatest move in calls of their own, and compare.

        They differ if the function draws noise of its own, or if it cannot be batched.
        """
        moves = np.abs(after - step.x).max(axis=0)
        chosen = sorted({int(step.dt.argmax()), int(moves.argmax())})
        again = calls.per_path(self.function, calls.paths(step, chosen), self.integrals)
        size = np.abs(step.x[:, chosen]) + moves[chosen]
        if not (np.abs(again - after[:, chosen]) > _ROUNDING * size).any():
            return
        cure = "drop batched=True" if self.batched else "it must take all its noise from dW, I or J"
        raise ValueError(f"{_name(self.function)} gave two results for the same step; {cure}")


def name_in_sdeint(function: object) -> str | None:
    """Return the function's name if it is one of sdeint's own integrators, and otherwise None."""
    name = getattr(function, "__name__", None)
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return name if package == "sdeint" and name in BY_FUNCTION_NAME else None


def _known(function: Integrator) -> Stepper | None:
    """Return the built-in stepper for one of sdeint's own integrators, and otherwise None."""
    name = name_in_sdeint(function.func if isinstance(function, functools.partial) else function)
    if name is None:
        return None
    found = BY_FUNCTION_NAME[name]
    if isinstance(found, Refused):
        raise UsageError(f"{name} is refused: {found.reason}")
    return found


def _integrals(function: Integrator) -> Integrals | None:
    """Return the keyword under which the function takes iterated integrals, if it does."""
    if not callable(function):
        raise UsageError(f"sdeint_stepper takes a function, not {function!r}")
    parameters = inspect.signature(function).parameters
    if "dW" not in parameters:
        raise UsageError(
            f"{_name(function)} has no parameter dW, so fine and coarse paths cannot share its "
            "noise; it must be callable as function(f, G, y0, tspan, dW=…)"
        )
    return "I" if "I" in parameters else "J" if "J" in parameters else None


def _name(function: Integrator) -> str:
    return getattr(function, "__name__", repr(function))
