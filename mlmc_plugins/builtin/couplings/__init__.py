"""The built-in couplings."""

from mlmc_plugins.builtin.couplings.antithetic import Antithetic
from mlmc_plugins.builtin.couplings.brownian import Brownian
from mlmc_plugins.builtin.couplings.independent import Independent
from mlmc_plugins.plugins.hookspecs import hookimpl
from mlmc_plugins.protocols import Coupling


@hookimpl
def mlmc_couplings() -> dict[str, Coupling]:
    return {"brownian": Brownian(), "antithetic": Antithetic(), "independent": Independent()}
