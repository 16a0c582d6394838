"""Measuring how near a path has come to each route."""

from collections.abc import Callable, Sequence

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name, select
from hybrid_models.model import Model
from mlmc_plugins.monitors.quantity import NEVER
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.path import Path


class LeastDistances:
    """This keeps the least distance so far to each route that can be measured along a path."""

    def __init__(self, path: Path, routes: Sequence[Route]) -> None:
        self._path = path
        self._routes = [route for route in routes if not route.is_of_the_outcome]
        self.outputs = [path.program.variable("least distance") for _ in self._routes]

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys(self.outputs, NEVER))

    def observe(self) -> None:
        """Measure the routes that depend on the state alone."""
        self._measure(lambda route: not route.at_draws, list)

    def observe_draws(self, transition: int | None, draws: Draws) -> None:
        """Measure the routes that depend on the draws just made by a transition, or by the
        start."""
        self._measure(lambda r: r.at_draws and r.transition == transition, draws.substituted)

    def _measure(
        self, is_due: Callable[[Route], bool], filled: Callable[[Sequence[Expr]], list[Expr]]
    ) -> None:
        """``filled`` puts the values that were drawn in place of the draws in some expressions."""
        both = zip(self.outputs, self._routes, strict=True)
        due = {least: self._path.dynamics.value(r.distance) for least, r in both if is_due(r)}
        now = zip(due, filled([*due.values()]), strict=True)
        self._path.program.assign({least: select(d < least, d, least) for least, d in now})


def distances_of(
    routes: Sequence[Route], model: Model, outcome: dict[Expr, Array], measured: Array
) -> Array:
    """Return the least distances, with a row for each route and a column for each path.

    ``outcome`` has the functionals' values and the monitors' hits, and ``measured`` has the outputs
    of ``LeastDistances``.
    """
    given: dict[Expr, Array | float] = {name(k): v for k, v in model.parameters.items()}
    found, rows = np.empty((len(routes), measured.shape[1])), iter(measured)
    for i, route in enumerate(routes):
        if route.is_of_the_outcome:
            found[i] = evaluate([route.distance], given | outcome)[0]
        else:
            found[i] = next(rows)
    return np.where(np.isnan(found), np.inf, found)
