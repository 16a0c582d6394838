"""How far drift and noise together may take an expression, though they start from nothing.

A slope says nothing of a rate x² at x = 0, nor of its integral. So this is interval arithmetic:
a variable ranges as far as its coefficients take it, while those that they depend on range too.
"""

from collections.abc import Mapping, Sequence, Set

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, total, walk
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.dynamics import Dynamics, square
from mlmc_plugins.equations.feedback import decays

_LINKS = 4
"""The longest chain of variables that is followed back from the expression."""


def enclosure(
    dynamics: Dynamics,
    roots: Sequence[Expr],
    length: Expr,
    held: Set[Expr] = frozenset(),
    links: int = _LINKS,
) -> Mapping[Expr, Range]:
    """The range of each root within the length, with one standard deviation of the noise."""
    variables = [x for x in walk(roots) if x in dynamics.moving and x is not TIME]
    drifts = {x: dynamics.velocity.get(x, ZERO) for x in variables}
    noises = {x: [*dynamics.rows.get(x, {}).values()] for x in variables}
    coefficients = [*drifts.values(), *(e for row in noises.values() for e in row)]
    known = {*held, *variables}
    inner: Mapping[Expr, Range] = {e: Range(e, e) for e in coefficients}
    if links > 1 and not (dynamics.moving & {*walk(coefficients)}) <= known:
        inner = enclosure(dynamics, coefficients, length, known | {TIME}, links - 1)
    spans, decay = {TIME: Range(TIME, TIME + length)}, decays(dynamics)
    for x, drift in drifts.items():
        lasts = length / (1 + length * decay.get(x, ZERO))  # A decay stops at its target.
        sizes = (inner[e].sizes.high if dynamics.moves(e) else e for e in noises[x])
        spread = apply("sqrt", lasts * total(map(square, sizes)))
        back, on = apply("min", inner[drift].low, 0), apply("max", inner[drift].high, 0)
        spans[x] = Range(x + back * lasts - spread, x + on * lasts + spread)
    found = ranges(roots, spans, dynamics.is_noisy)
    return {root: found.get(root, Range(root, root)) for root in roots}
