"""Read [walls], the reflecting bounds of variables."""

import math
from collections.abc import Mapping

from hybrid_models.expressions.expr import const, names
from hybrid_models.expressions.scope import WALL
from hybrid_models.files.entries import check_keys, in_order, table
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import entries_of
from hybrid_models.messages import Place, quote, suggest
from hybrid_models.model import Walls

_NO_BOUND = {"low": const(-math.inf), "high": const(math.inf)}


def read_walls(given: Mapping[str, object], formulas: Formulas, place: Place) -> dict[str, Walls]:
    """Return the walls by variable. Each variable comes after those that its bounds use."""
    scope = formulas.scope
    found: dict[str, Walls] = {}
    places: dict[str, Place] = {}
    for entry in entries_of(given, scope, place):
        sides = table(entry.given, entry.place)
        check_keys(sides, _NO_BOUND, entry.place)
        if not sides:
            raise entry.place.error("give a bound: { low = 0 }, { high = 1 }, or both.")
        lows, highs = (
            formulas.values(sides[side], WALL, [*scope.modes], entry.place / side, entry.copies)
            if side in sides
            else [unbounded] * len(entry.names)
            for side, unbounded in _NO_BOUND.items()
        )
        for variable, low, high in zip(entry.names, lows, highs, strict=True):
            if variable not in scope.variables:
                advice = suggest(variable, scope.variables, "variables")
                raise entry.place.error(f"{quote(variable)} is not a variable. {advice}")
            if (room := scope.constant(high - low)) is not None and not room >= 0:
                raise entry.place.error(f"low is above high, by {-room:g}. Swap them.")
            found[variable], places[variable] = Walls(low, high), entry.place
    advice = "To keep two variables apart, make their difference a variable, with a wall at 0."
    order = in_order({variable: names(walls) for variable, walls in found.items()}, places, advice)
    return {variable: found[variable] for variable in order}
