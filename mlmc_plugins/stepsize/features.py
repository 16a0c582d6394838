"""Whether something narrow could hide within a step: a pulse, a pole, or a quick oscillation.

Low polynomials have no narrow features. Every other function has a scale of its own, whatever the
model's units: 1 for the argument of a sine, and the distance from 0 for a divisor. Interval
arithmetic gives the range of each function's argument over the step, to compare with that scale.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    Substitution,
    apply,
    select,
    walk,
)
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import switch_of, to_knots
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.relevance import relevance

_PHASE, _RATIO = 2.0, 4.0
"""How far an exponent or an angle may move in a step of level 0, and the factor for a divisor."""
_LINKS = 3
"""The longest chain of drifts that is followed, as from time to a jerk's position."""
HIGH_POWER = 8
"""Above this, a power is as steep as an exponential."""


class Reach(NamedTuple):
    """Where the drift alone takes each variable within a step, and time."""

    ahead: Substitution
    ranges: Mapping[Expr, Range]
    later: Substitution
    """Where it gets as what drives it moves too, which shows what is slow to start."""

    def largest(self, expression: Expr) -> Expr:
        """Of its sizes now and at those two places. A NaN there is passed over."""
        most = abs(expression)
        for place in (self.ahead, self.later):
            if (there := place(expression)) is not expression:
                most = select(abs(there) > most, abs(there), most)
        return most


class Unresolved(NamedTuple):
    fails: Expr
    is_bounded: bool
    """Whether the function stays finite at its singular point, as a square root does."""
    is_noisy: bool


def reach(dynamics: Dynamics, length: Expr, damped: bool) -> Reach:
    """From the speed, the acceleration and Picard's iteration.

    If ``damped``, a fast decay stops at its target.
    """
    ahead, spans = {TIME: TIME + length}, {TIME: Range(TIME, TIME + length)}
    for x, drift in dynamics.velocity.items():
        first = drift * length
        second = first + 0.5 * dynamics.rate_of_change(drift) * length * length
        if damped:
            slope = dynamics.jacobian.get((x, x), ZERO)
            first = second = first / (1 + length * apply("max", -slope, 0))
        second = select(apply("isnan", second), first, second)
        ahead[x] = x + first
        low, high = apply("min", first, second), apply("max", first, second)
        spans[x] = Range(x + apply("min", low, 0), x + apply("max", high, 0))
    later = ahead
    for driven in _chains(dynamics):
        there, later = Substitution(later), dict(later)
        for x in driven:
            drift, slope = dynamics.velocity[x], dynamics.jacobian.get((x, x), ZERO)
            end = x + 0.5 * (drift + there(drift)) * length
            held = ahead[x]
            if damped:  # A fast decay follows its target, as that moves.
                follows = there(x) + there(drift) * length / (1 - slope * length)
                held = select(slope < 0, follows, held)
            # Quick feedback on itself has a test of its own, and would only overshoot here.
            later[x] = end if slope is ZERO else select(abs(slope) * length < 1, end, held)
    for x, (low, high) in spans.items():
        if (end := later[x]) is not ahead[x]:
            spans[x] = Range(select(end < low, end, low), select(end > high, end, high))
    return Reach(Substitution(ahead), spans, Substitution(later))


def _chains(dynamics: Dynamics) -> Iterator[list[Expr]]:
    """For 1, 2, … links: the variables that something new drives through a chain of that length."""
    uses_time = Dependence({TIME})
    reads = {x: {TIME} if uses_time(drift) else set() for x, drift in dynamics.velocity.items()}
    for x, y in dynamics.jacobian:
        reads[x].add(y)
    known = {x: {x} for x in reads}
    for _ in range(_LINKS):
        more = {x: known[x].union(*(known.get(y, {y}) for y in reads[x])) for x in reads}
        yield [x for x in reads if more[x] != known[x]]
        known = more


def unresolved(
    dynamics: Dynamics, roots: Sequence[Expr], length: Expr, reach: Reach
) -> Iterator[Unresolved]:
    """A test for each function in the roots whose argument moves.

    Where noise moves an argument further than the drift does, ``layers`` has the test. Where there
    is no noise, steps stop at jumps and kinks anyway.
    """
    nodes = walk(roots)
    found = ranges([*roots, *(s for s in map(switch_of, nodes) if s is not None)], reach.ranges)
    relevant, bare = relevance(roots, found), _bare(nodes, dynamics)
    for n in (n for n in nodes if n in found and n.args and n.op != "table"):
        argument = (
            switch if (switch := switch_of(n)) is not None else n.args[-1 if n.op == "div" else 0]
        )
        is_exponential = n.op == "pow" and n.args[1] in found
        if n.op == "pow" and (is_exponential or (n.args[1] > HIGH_POWER) is not ZERO):
            exponent = n.args[1] * apply("log", abs(n.args[0]))
            found |= ranges([exponent], found)
            if is_exponential:
                argument = exponent
            else:
                fails = _leaves_its_scale(found[exponent]) & (n.args[1] > HIGH_POWER)
                yield _unresolved(dynamics, relevant[n] & fails, exponent, found, length, True)
        if argument not in found:
            continue
        span = found[argument]
        if switch is not None:
            crossed = span.width > 1 if n.op == "floor" else (span.low < 0) & (span.high > 0)
            fails = crossed & (dynamics.variance_rate(argument) > 0)
        else:
            fails = _outgrows(n, span, is_exponential, argument in bare)
        is_root = n.op == "sqrt" or (
            n.op == "pow" and n.args[1].op == "const" and n.args[1].value > 0
        )
        is_bounded = is_root or n.op in ("abs", "min", "max")
        yield _unresolved(dynamics, relevant[n] & fails, argument, found, length, is_bounded)
    for n in (n for n in nodes if n in found and n.op == "table"):
        if (fails := _turns_past_a_knot(dynamics, n, found, reach)) is not ZERO:
            yield _unresolved(dynamics, relevant[n] & fails, n.args[0], found, length, False)
    # Nothing is known of Python code, but a special function often has the scale 1.
    for n in (n for n in nodes if n.op == "external"):
        for argument in (a for a in n.args if a in found and a.args):
            fails = relevant[n] & _leaves_its_scale(found[argument])
            yield _unresolved(dynamics, fails, argument, found, length, True)


def _turns_past_a_knot(
    dynamics: Dynamics, table: Expr, found: Mapping[Expr, Range], reach: Reach
) -> Expr:
    """Whether a noisy argument passes a knot and comes back, as a distance does in a fly-by."""
    (x,) = table.args
    if not dynamics.noise_coefficients(x) or Boundary(dynamics, x).flat:
        return ZERO
    span, end = found[x], reach.ahead(x)
    first, last = apply("min", x, end), apply("max", x, end)
    below, above = to_knots(table.value, first)[0], to_knots(table.value, last)[1]
    return (first - span.low > below) | (span.high - last > above)


def _unresolved(
    dynamics: Dynamics,
    fails: Expr,
    argument: Expr,
    found: Mapping[Expr, Range],
    length: Expr,
    is_bounded: bool,
) -> Unresolved:
    width, variance = found[argument].width, dynamics.variance_rate(argument)
    if variance is not ZERO:
        fails &= width * width > _PHASE**2 * variance * length
    return Unresolved(fails, is_bounded, variance is not ZERO)


def _leaves_its_scale(span: Range) -> Expr:
    """Far from 0, an exponential or a sigmoid is monotone, and either flat or seen by the rates."""
    return (span.width > _PHASE) & (span.width > span.sizes.low)


def _outgrows(n: Expr, span: Range, is_exponential: bool, is_bare: bool) -> Expr:
    if n.op in ("exp", "tanh", "atan", "erf") or is_exponential:
        return _leaves_its_scale(span)
    if n.op in ("sin", "cos", "tan"):
        return span.width > _PHASE
    singular = ONE if n.op in ("div", "log", "sqrt") else ZERO
    if n.op == "pow":
        singular = (n.args[1] < 0) | (apply("floor", n.args[1]) < n.args[1])
    return singular & (span.sizes.high > _RATIO * span.sizes.low) if is_bare else ZERO


def _bare(nodes: Sequence[Expr], dynamics: Dynamics) -> set[Expr]:
    """The nodes that move other than through an exponential, which has a test of its own."""
    bare = set(dynamics.moving)
    for n in nodes:
        if n.op != "exp" and not bare.isdisjoint(n.args):
            bare.add(n)
    return bare
