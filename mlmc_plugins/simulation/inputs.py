"""The place where a path takes its random numbers, so that a search can change them.

An ordinary path takes every draw from its key. The searches for rare values subclass
``RandomInputs`` to shift those draws or to replace them, and the rest of the path's program stays
as it is.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from hybrid_models.expressions.expr import ZERO, Array, Expr
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.simulation.path import Path

INPUT_SETTINGS = Table("settings of the inputs")
"""Python gives a subclass these numbers for the whole batch."""
INPUT_ROWS = Table("inputs")
"""Python gives a subclass a row of this table for each path."""


class GivenInputs(NamedTuple):
    """The contents of ``INPUT_SETTINGS`` and ``INPUT_ROWS``."""

    settings: Array
    rows: Array


class RandomSource(NamedTuple):
    """One sequence of a path's random numbers."""

    kind: Literal["noise", "hazard", "normal", "uniform", "choice", "none"]
    """``noise`` is a Wiener process, and ``hazard`` a spontaneous transition's hazards. ``normal``
    and ``uniform`` are draws in a start value or a reset, named after the number that they are made
    from. ``choice`` chooses a mode. ``none`` holds the place of a forced transition, which has no
    hazard."""
    transition: int | None = None
    """The transition that uses a new number each time it fires. None for the noise and the
    start."""


class Site(NamedTuple):
    """A place in the program at which draws are made."""

    transitions: tuple[int | None, ...]
    """The transitions whose draws these are, which have one shape. None stands for the start."""
    rank: Expr = ZERO
    """The place among them of the one that is firing."""


class RandomInputs:
    """Supplies a path's random numbers unchanged. A subclass's methods write statements."""

    may_use_arrays = True
    """Whether a path may keep its state in arrays. One that is cloned must keep it in variables."""
    steers_hazards = False
    """Whether it may change the hazards, so that each transition needs one of its own."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.outputs: list[Expr] = []
        """A path reports these to Python when it ends, besides the property's values."""
        self.each_hazard: Callable[[], Iterable[tuple[Expr, Expr]]] = tuple
        """It yields each spontaneous transition's number, and a variable with what that has left to
        spend. The statements that are written for one may assign to the variable."""
        self.is_active = ZERO
        """A variable that is 0 for the paths whose numbers are left unchanged, if there are any."""
        self.gives_up = ZERO
        """The condition under which a path is ended early."""
        self.sources = [RandomSource("noise")] * len(path.dynamics.columns)
        """The noises come first, then a hazard for each transition, then the draws as they are
        met."""
        for number, transition in enumerate(path.dynamics.model.transitions):
            kind: Literal["hazard", "none"] = "none" if transition.rate is None else "hazard"
            self.sources.append(RandomSource(kind, number))

    def may_tabulate(self, transition: int) -> bool:
        """Return whether a transition may share its statements with others of its shape."""
        return self.may_use_arrays

    def new_source(self, kind: Literal["normal", "uniform", "choice"], site: Site) -> Expr:
        """List a draw among the sources of each of a site's transitions, and return its number."""
        self.sources += [RandomSource(kind, transition) for transition in site.transitions]
        return len(self.sources) - len(site.transitions) + site.rank

    def start(self) -> None:
        """This is called for a new path, before it has drawn anything."""

    def increments(self, dW: Sequence[Expr], start: Expr, end: Expr) -> None:
        """This is called on entering a grid cell. It may assign to ``dW`` and to the hazards."""

    def hazard(self, transition: Expr, firings: Expr, drawn: Expr) -> Expr:
        """Return the hazard that a transition must spend to fire again, after so many firings."""
        return drawn

    def draws(self, key: Key, site: Site, firings: Expr, count: int) -> Draws:
        """Return the maker of the ``count`` draws of a firing transition, or of the start."""
        return Draws(self.path.program, key)

    def observe(self) -> None:
        """This is called at the start, after each substep and after each transition."""

    def finish(self) -> None:
        """This is called when a path ends."""
