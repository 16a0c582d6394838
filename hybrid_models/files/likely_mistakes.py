"""Warn about models that can be simulated, but are probably not what was meant."""

from collections.abc import Iterator, Sequence

from hybrid_models.expressions.expr import CONDITIONS, ZERO, Expr, walk
from hybrid_models.files.keys import base_of
from hybrid_models.files.lowering import Written
from hybrid_models.messages import Place, quote
from hybrid_models.model import Model

_FLAT = CONDITIONS | {"floor", "min", "max", "table"}
"""These operations can stay at one value while their arguments move."""


def likely_mistakes(model: Model, written: Sequence[Written], place: Place) -> Iterator[str]:
    diffuses_in: dict[str, set[str]] = {}
    for key, mode in model.modes.items():
        for variable in (v for v, _ in mode.diffusion if v not in model.walls):
            diffuses_in.setdefault(variable, set()).add(key)
    for transition in {t.number: t for t in written}.values():
        here, sources = transition.place, [modes.own for modes in transition.sources]
        for key, trigger in (
            (transition.trigger, transition.value),
            ("when", transition.condition),
        ):
            for variable in _tested_for_equality(trigger):
                if any(m in sources or None in sources for m in diffuses_in.get(variable, ())):
                    yield (
                        f"{here / key}: {quote(variable)} is tested for equality, but it diffuses "
                        "and is at that value for an instant at most. Use >= or <=."
                    )
        if not (transition.outcomes or transition.reset or transition.name):
            yield f"{here}: this transition changes nothing. Give it a 'to' or a 'reset'."
    yield from _modes_never_entered(model, written, place / "components")
    reached = _reachable(model)
    for key in model.modes:
        if key not in reached:
            yield (
                f"{place / 'modes' / key}: mode {quote(key)} cannot be reached from "
                f"{quote(model.initial_mode)}. Add a transition to it, or remove it."
            )


def _modes_never_entered(model: Model, written: Sequence[Written], place: Place) -> Iterator[str]:
    components = model.vocabulary.components
    moves = [move for each in written for to, _ in each.outcomes for move in to.components]
    moves += [(key, int(start.value)) for key, start in model.initial.items() if key in components]
    entered = {(base_of(key), number) for key, number in moves}
    for key in dict.fromkeys(map(base_of, components)):
        for mode in (m for k, m in enumerate(components[key]) if (key, k) not in entered):
            yield (
                f"{place}: no transition leads to {quote(f'{key}.{mode}')}. Add one, or remove "
                "that mode."
            )


def _tested_for_equality(trigger: Expr) -> list[str]:
    """List the names that move a side of an equality continuously."""
    order = walk([trigger])
    sides: set[Expr] = set()
    for n in reversed(order):
        if n.op == "eq" or (n in sides and n.op not in _FLAT):
            sides.update(n.args)
    return [n.value for n in order if n in sides and n.op == "name"]


def _reachable(model: Model) -> set[str]:
    """Return the modes to which some chain of transitions leads from the first."""
    successors: dict[str, list[list[str]]] = {key: [] for key in model.modes}
    reached = {model.initial_mode}
    for transition in model.transitions:
        targets = [key for key, p in transition.targets.items() if p is not ZERO]
        if len(transition.sources) == len(model.modes):
            reached.update(targets)
        else:
            for source in transition.sources:
                successors[source].append(targets)
    frontier = list(reached)
    while frontier:
        new = set().union(*successors[frontier.pop()]) - reached
        reached |= new
        frontier.extend(new)
    return reached
