"""Keep a NaN from vanishing in a comparison, which floating point would quietly read as false."""

from collections.abc import Sequence

from hybrid_models.expressions.expr import (
    COMPARISONS,
    NAN,
    ZERO,
    Expr,
    apply,
    fold,
    rebuild,
    select,
    walk,
)

_MAY_GIVE_NAN = frozenset({"div", "pow", "sqrt", "log", "exp", "external"})
_DECIDING = COMPARISONS | {"and", "or", "not", "select"}


def strictly(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite the roots so that they are NaN wherever their value depends on a comparison with NaN.

    A NaN that does not affect the outcome is ignored, so ``x > 0 & log(x) < 1`` is false for
    negative x.
    """
    order = walk(roots)
    if not any(n.op in _DECIDING for n in order):
        return list(roots)
    new: dict[Expr, Expr] = {}
    risky: set[Expr] = set()
    for n in order:
        args = [new[a] for a in n.args]
        new[n] = rebuild(n, args)
        deciders = n.args[:1] if n.op == "select" else n.args
        if n.op in _DECIDING:
            unknown = fold("or", (apply("isnan", new[a]) for a in deciders if a in risky), ZERO)
            if n.op in ("and", "or") and unknown is not ZERO:
                settles = (apply("eq", a, 0) if n.op == "and" else abs(a) > 0 for a in args)
                unknown &= ~fold("or", settles, ZERO)
            new[n] = select(unknown, NAN, new[n])
        if _may_fail(n) or any(a in risky for a in n.args):
            risky.add(n)
    return [new[root] for root in roots]


def undefined(condition: Expr) -> Expr:
    """Return the condition under which the outcome of another condition depends on a NaN."""
    (strict,) = strictly([condition])
    return ZERO if strict is condition else apply("isnan", strict)


def may_be_nan(roots: Sequence[Expr]) -> bool:
    return any(_may_fail(n) for n in walk(roots))


def _may_fail(n: Expr) -> bool:
    """Return whether the operation can give NaN, or an infinity that leads to one, from finite
    arguments."""
    if n.op in ("div", "pow") and n.args[1].op == "const":
        return bool(n.args[1].value == 0 if n.op == "div" else n.args[1].value % 1)
    return n.op in _MAY_GIVE_NAN
