"""Statistical model checking of stochastic hybrid systems by multilevel Monte Carlo.

The names below, ``mlmc_plugins.plots`` and ``mlmc_plugins.testing`` are public. All else is not.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mlmc_plugins.version import __version__

if TYPE_CHECKING:
    from mlmc_plugins.api.cdf import cdf
    from mlmc_plugins.api.check import check
    from mlmc_plugins.api.diagnose import diagnose
    from mlmc_plugins.api.simulate import simulate
    from mlmc_plugins.builtin.steppers.adaptor.wrapper import sdeint_stepper
    from mlmc_plugins.errors import ComponentError, Error, SimulationError, UsageError
    from mlmc_plugins.plugins.hookspecs import hookimpl
    from mlmc_plugins.protocols import Coupling, Functional, Smoother, Stepper
    from mlmc_plugins.records import (
        Coupled,
        Instant,
        LinearPart,
        Noise,
        Segment,
        Source,
        Step,
        Symbols,
    )
    from mlmc_plugins.results.diagnosis import Diagnosis
    from mlmc_plugins.results.distribution import Distribution
    from mlmc_plugins.results.json_output import load_results
    from mlmc_plugins.results.result import Result
    from mlmc_plugins.results.simulation import Simulation
    from mlmc_plugins.results.studies import Sensitivity, Solution, Sweep
    from mlmc_plugins.studies.sensitivity import sensitivity
    from mlmc_plugins.studies.solve import solve
    from mlmc_plugins.studies.sweep import sweep

__all__ = [
    "ComponentError",
    "Coupled",
    "Coupling",
    "Diagnosis",
    "Distribution",
    "Error",
    "Functional",
    "Instant",
    "LinearPart",
    "Noise",
    "Result",
    "Segment",
    "Sensitivity",
    "Simulation",
    "SimulationError",
    "Smoother",
    "Solution",
    "Source",
    "Step",
    "Stepper",
    "Sweep",
    "Symbols",
    "UsageError",
    "__version__",
    "cdf",
    "check",
    "diagnose",
    "hookimpl",
    "load_results",
    "sdeint_stepper",
    "sensitivity",
    "simulate",
    "solve",
    "sweep",
]

# Each name is imported at first use, so that `mlmc --help` and plugins do not wait for LLVM.
_HOMES = {
    "api.cdf": ["cdf"],
    "api.check": ["check"],
    "api.diagnose": ["diagnose"],
    "studies.sensitivity": ["sensitivity"],
    "api.simulate": ["simulate"],
    "studies.solve": ["solve"],
    "studies.sweep": ["sweep"],
    "builtin.steppers.adaptor.wrapper": ["sdeint_stepper"],
    "errors": ["ComponentError", "Error", "SimulationError", "UsageError"],
    "plugins.hookspecs": ["hookimpl"],
    "protocols": ["Coupling", "Functional", "Smoother", "Stepper"],
    "records": [
        "Coupled",
        "Instant",
        "LinearPart",
        "Noise",
        "Segment",
        "Source",
        "Step",
        "Symbols",
    ],
    "results.diagnosis": ["Diagnosis"],
    "results.distribution": ["Distribution"],
    "results.json_output": ["load_results"],
    "results.result": ["Result"],
    "results.simulation": ["Simulation"],
    "results.studies": ["Sensitivity", "Solution", "Sweep"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
