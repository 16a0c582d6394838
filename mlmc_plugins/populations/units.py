"""Finds a model's units: the sets of variables that share no equation, noise or transition."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr, name, walk
from mlmc_plugins.equations.dynamics import Dynamics


@dataclass(eq=False)
class Unit:
    """A unit's variables, and the numbers of its Wiener processes and its transitions."""

    variables: list[Expr] = field(default_factory=list)
    processes: list[int] = field(default_factory=list)
    transitions: list[int] = field(default_factory=list)


def units_of(dynamics: Dynamics) -> list[Unit]:
    """Return the units in the model's order.

    They are the connected components of the graph that joins each equation, noise and transition to
    whatever it reads or changes. The mode is shared, so a model with several modes is one unit.
    """
    model, variables, sets = dynamics.model, set(dynamics.x), _DisjointSets()

    seen: set[Expr] = set()
    owned: set[Expr] = set()
    """The nodes that read a variable or a draw. Each is joined to such arguments, and only once."""

    def join(owner: Hashable, expressions: Sequence[Expr]) -> None:
        for n in walk(expressions, known=seen):
            seen.add(n)
            if n in variables or n.op == "draw" or not owned.isdisjoint(n.args):
                owned.add(n)
                for a in owned.intersection(n.args):
                    sets.join(a, n)
        for root in owned.intersection(expressions):
            sets.join(owner, root)

    if len(model.modes) > 1:
        join("mode", dynamics.x)
    for x in dynamics.x:
        join(x, [model.initial[x.value], dynamics.drift.get(x, x), *dynamics.walls.get(x, ())])
    for k, column in enumerate(dynamics.columns):
        join(("process", k), [*column, *column.values()])
    for i, transition in enumerate(model.transitions):
        triggers = (e for e in (transition.when, transition.rate) if e is not None)
        resets = [*map(name, transition.reset), *transition.reset.values()]
        join(("transition", i), [*triggers, *resets, *transition.targets.values()])
        if len(model.modes) > 1:
            sets.join("mode", ("transition", i))

    units: dict[Hashable, Unit] = {}
    for x in dynamics.x:
        units.setdefault(sets.find(x), Unit()).variables.append(x)
    for k in range(len(dynamics.columns)):
        units.setdefault(sets.find(("process", k)), Unit()).processes.append(k)
    for i in range(len(model.transitions)):
        units.setdefault(sets.find(("transition", i)), Unit()).transitions.append(i)
    return [*units.values()]


class _DisjointSets:
    """A union–find structure. An item that has never been joined is a set by itself."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}

    def find(self, item: Hashable) -> Hashable:
        while (parent := self._parents.get(item, item)) != item:
            self._parents[item] = self._parents.get(parent, parent)  # It shortens later searches.
            item = parent
        return item

    def join(self, a: Hashable, b: Hashable) -> None:
        self._parents[self.find(b)] = self.find(a)
