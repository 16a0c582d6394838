"""What an expression cannot pass within a step, as its form shows: a clip, a fold, a sine."""

from collections.abc import Mapping, Set

from hybrid_models.expressions.expr import NAN, ONE, ZERO, Expr, apply, const, select, walk

Span = tuple[Expr, Expr]
_INFINITY = const(float("inf"))
_ANY, _NOTHING = (-_INFINITY, _INFINITY), (_INFINITY, -_INFINITY)
_LIMITING = {"min", "max", "abs", "pow", "sqrt", "exp", "tanh", "sin", "cos", "select"}
_DEPTH = 10


def ceiling(expression: Expr, moving: Set[Expr]) -> Expr:
    """An upper bound that holds still while ``moving`` moves. Infinite or NaN if none is known."""
    varying = set(moving)
    for n in walk([expression]):
        if not varying.isdisjoint(n.args):
            varying.add(n)
    if not any(n.op in _LIMITING or _is_square(n) for n in varying):
        return _INFINITY
    return _span(expression, varying, {}, _DEPTH)[1]


def _is_square(e: Expr) -> bool:
    if e.op == "pow":
        return e.args[1].op == "const" and e.args[1].value % 2 == 0
    return e.op == "mul" and e.args[0] is e.args[1]


def _span(e: Expr, varying: Set[Expr], known: Mapping[Expr, Span], depth: int) -> Span:
    if e not in varying:
        return _NOTHING if e is NAN else (e, e)
    if e in known or not e.args or depth == 0:
        return known.get(e, _ANY)
    if e.op == "select":
        return _of_choice(e, varying, known, depth - 1)
    spans = [_span(arg, varying, known, depth - 1) for arg in e.args]
    (low, high), (other_low, other_high) = spans[0], spans[-1]
    match e.op:
        case "neg":
            return -high, -low
        case "add" | "min" | "max":
            return apply(e.op, low, other_low), apply(e.op, high, other_high)
        case "sub":
            return low - other_high, high - other_low
        case "exp" | "tanh":
            return apply(e.op, low), apply(e.op, high)
        case "sqrt":
            return apply("sqrt", apply("max", low, 0)), apply("sqrt", high)
        case "sin" | "cos":
            return -ONE, ONE
        case "abs":
            return ZERO, apply("max", -low, high)
        case "mul" | "div" if e.args[1] not in varying:
            return _scaled(spans[0], apply(e.op, 1, e.args[1]))
        case "mul" if e.args[0] not in varying:
            return _scaled(spans[1], e.args[0])
    return (ZERO, _INFINITY) if _is_square(e) else _ANY


def _scaled(span: Span, factor: Expr) -> Span:
    a, b = span[0] * factor, span[1] * factor
    return apply("min", a, b), apply("max", a, b)


def _of_choice(e: Expr, varying: Set[Expr], known: Mapping[Expr, Span], depth: int) -> Span:
    """Each branch knows how the comparison came out, as in ``x > 1 ? 1 : x``."""
    test, *branches = e.args
    spans = []
    for branch, order in zip(branches, (1, -1), strict=True):
        given = dict(known)
        if test.op in ("lt", "le"):
            less, more = test.args[::order]
            if more not in varying:
                given[less] = known.get(less, _ANY)[0], more
            elif less not in varying:
                given[more] = less, known.get(more, _ANY)[1]
        spans.append(_span(branch, varying, given, depth))
    (low, high), (other_low, other_high) = spans
    if test not in varying:
        return select(test, low, other_low), select(test, high, other_high)
    return apply("min", low, other_low), apply("max", high, other_high)
