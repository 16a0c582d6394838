"""The one representation of a stochastic hybrid system, however it was written."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hybrid_models.expressions.expr import Expr, name
from hybrid_models.expressions.past import delayed_name, lag_name
from hybrid_models.expressions.vocabulary import Vocabulary

PROBABILITY_TOLERANCE = 1e-9
"""Probabilities may miss [0, 1], or a sum of 1, by this much, which allows for rounding."""
MODELS_KEPT = 8
"""A model that gains variables for a property is cached, so that a question which is asked again
gets the same object, and reuses what is known about it. This many cover the properties that a
script usually asks in turn. There is a limit because a sweep makes a new model at every point."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The Itô equation dX = drift dt + diffusion dW of one mode. Terms that are missing are
    zero."""

    drift: Mapping[str, Expr]
    """The coefficient of dt, for each variable."""
    diffusion: Mapping[tuple[str, str], Expr]
    """The noise coefficient, for each pair of a variable and a Wiener process."""


@dataclass(frozen=True, eq=False)
class Transition:
    """A forced transition, which has ``when``, or a spontaneous one, which has ``rate``."""

    label: str
    """The name by which messages call it, such as ``transition 2 (on -> off, when x <= 1)``."""
    sources: tuple[str, ...]
    when: Expr | None
    rate: Expr | None
    targets: Mapping[str, Expr]
    """The probability of each next mode. It is empty if the mode stays the same."""
    reset: Mapping[str, Expr]
    number: int = 0
    """Its position in the file, from 0. The copies that an index makes share one number."""
    name: str | None = None
    """The name that the user gave it, with its subscripts, as in ``failure[fan]``."""
    fault: str | None = None
    """If its guard shows that the model is faulty, this says how. Firing it ends the run."""
    is_helper: bool = False
    """A *helper transition* changes only hidden variables, so a user does not see it fire."""


class Walls(NamedTuple):
    """The reflecting bounds between which a variable is kept. A bound that is not given is
    infinite."""

    low: Expr
    high: Expr


class Dwell(NamedTuple):
    """A timer that runs while a noisy condition holds.

    Noise crosses a threshold infinitely often, so no transition could start and stop it. The path
    itself keeps ``variable`` at the time since which the condition has held, or at -1 if it does
    not. A reset of the variable to ``t`` starts the timer again.
    """

    variable: str
    condition: Expr
    length: float
    """The time after which it fires, which the steps must resolve."""


@dataclass(frozen=True)
class Delay:
    """The variables that are read at one lag. ``hybrid_models.delays`` explains its own ones."""

    lag: Expr
    sources: tuple[str, ...]

    def of(self, key: str) -> Expr:
        """Return the delayed copy of a variable, of a Wiener process or of a coefficient."""
        return name(delayed_name(key, self.lag))

    def slope(self, source: str) -> Expr:
        return self.of(f"slope of {source}")

    def bend(self, source: str) -> Expr:
        return self.of(f"bend of {source}")

    def coefficient(self, source: str, noise: str) -> Expr:
        return self.of(f"coefficient of {noise} in {source}")

    @property
    def next_record(self) -> Expr:
        return name(f"next record delayed by {lag_name(self.lag)}")

    @property
    def next_event(self) -> Expr:
        return name(f"next event delayed by {lag_name(self.lag)}")


class Maker(Protocol):
    """The recipe of a model, from which it can be made again with other parameter values."""

    @property
    def tables(self) -> Mapping[str, object]:
        """The tables as they were written, with the parameters that were set."""

    @property
    def has_functions(self) -> bool:
        """This is true if any part of the model is a Python function."""

    def with_parameters(self, parameters: Mapping[str, object]) -> "Model": ...


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A stochastic hybrid system. Get one from ``load``, ``build`` or ``from_sdeint``.

    ``name``, ``description``, ``variables``, ``parameters`` and ``properties`` are public, and so
    are the keys of ``modes``. ``variables`` has the names that [initial] declares, and no
    components. Expressions refer to parameters by name, never by value.
    """

    name: str
    all_variables: tuple[str, ...]
    """The whole state: ``variables``, and those to which components, timers and delays are
    lowered."""
    noises: tuple[str, ...]
    parameters: Mapping[str, float]
    initial: Mapping[str, Expr]
    initial_mode: str
    modes: Mapping[str, Mode]
    transitions: tuple[Transition, ...]
    walls: Mapping[str, Walls] = field(default_factory=dict)
    """The bounds of each variable that has any. A variable comes after those that its bounds
    use."""
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    description: str = ""
    properties: Mapping[str, str] = field(default_factory=dict)
    overrides: Mapping[str, float] = field(default_factory=dict)
    """The parameters that the user set on loading."""
    source: str | None = None
    """The argument with which ``load`` gives this model, or None if it was built in Python."""
    text: str | None = None
    """The text of the model file, if there is one."""
    warnings: tuple[str, ...] = ()
    maker: Maker | None = None
    delays: tuple[Delay, ...] = ()
    """There is one for each lag. Each has the transition of the same number."""
    dwells: tuple[Dwell, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of [initial], without those to which components and timers are lowered."""
        parts = self.vocabulary.components
        return tuple(key for key in self.all_variables if " " not in key and key not in parts)

    @property
    def components(self) -> dict[str, tuple[str, ...]]:
        """The modes of each single component, such as ``crew`` or ``unit[fan]``."""
        parts = self.vocabulary.components
        return {key: parts[key] for key in self.all_variables if key in parts}

    @property
    def expressions(self) -> list[Expr]:
        """Every expression in the model."""
        found = [*self.initial.values(), *self.vocabulary.definitions.values()]
        for mode in self.modes.values():
            found += [*mode.drift.values(), *mode.diffusion.values()]
        for transition in self.transitions:
            found += [each for each in (transition.when, transition.rate) if each is not None]
            found += [*transition.targets.values(), *transition.reset.values()]
        return found + [bound for walls in self.walls.values() for bound in walls]

    def __repr__(self) -> str:
        parts = f"{len(self.components)} components, " if self.components else ""
        # All the transitions to which one of the user's is lowered have its label.
        written = {each.label for each in self.transitions}
        return (
            f"<Model {self.name}: {len(self.variables)} variables, {parts}"
            f"{len(self.modes)} modes, {len(written)} transitions>"
        )
