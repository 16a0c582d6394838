"""The hooks that a plugin may implement.

Each returns a mapping from names to component instances. A second name for the same instance is
an alias.
"""

# mypy: disable-error-code="empty-body"

from collections.abc import Mapping
from dataclasses import dataclass

import pluggy

from mlmc_plugins.protocols import Coupling, Functional, Smoother, Stepper

PROJECT = "mlmc_plugins"
"""Both the pluggy project's name and the entry-point group."""

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class Refused:
    """Stands in for a component that users will look for, to tell them why there is none."""

    reason: str


@hookspec
def mlmc_steppers() -> Mapping[str, Stepper | Refused]:
    """Schemes that advance the continuous state, for ``--stepper``."""


@hookspec
def mlmc_couplings() -> Mapping[str, Coupling | Refused]:
    """Ways to share noise between fine and coarse paths, for ``--coupling``."""


@hookspec
def mlmc_functionals() -> Mapping[str, Functional | Refused]:
    """Functions of a path, for use in properties."""


@hookspec
def mlmc_smoothers() -> Mapping[str, Smoother | Refused]:
    """Stand-ins for the indicator function, for ``--smoother``."""
