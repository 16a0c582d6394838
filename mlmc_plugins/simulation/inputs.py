"""The place where a path takes its random numbers, so that a search can change them.

An ordinary path takes every draw from its key. The searches for rare values subclass
``RandomInputs`` to shift those draws or to replace them, and the rest of the path's program stays
as it is.
"""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from hybrid_models.expressions.expr import ZERO, Array, Expr
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.simulation.path import Path

INPUT_SETTINGS = Table("settings of the inputs")
INPUT_ROWS = Table("inputs")
"""What Python gives a subclass: numbers for the whole batch, and a row for each path."""


class GivenInputs(NamedTuple):
    """The contents of those two tables."""

    settings: Array
    rows: Array


class RandomSource(NamedTuple):
    """One stream of a path's random numbers."""

    kind: Literal["noise", "hazard", "normal", "uniform", "choice", "none"]
    """A Wiener process; a transition's hazards; a draw in a start value or a reset, by the law of
    the number that it is made from; a choice of mode; or the hazard of a transition with a
    guard."""
    transition: int | None = None
    """The transition that uses a new number each time it fires. None for the noise and the
    start."""


class RandomInputs:
    """Each method writes statements into the path's program. These ones change nothing."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.outputs: list[Expr] = []
        """What a path reports to Python when it ends, besides the property's values."""
        self.hazards: Mapping[int, Expr] = {}
        """The variable that holds what each spontaneous transition has left to spend."""
        self.gives_up = ZERO
        """The condition under which a path is ended early."""
        self.sources = [RandomSource("noise")] * len(path.dynamics.columns)
        """The noises, then a hazard for each transition, and then the draws as they are met."""
        for number, transition in enumerate(path.dynamics.model.transitions):
            kind: Literal["hazard", "none"] = "none" if transition.rate is None else "hazard"
            self.sources.append(RandomSource(kind, number))

    def start(self) -> None:
        """Called for a new path, before it has drawn anything."""

    def increments(self, dW: Sequence[Expr], start: Expr, end: Expr) -> None:
        """Called on entering a cell. It may assign to the hazards, and to ``dW``, the
        increments."""

    def hazard(self, transition: Expr, firings: Expr, drawn: Expr) -> Expr:
        """The hazard that a transition must spend, after so many firings, to fire again."""
        return drawn

    def draws(self, key: Key, transition: int | None, firings: Expr, count: int) -> Draws:
        """Makes the ``count`` draws of a transition that fires, or of the start if that is None."""
        return Draws(self.path.program, key)

    def observe(self) -> None:
        """Called in each new state: at the start, after each substep and after each transition."""

    def finish(self) -> None:
        """Called when a path ends."""
