"""The built-in smoothers."""

from mlmc_plugins.builtin.smoothers.cubic import Cubic
from mlmc_plugins.builtin.smoothers.indicator import Indicator
from mlmc_plugins.builtin.smoothers.linear import Linear
from mlmc_plugins.builtin.smoothers.quintic import Quintic
from mlmc_plugins.plugins.hookspecs import hookimpl
from mlmc_plugins.protocols import Smoother


@hookimpl
def mlmc_smoothers() -> dict[str, Smoother]:
    return {"cubic": Cubic(), "linear": Linear(), "quintic": Quintic(), "none": Indicator()}
