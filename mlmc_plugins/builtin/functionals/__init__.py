"""The built-in functionals."""

from mlmc_plugins.builtin.functionals.at_hit import AtHit
from mlmc_plugins.builtin.functionals.at_maximum import AtMaximum
from mlmc_plugins.builtin.functionals.average import Average
from mlmc_plugins.builtin.functionals.count import Count
from mlmc_plugins.builtin.functionals.exit_time import ExitTime
from mlmc_plugins.builtin.functionals.final import Final
from mlmc_plugins.builtin.functionals.hitting_time import HittingTime
from mlmc_plugins.builtin.functionals.integral import Integral
from mlmc_plugins.builtin.functionals.long_run import LongRun, LongRunRate
from mlmc_plugins.builtin.functionals.longest import Longest
from mlmc_plugins.builtin.functionals.maximum import Maximum
from mlmc_plugins.builtin.functionals.minimum import Minimum
from mlmc_plugins.plugins.hookspecs import hookimpl
from mlmc_plugins.protocols import Functional


@hookimpl
def mlmc_functionals() -> dict[str, Functional]:
    return {
        "final": Final(),
        "maximum": Maximum(),
        "minimum": Minimum(),
        "integral": Integral(),
        "exit_time": ExitTime(),
        "hitting_time": HittingTime(),
        "at_hit": AtHit(),
        "at_maximum": AtMaximum(),
        "longest": Longest(),
        "average": Average(),
        "count": Count(),
        "long_run": LongRun(),
        "long_run_rate": LongRunRate(),
    }
