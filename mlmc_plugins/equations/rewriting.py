"""Rewrites a model's coefficients so that they are cheaper, or their jumps can be seen."""

from collections.abc import Callable, Sequence

from hybrid_models.expressions.expr import ONE, Expr, apply, select, substitute, walk

IsFixed = Callable[[Expr], bool]
"""Tells whether an expression depends on nothing but parameters, and so is computed only once."""
_DEEPEST = 20
"""An expression is rewritten only this many operations down, which bounds the recursion."""
_MOST_NODES = 200
"""A larger expression is left alone, as rewriting it would cost more time than it saves."""
_PARITIES = {"sin": -1, "tan": -1, "tanh": -1, "atan": -1, "erf": -1, "cos": 1}
"""The value of f(-u) / f(u), for the costly functions that have one."""


def without_division(e: Expr, is_fixed: IsFixed, depth: int = _DEEPEST) -> Expr:
    """Replace each division by a constant with a multiplication by its reciprocal.

    Nothing under a comparison or a function is changed, since the new rounding could tip a
    comparison.
    """
    if e.op not in ("add", "sub", "mul", "div", "neg") or depth == 0 or _is_large(e):
        return e
    if is_fixed(e):
        return e
    args = [without_division(a, is_fixed, depth - 1) for a in e.args]
    if e.op == "div" and is_fixed(args[1]):
        return args[0] * (1 / args[1])
    return apply(e.op, *args)


def either(test: Expr, a: Expr, b: Expr, is_fixed: IsFixed, depth: int = _DEEPEST) -> Expr:
    """Return ``a if test else b``, doing what the two have in common only once."""
    alike = a.op == b.op and a.op in ("add", "sub", "mul", "div", "neg", "exp", "sqrt", "sin")
    if a is b or not alike or depth == 0 or _is_large(a) or (is_fixed(a) and is_fixed(b)):
        return select(test, a, b)
    pairs = zip(a.args, b.args, strict=True)
    return apply(a.op, *(either(test, p, q, is_fixed, depth - 1) for p, q in pairs))


def _is_large(e: Expr) -> bool:
    """Return whether the expression, written out as a tree, has at least ``_MOST_NODES`` nodes."""
    stack = [e]
    for _ in range(_MOST_NODES):
        if not stack:
            return False
        stack += stack.pop().args
    return True


def with_signs(expressions: Sequence[Expr]) -> list[Expr]:
    """Write each v / abs(v) as (v > 0) - (v < 0), so that it is 0 at 0 and its jump is seen."""
    signs = {}
    for n in (n for n in walk(expressions) if n.op == "div" and n.args[1].op == "abs"):
        (v,) = n.args[1].args
        if (rest := _without_factor(n.args[0], v)) is not None:
            signs[n] = rest * ((v > 0) - (v < 0))
    return substitute(expressions, signs)


def with_pairs_shared(expressions: Sequence[Expr]) -> list[Expr]:
    """Where an odd or even function f is taken of both a - b and b - a, compute only f(a - b).

    That halves the work for units that act on each other in pairs, as in Kuramoto's model.
    """
    seen, mirrored = set(), {}
    for n in walk(expressions):
        if n.op in _PARITIES and n.args[0].op == "sub":
            a, b = n.args[0].args
            if (n.op, b, a) in seen:
                twin = apply(n.op, b - a)
                mirrored[n] = twin if _PARITIES[n.op] > 0 else -twin
            seen.add((n.op, a, b))
    return substitute(expressions, mirrored)


def _without_factor(product: Expr, factor: Expr) -> Expr | None:
    """Return the product divided by the factor, or None if it is not plainly a factor."""
    if product is factor:
        return ONE
    if product.op == "neg" and (rest := _without_factor(product.args[0], factor)) is not None:
        return -rest
    if product.op == "mul" and factor in product.args:
        return product.args[product.args[0] is factor]
    return None
