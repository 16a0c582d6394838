"""Finding out whether a stepper is just one formula, which can then share the scan's loop."""

from typing import Any

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Step
from mlmc_plugins.sampling.dynamics import Dynamics, Formula


class _Sealed:
    """Stands for the step's data and its result. Any use of it raises an exception."""

    def __init__(self) -> None:
        self.formulas: list[Formula] = []

    def formula(self, formula: Formula) -> Any:
        self.formulas.append(formula)
        return lambda *data: self

    def __bool__(self) -> bool:
        raise TypeError


def ends_of(stepper: Stepper, dynamics: Dynamics) -> list[Expr] | None:
    """The state after a step, if ``step`` only returns ``step.compiled(formula)``."""
    sealed: Any = _Sealed()
    try:
        if isinstance(stepper.step(Step(*[sealed] * 7)), _Sealed):
            (formula,) = sealed.formulas
            ends = dynamics.expand(formula)
            return ends if len(ends) == len(dynamics.x) else None
    except Exception:  # It needs real data. If it is faulty, its first real step will say so.
        return None
    return None
