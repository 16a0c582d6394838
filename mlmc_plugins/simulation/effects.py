"""What a transition does when it fires, as expressions of the state just before."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    CONDITIONS,
    ONE,
    Expr,
    Substitution,
    apply,
    const,
    name,
    select,
    substitute,
    walk,
)
from hybrid_models.expressions.rounding import (
    DOUBTFUL_RANGE,
    carried,
    is_switch,
    with_ties,
    without_residue,
)
from hybrid_models.model import Transition
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.lost_terms import has_lost_a_summand, lost_term_in
from mlmc_plugins.simulation.path import Path

_LARGEST_SAFE_CONSTANT = 1e200
"""Adding a smaller constant to a finite number never makes it overflow."""


class Effect(NamedTuple):
    """A transition's changes. The draws in them have not been made yet."""

    variables: Sequence[Expr]
    """The variables that it sets, with their carried errors. A certain mode is among them."""
    values: Sequence[Expr]
    checked: Sequence[Expr]
    """Those of the model's new values whose form does not show them to be defined and finite."""
    modes: Sequence[Expr]
    """The numbers of the modes that it chooses from, if it has a choice."""
    chances: Sequence[Expr]

    @property
    def is_simple(self) -> bool:
        """Whether it draws nothing, and nothing can go wrong in it."""
        return not (self.checked or self.chances)

    @property
    def draws(self) -> int:
        """The number of random numbers that it needs."""
        return count_draws(self.checked) + (len(self.chances) > 1)


def effect_of(dynamics: Dynamics, transition: Transition, readings: Mapping[Expr, Expr]) -> Effect:
    """Prepare a transition's effect. ``readings`` are those of ``readings_of_guard``."""
    as_the_guard = Substitution(readings)

    def value(expression: Expr) -> Expr:
        return dynamics.value_at_event(as_the_guard(expression))

    resets = {name(v): value(e) for v, e in transition.reset.items()}
    changes = with_errors(dynamics, resets)
    checked = [changes[x] for x in resets if not _stays_finite(dynamics, changes[x])]
    modes = [const(list(dynamics.model.modes).index(mode)) for mode in transition.targets]
    chances = [*map(value, transition.targets.values())]
    if chances == [ONE]:
        changes[MODE], modes, chances = modes[0], [], []
    return Effect([*changes], [*changes.values()], checked, modes, chances)


def with_errors(dynamics: Dynamics, values: Mapping[Expr, Expr]) -> dict[Expr, Expr]:
    """Return the changes that give variables these values, and their carried errors."""
    precision, changes = dynamics.precision, {}
    for x, value in values.items():
        changes[x] = without_residue(value, precision.error(value))
        if x in precision.carriers:
            is_zero = apply("eq", changes[x], 0)
            changes[carried(x)] = select(is_zero, 0, precision.carried_after_reset(value))
        if x in precision.sums:
            changes[lost_term_in(x)] = has_lost_a_summand(dynamics, value)
    return changes


def count_draws(values: Iterable[Expr]) -> int:
    """Return the number of random numbers that the values need. Some draws are made of several."""
    several = {"gamma": 2, "beta": 4}
    return sum(several.get(n.value[0], 1) for n in walk(values) if n.op == "draw")


def _stays_finite(dynamics: Dynamics, value: Expr) -> bool:
    """Return whether a value is sure to be finite in a finite state, as ``n - 1`` is."""
    is_finite: dict[Expr, bool] = {}
    for n in walk([value]):
        args = [is_finite[a] for a in n.args]
        if n.op in ("draw", "table", "external"):
            return False
        if n.op == "const":
            is_finite[n] = abs(n.value) < _LARGEST_SAFE_CONSTANT
        elif n.op == "name":
            is_finite[n] = not dynamics.is_fixed(n)  # A parameter may be infinite.
        elif n.op in ("add", "sub"):
            is_finite[n] = all(args) and any(a.op == "const" or a.op in CONDITIONS for a in n.args)
        elif n.op in ("min", "max", "neg", "abs", "floor", "select"):
            is_finite[n] = all(args)
        else:
            is_finite[n] = n.op in CONDITIONS
    return is_finite[value]


def switches_of_guard(dynamics: Dynamics, transition: Transition) -> list[Expr]:
    """Return the moving switches that both the guard and the transition's effects read."""
    if transition.when is None:
        return []
    read_by_effects = set(walk([*transition.reset.values(), *transition.targets.values()]))
    shared = (n for n in walk([transition.when]) if n in read_by_effects)
    return [n for n in shared if is_switch(n) and dynamics.moves(n)]


def readings_of_guard(path: Path, transition: Transition) -> dict[Expr, Expr]:
    """Write the statements that find the value of each of the ``switches_of_guard``.

    ``floor(x) < k`` fires as x comes down to k, where ``floor(x)`` is still k. The effects must
    then read it as it is a moment later, which is the way in which the guard holds.
    """
    dynamics, let, readings = path.dynamics, path.program.let, {}
    for n in switches_of_guard(dynamics, transition):
        assert transition.when is not None
        fails = ~dynamics.value_at_event(transition.when)
        readings[n] = dynamics.value_at_event(n)
        for side in (-1, 1):
            beside = let(_read_beside(dynamics, n, side))
            (guard,) = substitute([transition.when], {n: beside})
            holds = dynamics.value_at_event(guard)
            readings[n] = let(select(fails & holds, beside, readings[n]))
    return readings


def _read_beside(dynamics: Dynamics, switch: Expr, side: int) -> Expr:
    """Return a switch's value if the path, which is on its edge, were just beside that."""

    def shift(n: Expr) -> Expr:
        return side * (DOUBTFUL_RANGE * dynamics.tolerance_at_event(n) + sys.float_info.min)

    return dynamics.with_mode_numbers(with_ties([switch], shift)[0])
