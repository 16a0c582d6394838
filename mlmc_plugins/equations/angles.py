"""Wrapped angles that are written with trigonometric functions, such as atan2(sin(u), cos(u)).

As written, such an expression changes branch on curved surfaces and has infinite slopes, so steps
would shorten at places where nothing happens. It equals a sawtooth or a triangle wave in u, whose
jumps and kinks a path can stop at exactly.
"""

import math
from collections.abc import Sequence

from hybrid_models.expressions.expr import Expr, apply, substitute, walk
from hybrid_models.expressions.functions import acos, asin, atan2, ceil


def with_plain_angles(expressions: Sequence[Expr]) -> list[Expr]:
    """Rewrite each inverse of a trigonometric function of u as a piecewise linear function of u."""
    nodes, plain = walk(expressions), {}
    if all(n.op != "atan" for n in nodes):  # Every inverse function is written in terms of atan.
        return list(expressions)
    for u in (n.args[0] for n in nodes if n.op in ("sin", "cos", "tan")):
        sine, cosine = apply("sin", u), apply("cos", u)
        plain[atan2(sine, cosine)] = _wrapped(u, 2 * math.pi)
        plain[acos(cosine)] = abs(_wrapped(u, 2 * math.pi))
        plain[asin(sine)] = abs(_wrapped(u + math.pi / 2, 2 * math.pi)) - math.pi / 2
        plain[apply("atan", apply("tan", u))] = _wrapped(u, math.pi)
    return substitute(expressions, plain)


def _wrapped(u: Expr, period: float) -> Expr:
    """Return u less a whole number of periods, within (-period / 2, period / 2]."""
    return u - period * ceil(u / period - 0.5)
