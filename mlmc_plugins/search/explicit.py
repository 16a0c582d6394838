"""Paths whose leading random numbers are given by Python, so that a Markov chain can move them.

Each source of randomness has a block of columns in the path's row, for its first so many numbers.
Any later ones come from the path's key, which is the row's first entry.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from hybrid_models.expressions.expr import Expr, apply, select
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.search.probing import FIRST_FREE_SETTING, ProbingInputs
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.inputs import RandomInputs, Site
from mlmc_plugins.simulation.path import Path


@dataclass(frozen=True)
class Explicit:
    """This makes the inputs of a path that measures its distance to these routes."""

    routes: tuple[Route, ...]

    def __call__(self, path: Path) -> RandomInputs:
        return _ExplicitInputs(path, self.routes)


class _ExplicitInputs(ProbingInputs):
    """The free settings hold the first column of each source's block, and then the row's width."""

    def __init__(self, path: Path, routes: Sequence[Route]) -> None:
        super().__init__(path, routes)
        self._cells = path.program.variable("cells entered")

    def start_probing(self) -> None:
        self.path.program.assign({self.path.key.bits: self.given(0), self._cells: 0})

    def increments(self, dW: Sequence[Expr], start: Expr, end: Expr) -> None:
        root = self.path.program.let(apply("sqrt", end - start))
        for k, w in enumerate(dW):
            self.path.program.assign({w: root * self.number(k, self._cells, w / root)})
        self.path.program.assign({self._cells: self._cells + 1})

    def hazard(self, transition: Expr, firings: Expr, drawn: Expr) -> Expr:
        source = len(self.path.dynamics.columns) + transition
        return -apply("log", self.number(source, firings, apply("exp", -drawn)))

    def draws(self, key: Key, site: Site, firings: Expr, count: int) -> Draws:
        return _ExplicitDraws(self, key, site, firings)

    def number(self, source: Expr | int, place: Expr, otherwise: Expr) -> Expr:
        """Read a source's number at this place in its block, or ``otherwise`` beyond its end."""
        first, end = (self.setting(FIRST_FREE_SETTING + source + i) for i in (0, 1))
        is_given = self.path.program.let(first + place < end)
        given = self.given(select(is_given, first + place, 0))
        return self.path.program.let(select(is_given, given, otherwise))


class _ExplicitDraws(Draws):
    def __init__(self, inputs: _ExplicitInputs, key: Key, site: Site, firings: Expr) -> None:
        super().__init__(inputs.path.program, key)
        self._inputs = inputs
        self._site = site
        self._firings = firings

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        filled = super().fill(roots)
        self._inputs.distances.observe_draws(self._site.transitions[0], self)
        return filled

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        return self._picked(chances, self._given("choice", self._next_key().uniform()))

    def _uniform(self, key: Key) -> Expr:
        return self._given("uniform", super()._uniform(key))

    def _normal(self, key: Key) -> Expr:
        return self._given("normal", super()._normal(key))

    def _given(self, kind: Literal["normal", "uniform", "choice"], drawn: Expr) -> Expr:
        """List this draw among the sources, and return the number that Python gave for it.

        In rejection sampling a retry takes a fresh number, since the given one would fail again.
        """
        source = self._inputs.new_source(kind, self._site)
        given = self._inputs.number(source, self._firings, drawn)
        return select(self._is_a_retry, drawn, given)
