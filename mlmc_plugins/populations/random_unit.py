"""A rare event that any one of many independent units can cause, as an event of a single unit.

If unit i causes it with the chance p_i, its chance is 1 - Π (1 - p_i). By Bonferroni's inequalities
that lies between S - S² / 2 and S, where S = Σ p_i. And S is n times the chance that a unit chosen
at random from the n causes it. So splitting need follow only one unit, whose constants are drawn
at the start of the path and serve as features. The cost then hardly depends on n.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

from hybrid_models.expressions.expr import Expr, apply, const
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.paths.program import Observer, PathProgram
from mlmc_plugins.populations import shares
from mlmc_plugins.populations.kinds import kinds_of
from mlmc_plugins.populations.units import units_of
from mlmc_plugins.randomness.keys import Purpose

_FEWEST_UNITS = 4
"""Fewer units are split whole. Following one of two or three would save little, and would add the
error S² / 2 of two units that both cause the event."""
_MOST_CONSTANTS = 8
"""Each constant in which the units differ is a feature, which the pilot must search."""
_CHOICE_OF_A_UNIT = 1
"""The serial number of this draw among a path's START keys. The model's start values have 0."""


@dataclass(frozen=True)
class RandomUnit(Observer):
    """Gives each path the constants of a unit that is chosen at random."""

    constants: tuple[Expr, ...]
    """The parameters in which the units differ."""
    values: tuple[tuple[float, ...], ...]
    """Their values for each unit."""

    def parameters_of_a_path(self) -> tuple[Expr, ...]:
        return self.constants

    def starting(self, path_program: PathProgram) -> None:
        if not self.constants:
            return
        program, key = path_program.program, path_program.path.key
        table = program.constant_table([const(value) for own in self.values for value in own])
        unit = apply(
            "floor", len(self.values) * key.child(Purpose.START, _CHOICE_OF_A_UNIT).uniform()
        )
        row = program.let(apply("min", unit, len(self.values) - 1) * len(self.constants))
        program.assign({x: program.read(table, row + i) for i, x in enumerate(self.constants)})


class OneUnit(NamedTuple):
    """The question whether a single unit meets its share of the goal."""

    model: Model
    quantity: Quantity
    choice: RandomUnit


# Every sampler of a question asks for this, and they must get the same model in order to share its
# compiled programs. A question and its variant fit in the cache, and more would only hold memory.
@functools.lru_cache(maxsize=2)
def one_unit_of(model: Model, quantity: Quantity) -> OneUnit | None:
    """Return None unless the property has just one goal, which any of some like units can meet."""
    if (
        len(model.modes) > 1
        or len(model.all_variables) < _FEWEST_UNITS
        or len(quantity.monitors) != 1
    ):
        return None
    (monitor,) = quantity.monitors
    if quantity.calls or quantity.sojourns or quantity.is_open_ended or monitor.inner:
        return None
    dynamics = dynamics_of(model)
    try:
        goals = shares.split(dynamics, units_of(dynamics), quantity).goals.get(0, {})
    except shares.Inseparable:
        return None
    if len(goals) < _FEWEST_UNITS:
        return None
    kind, *others = kinds_of(dynamics, [*goals], [goals])
    if others or len(kind.constants) > _MOST_CONSTANTS:
        return None
    return OneUnit(
        replace(kind.model, parameters={**model.parameters, **kind.model.parameters}),
        replace(quantity, monitors=(replace(monitor, goal=kind.shares[0]),)),
        RandomUnit(tuple(kind.constants), tuple(map(tuple, kind.values.tolist()))),
    )
