"""How much one discrete change can add to a value, judged from the model's expressions alone.

A change that is far larger than the samples' spread is a sign of a rare large value.
"""

import functools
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
"""At most this many changes are evaluated. Each takes time, and in a large model most are alike."""


@functools.lru_cache(maxsize=8)
def largest_jump(model: Model, quantity: Quantity) -> float:
    """Return the most that one comparison, kink or coin adds to the value, as in ``1e4 * (x > 4)``.

    Those in the payoff, the start values, the resets and the drifts are tried, in the start state.
    """
    if quantity.binary:
        return 0.0
    dynamics = dynamics_of(model)
    return _largest(dynamics, _changes(dynamics, quantity))


def largest_reset(model: Model, quantity: Quantity) -> float:
    """Return the most that one transition's reset adds to the value, in the start state."""
    dynamics, value = dynamics_of(model), _value(model, quantity)
    resets = ({name(v): new for v, new in t.reset.items()} for t in model.transitions)
    changes = (dynamics.resolve(substitute([value], reset)[0] - value) for reset in resets)
    return _largest(dynamics, changes)


def _largest(dynamics: Dynamics, changes: Iterator[Expr]) -> float:
    with np.errstate(all="ignore"):
        tried = at_their_means([*itertools.islice(changes, _MOST_TRIED)])
        jumps = [abs(typical_value(dynamics, change)) for change in tried]
    return max(filter(math.isfinite, jumps), default=0.0)


def _value(model: Model, quantity: Quantity) -> Expr:
    """Return the payoff of a path that stays in one state, and that meets any condition."""
    payoff = quantity.payoffs[0]
    if quantity.is_conditional and len(quantity.payoffs) > 1:
        (payoff,) = substitute([payoff], {quantity.payoffs[-1]: ONE})
    calls = {}
    for call in quantity.calls:
        accumulates = call.is_followed and call.functional.declared("linear")
        length = call.horizon - call.start if accumulates and call.until is None else 1
        calls[call.node] = call.expression * length
    present = {delay.of(key): name(key) for delay in model.delays for key in delay.sources}
    return substitute(substitute([payoff], calls), present)[0]


def _changes(dynamics: Dynamics, quantity: Quantity) -> Iterator[Expr]:
    """Yield the difference in the value between the two sides of each comparison, kink and coin."""
    model, horizon = dynamics.model, quantity.breakpoints[-1]
    value = _value(model, quantity)
    for high, low in _both_sides(value, with_kinks=True):
        yield dynamics.resolve(high - low)
    used = set(walk([value]))
    drifted = (
        {v: name(v) + horizon * f for v, f in mode.drift.items()} for mode in model.modes.values()
    )
    for assignments in (model.initial, *(t.reset for t in model.transitions), *drifted):
        for variable, new in assignments.items():
            if name(variable) in used:
                for sides in _both_sides(new, with_kinks=False):
                    high, low = (substitute([value], {name(variable): side})[0] for side in sides)
                    yield dynamics.resolve(high - low)


def _both_sides(root: Expr, with_kinks: bool) -> Iterator[tuple[Expr, Expr]]:
    """For each node with two outcomes, yield the root with the one outcome and with the other."""
    for n in walk([root]):
        if n.op in COMPARISONS or (n.op == "draw" and n.value[0] == "bernoulli"):
            first, second = ONE, ZERO
        elif with_kinks and n.op in ("min", "max"):
            first, second = n.args[:2]
        else:
            continue
        yield substitute([root], {n: first})[0], substitute([root], {n: second})[0]
