"""The conditions of a model's forced transitions."""

import copy
import functools
from collections.abc import Mapping

from hybrid_models.expressions.expr import Expr, const
from mlmc_plugins.equations.alike_modes import FEWEST_ALIKE, Shapes, chosen_by_mode
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import Dynamics


class Guard(Condition):
    """The condition of one forced transition, or of many that differ only in their constants.

    No two of those leave the same mode, so the mode says which is meant.
    """

    def __init__(self, dynamics: Dynamics, conditions: Mapping[int, Expr], shapes: Shapes) -> None:
        """``conditions`` has the condition of each transition, by the transition's number."""
        transitions = dynamics.model.transitions
        self._sources = {i: transitions[i].sources for i in conditions}
        leaving = {mode: i for i, modes in self._sources.items() for mode in modes}
        numbers = {dynamics.mode_numbers[mode]: i for mode, i in leaving.items()}
        merged = shapes.merged({mode: conditions[i] for mode, i in numbers.items()})
        super().__init__(dynamics, merged, dynamics.within(leaving))
        self.transition = chosen_by_mode({mode: const(i) for mode, i in numbers.items()})
        """The number of the transition that it guards in the present mode."""
        first, *others = conditions
        self.label = transitions[first].label
        if others:
            self.label += f" or one of the {len(others)} like it"

    @functools.cached_property
    def by_transition(self) -> dict[int, Condition]:
        """The condition of each of its transitions alone. They all have its boundaries."""
        found: dict[int, Condition] = {}
        for i, modes in self._sources.items():
            found[i] = own = copy.copy(self)
            own.active = own.is_watched = self._dynamics.within(modes)
        return found


def guards_of(dynamics: Dynamics) -> list[Guard]:
    """Return the guards in the order of their first transitions."""
    transitions = dynamics.model.transitions
    # The terms of a sum are kept apart, so that it can be seen if one of them is lost to rounding.
    shapes = Shapes(lambda n: dynamics.is_fixed(n) and n.op not in ("add", "sub", "neg"))
    alike: dict[tuple[Expr, int], dict[int, Expr]] = {}
    ranks: dict[tuple[Expr, str], int] = {}
    for i, transition in enumerate(transitions):
        if transition.when is not None:
            shape = shapes(when := dynamics.with_mode_numbers(transition.when))
            # A second guard of this shape in the same mode goes into a second group, and so on.
            rank = 1 + max(ranks.get((shape, mode), 0) for mode in transition.sources)
            ranks |= {(shape, mode): rank for mode in transition.sources}
            alike.setdefault((shape, rank), {})[i] = when
    groups = []
    for group in alike.values():
        groups += (
            [group] if len(group) >= FEWEST_ALIKE else [dict([each]) for each in group.items()]
        )
    return [Guard(dynamics, group, shapes) for group in sorted(groups, key=min)]
