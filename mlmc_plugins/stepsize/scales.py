"""The scale on which each elementary function changes, whatever the model's units.

A low polynomial has no narrow feature. Every other operation has a scale in its own argument: about
1 for an exponent or an angle, the distance from 0 for a divisor, and none at all for a jump or a
kink. An operation is *abrupt* over a range of its argument that exceeds that scale.
"""

from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, walk
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import nearest_knot, switch_of
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.relevance import relevance

_WIDEST_EXPONENT = 2.0
"""Over this range of an exponent or an angle, the function is still nearly a polynomial."""
_WIDEST_RATIO = 4.0
"""The same holds for a divisor, a logarithm or a root whose argument changes by this factor."""
_HIGH_POWER = 8
"""A power above this is as steep as an exponential."""
_LEAST_EXPONENT = -20.0
"""Below e to this power, such a power counts as 0, so that the zero of its base is no feature."""
SIGMOIDS = ("exp", "tanh", "atan", "erf")
PERIODIC = ("sin", "cos", "tan")


def arguments(root: Expr, dynamics: Dynamics) -> dict[Expr, Expr]:
    """Return each operation that has a scale, with the moving argument that the scale is in."""
    found = {}
    for n in (n for n in walk([root]) if n.args and dynamics.moves(n)):
        argument = switch_of(n)
        if n.op == "pow" and (dynamics.moves(n.args[1]) or (n.args[1] > _HIGH_POWER) is ONE):
            argument = _exponent(n, abs(n.args[0]))
        elif n.op == "pow" and (_is_singular(n) | (n.args[1] > _HIGH_POWER)) is not ZERO:
            argument = n.args[0]
        elif n.op in (*SIGMOIDS, *PERIODIC, "log", "sqrt", "div"):
            argument = n.args[-1]
        if argument is not None and dynamics.moves(argument):
            found[n] = argument
    return found


def noisy_arguments(root: Expr, dynamics: Dynamics) -> dict[Expr, Expr]:
    """Return those of ``arguments`` that noise moves, apart from integrable singularities."""
    found = arguments(root, dynamics).items()
    return {n: u for n, u in found if dynamics.is_noisy(u) and is_integrable(n, u) is not ONE}


def is_abrupt(n: Expr, argument: Expr, found: Mapping[Expr, Range]) -> Expr:
    """Return the condition that an operation leaves its scale, given its operands' ranges."""
    span = (found if argument in found else ranges([argument], found)).get(argument)
    span = span or Range(argument, argument)
    if n.op in SIGMOIDS or (n.op == "pow" and argument is not n.args[0]):
        return leaves_unit_scale(span)
    if n.op in PERIODIC:
        return span.width > _WIDEST_EXPONENT
    if n.op == "floor":
        return apply("floor", span.low) < apply("floor", span.high)
    if n.op == "table":
        return apply("lt", n.value.until_knot.of(span.low), span.width)
    if switch_of(n) is not None:
        return (span.low <= 0) & (span.high >= 0) & (span.width > 0)
    is_wide = _is_singular(n) & (span.sizes.high > _WIDEST_RATIO * span.sizes.low)
    if n.op == "pow":
        exponent = Range(*(_exponent(n, size) for size in span.sizes))
        is_wide |= (n.args[1] > _HIGH_POWER) & leaves_unit_scale(exponent)
    return is_wide


def leaves_unit_scale(span: Range) -> Expr:
    """Far from 0 an exponential is monotone, and is either negligible or limited by stability."""
    width = span.width
    return (width > _WIDEST_EXPONENT) & (width > span.low) & (width > -span.high)


def is_root(n: Expr, argument: Expr) -> Expr:
    """Return the condition that an operation stays finite at its singular point, as √x does."""
    if n.op == "pow" and argument is n.args[0]:
        return (n.args[1] >= 0) & (n.args[1] <= _HIGH_POWER)
    return ONE if n.op == "sqrt" else ZERO


def is_integrable(n: Expr, argument: Expr) -> Expr:
    """Return the condition that noise spends too little time by a singular point for it to matter.

    Such a point looks alike on every scale, and noise returns to it, so halving would never end.
    """
    if n.op == "pow" and argument is n.args[0]:
        return (n.args[1] > -1) & (n.args[1] <= _HIGH_POWER)
    return ONE if n.op in ("sqrt", "log") else ZERO


def edges(root: Expr, dynamics: Dynamics) -> Iterator[tuple[Expr, Boundary]]:
    """Yield each noisy jump, kink, sigmoid or pole, with its surface, or with its nearest one."""
    tests = (n.args[0] for n in walk([root]) if n.op == "select")
    relevant = relevance([root], {test: Range(ZERO, ONE) for test in tests if dynamics.moves(test)})
    for n, u in noisy_arguments(root, dynamics).items():
        if n.op not in PERIODIC and dynamics.noise_coefficients(u):
            gap = u - nearest_knot(n.value, u) if n.op in ("floor", "table") else u
            yield n, Boundary(dynamics, gap, matters=relevant[n] & ~is_integrable(n, u))


def _exponent(power: Expr, size: Expr) -> Expr:
    """Return the logarithm of a power whose base has this size."""
    return apply("max", power.args[1] * apply("log", size), _LEAST_EXPONENT)


def _is_singular(n: Expr) -> Expr:
    return (n.args[1] < 0) | (apply("floor", n.args[1]) < n.args[1]) if n.op == "pow" else ONE
