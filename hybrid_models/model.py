"""The one representation of a stochastic hybrid system, however it was written."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr


@dataclass(frozen=True, eq=False)
class Mode:
    """An Itô equation. Terms that are missing are zero."""

    drift: Mapping[str, Expr]
    """By variable."""
    diffusion: Mapping[tuple[str, str], Expr]
    """By variable and Wiener process."""


@dataclass(frozen=True, eq=False)
class Transition:
    """A forced transition, which has ``when``, or a spontaneous one, which has ``rate``."""

    label: str
    """How messages name it, such as ``transition 2 (on -> off, when theta <= lower)``."""
    sources: tuple[str, ...]
    when: Expr | None
    rate: Expr | None
    targets: Mapping[str, Expr]
    """The probability of each next mode. Empty if the mode stays."""
    reset: Mapping[str, Expr]


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A stochastic hybrid system. Get one from ``load``, ``build`` or ``from_sdeint``.

    ``name``, ``description``, ``variables``, ``parameters`` and ``properties`` are public, and so
    are the keys of ``modes``. Expressions refer to parameters by name, never by value.
    """

    name: str
    variables: tuple[str, ...]
    noises: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, Expr]
    initial_mode: str
    modes: Mapping[str, Mode]
    transitions: tuple[Transition, ...]
    description: str = ""
    properties: Mapping[str, str] = field(default_factory=dict)
    overrides: Mapping[str, float] = field(default_factory=dict)
    """The parameters that the user set on loading."""
    source: str | None = None
    """What to give ``load`` to get this model again; None if it was built in Python."""
    text: str | None = None
    """The model file, if there is one."""
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<Model {self.name}: {len(self.variables)} variables, {len(self.modes)} modes, "
            f"{len(self.transitions)} transitions>"
        )
