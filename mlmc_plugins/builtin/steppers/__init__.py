"""The built-in steppers.

Each one's ``step_cost`` is a rough count of the evaluations of the model in a step. ``auto`` uses
only their order.
"""

from mlmc_plugins.builtin.steppers.adaptor.library import BY_FUNCTION_NAME
from mlmc_plugins.builtin.steppers.euler import Euler
from mlmc_plugins.builtin.steppers.exponential import Exponential
from mlmc_plugins.builtin.steppers.milstein import Milstein
from mlmc_plugins.builtin.steppers.rk4 import RungeKutta
from mlmc_plugins.builtin.steppers.rosenbrock import Rosenbrock
from mlmc_plugins.builtin.steppers.tamed import Tamed
from mlmc_plugins.plugins.hookspecs import Refused, hookimpl
from mlmc_plugins.protocols import Stepper


@hookimpl
def mlmc_steppers() -> dict[str, Stepper | Refused]:
    return {
        "euler": Euler(),
        "exponential": Exponential(),
        "milstein": Milstein(),
        "rk4": RungeKutta(),
        "rosenbrock": Rosenbrock(),
        "tamed": Tamed(),
        **{f"sdeint.{name}": stepper for name, stepper in BY_FUNCTION_NAME.items()},
        **{name: BY_FUNCTION_NAME[name] for name in ("itoint", "stratint", "stratKP2iS")},
    }
