"""How large a rare value may be, as far as the form shows, so that a search looks for it."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    name,
    substitute,
    walk,
)
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.equations.start import at_their_means, typical_value
from mlmc_plugins.monitors.quantity import Quantity

_MOST_TRIED = 64
"""Trying each takes time, and so many are alike."""


def largest_jump(model: Model, quantity: Quantity) -> float:
    """What one comparison, kink or coin adds to the value, as ``1e4 * (x > 4)`` does.

    It is tried in the start state, in the payoff, the start values, each reset and each drift.
    """
    if quantity.binary:
        return 0.0
    dynamics = dynamics_of(model)
    return _largest(dynamics, _changes(dynamics, quantity))


def largest_reset(model: Model, quantity: Quantity) -> float:
    """What one transition's reset adds to the value, in the start state."""
    dynamics, value = dynamics_of(model), _value(quantity)
    resets = ({name(v): new for v, new in t.reset.items()} for t in model.transitions)
    changes = (dynamics.resolve(substitute([value], reset)[0] - value) for reset in resets)
    return _largest(dynamics, changes)


def _largest(dynamics: Dynamics, changes: Iterator[Expr]) -> float:
    with np.errstate(all="ignore"):
        tried = at_their_means([*itertools.islice(changes, _MOST_TRIED)])
        jumps = [abs(typical_value(dynamics, change)) for change in tried]
    return max(filter(math.isfinite, jumps), default=0.0)


def _value(quantity: Quantity) -> Expr:
    """The payoff of a path that stays in one state."""
    (payoff,) = substitute(
        quantity.payoffs[:1],
        dict.fromkeys(quantity.payoffs[1:][-1:] if quantity.is_conditional else (), ONE),
    )
    calls = {
        c.node: c.expression
        * (c.horizon if c.is_followed and c.functional.declared("linear") else 1)
        for c in quantity.calls
    }
    return substitute([payoff], calls)[0]


def _changes(dynamics: Dynamics, quantity: Quantity) -> Iterator[Expr]:
    model, span, value = dynamics.model, quantity.breakpoints[-1], _value(quantity)
    for n in walk([value]):
        if sides := _sides(n, with_kinks=True):
            yield dynamics.resolve(
                substitute([value], {n: sides[0]})[0] - substitute([value], {n: sides[1]})[0]
            )
    used = set(walk([value]))
    drifts = (
        {v: name(v) + span * f for v, f in mode.drift.items()} for mode in model.modes.values()
    )
    for values in (model.initial, *(t.reset for t in model.transitions), *drifts):
        for variable, new in values.items():
            for n in walk([new]) if name(variable) in used else ():
                if sides := _sides(n, with_kinks=False):
                    high, low = (
                        substitute([value], {name(variable): substitute([new], {n: s})[0]})[0]
                        for s in sides
                    )
                    yield dynamics.resolve(high - low)


def _sides(n: Expr, with_kinks: bool) -> tuple[Expr, ...]:
    if n.op in COMPARISONS or (n.op == "draw" and n.value[0] == "bernoulli"):
        return ONE, ZERO
    return n.args if with_kinks and n.op in ("min", "max") else ()
