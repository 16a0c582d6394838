"""Detects terms that are too small to show beside the others, as 1e-8 is beside 1e9.

Two sides that have lost such a term may tie where the model means them to differ. The term may be
part of the sides themselves, or of a value that one of their variables was given earlier. It may
also be a drift or a noise that does not outgrow the rounding error by the horizon.
"""

from collections.abc import Iterator, Sequence

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.distributions import drawn_nodes
from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    total,
    walk,
)
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE, gap_of, is_switch
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.precision import HORIZON

_ERRORS_IN_A_PULSE = 400.0
"""A pulse must be this many times as long as its edges' error for its area to be good to 1%."""


def lost_term_in(variable: Expr) -> Expr:
    """Return the name of the path's record of whether the variable's value has lost a term."""
    return name(f"@lost term in {variable.value}")


def has_lost_a_term(
    dynamics: Dynamics, expression: Expr, *, is_gap: bool = False, moves_on: Expr = ZERO
) -> Expr:
    """Return the condition that the expression has lost a summand, a drift or a noise.

    Under the condition ``moves_on``, a lost noise counts only if the drift is lost too. A gap is
    only asked about where it is 0, so if it has just two terms they are alike in size, and neither
    is lost.
    """
    found = has_lost_a_summand(dynamics, expression, fewest_terms=3 if is_gap else 2)
    doubtful = DOUBTFUL_RANGE * dynamics.precision.error(expression)
    variance, rate = dynamics.variance_rate(expression), dynamics.rate_of_change(expression)
    is_slow = abs(rate) * HORIZON < doubtful
    found |= (variance > 0) & (variance * HORIZON < doubtful * doubtful) & (is_slow | ~moves_on)
    if not dynamics.moves(rate):  # Any other rate may be small only now, as it is at a turn.
        found |= is_slow & (abs(rate) > dynamics.precision.error(rate)) & ~(variance > 0)
    else:
        found |= is_slow & ~(variance > 0) & _has_come_to_rest(dynamics, expression)
    return found


def _has_come_to_rest(dynamics: Dynamics, expression: Expr) -> Expr:
    """Return the condition that one of its variables is within rounding of a stable equilibrium.

    The true variable never arrives there, and rounding has lost the side that it stays on.
    """
    found = ZERO
    for x in walk([expression]):
        if (slope := dynamics.jacobian.get((x, x))) is not None:
            speed, doubtful = abs(dynamics.drift[x]), DOUBTFUL_RANGE * dynamics.precision.error(x)
            found |= ((speed > 0) | _has_only_drifted(dynamics, x)) & (speed < -slope * doubtful)
    return found


def _has_only_drifted(dynamics: Dynamics, x: Expr) -> Expr:
    """Return the condition that the variable has left its start, and only by its present equation.

    If it is then exactly on an equilibrium, it was put there by rounding, and not by a reset, a
    wall or a switch.
    """
    model = dynamics.model
    is_reset = any(x.value in transition.reset for transition in model.transitions)
    nodes = walk([dynamics.drift[x]])
    is_autonomous = dynamics.is_fixed(*(n for n in nodes if n.op == "name" and n is not x))
    if is_reset or x in dynamics.walls or not is_autonomous or any(map(is_switch, nodes)):
        return ZERO
    start = model.initial[x.value]
    return ONE if drawn_nodes([start]) else apply("ne", x, dynamics.value_at_event(start))


def has_lost_a_summand(dynamics: Dynamics, expression: Expr, fewest_terms: int = 2) -> Expr:
    """Return the condition that a term of its sum is lost, or was when its variables were set.

    Terms that move are left out, because one that has decayed away is no sign of a fault.
    """
    error, nodes = dynamics.precision.error, walk([expression])
    if error(expression) is ZERO:
        return ZERO
    found = fold("or", (lost_term_in(x) for x in nodes if x in dynamics.precision.sums), ZERO)
    terms = [*_terms(expression)]
    for term in (term for term in terms if len(terms) >= fewest_terms and not dynamics.moves(term)):
        found |= (abs(term) > error(term)) & (abs(term) < DOUBTFUL_RANGE * error(expression))
    return found


def has_a_blurred_edge(dynamics: Dynamics, roots: Sequence[Expr]) -> Expr:
    """Return the condition that a time such as ``start + width`` hardly resolves its width.

    Each edge of a pulse is placed only to within its rounding error, which changes the pulse's
    area.
    """
    error, found = dynamics.precision.error, ZERO
    for switch in (n for n in walk(roots) if n.op in COMPARISONS and TIME in walk([n])):
        gap = gap_of(switch)
        terms = [term for term in _terms(gap) if not dynamics.moves(term)]
        for term in terms if len(terms) > 1 else ():
            least_width = _ERRORS_IN_A_PULSE * total(RELATIVE_ERROR * abs(each) for each in terms)
            found |= (abs(term) > error(term)) & (abs(term) < least_width)
    return found


def _terms(expression: Expr) -> Iterator[Expr]:
    """Yield the distinct terms of a sum, without their signs."""
    waiting, seen = [expression], set()
    while waiting:
        if (n := waiting.pop()) not in seen:
            seen.add(n)
            if n.op in ("add", "sub", "neg"):
                waiting += n.args
            else:
                yield n
