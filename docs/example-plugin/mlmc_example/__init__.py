"""An example plugin. These hooks offer its components, and give them their names."""

from mlmc_example.drawdown import Drawdown
from mlmc_example.mirror import Mirror
from mlmc_example.sine import Sine
from mlmc_example.trapezoid import Trapezoid
from mlmc_plugins import hookimpl


@hookimpl
def mlmc_functionals():
    return {"drawdown": Drawdown(), "relative_drawdown": Drawdown(relative=True)}


@hookimpl
def mlmc_steppers():
    return {"trapezoid": Trapezoid()}


@hookimpl
def mlmc_couplings():
    return {"mirror": Mirror()}


@hookimpl
def mlmc_smoothers():
    return {"sine": Sine()}
