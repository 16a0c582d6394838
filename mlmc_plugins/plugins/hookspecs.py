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
"""This is both the name of the pluggy project and the group of the entry points."""

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class Refused:
    """A hook may offer this under a name that users will look for, to say why it is not
    available."""

    reason: str


@hookspec
def mlmc_steppers() -> Mapping[str, Stepper | Refused]:
    """Offer schemes that advance the continuous state, for ``--stepper``."""


@hookspec
def mlmc_couplings() -> Mapping[str, Coupling | Refused]:
    """Offer ways to share noise between fine and coarse paths, for ``--coupling``."""


@hookspec
def mlmc_functionals() -> Mapping[str, Functional | Refused]:
    """Offer functions of a path, for use in properties."""


@hookspec
def mlmc_smoothers() -> Mapping[str, Smoother | Refused]:
    """Offer smooth stand-ins for the indicator function, for ``--smoother``."""
