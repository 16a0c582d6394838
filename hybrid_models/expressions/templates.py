"""Templates: expressions with indices, which stand for one copy for each of their values.

An expression is read once, into a graph with four more kinds of node, and then written out.

===========  ==================================================================================
``index``    ``value`` is an ``Index``.
``element``  The entry of the array ``value`` at the subscripts ``args``.
``earlier``  ``args[0]`` at the time ``args[1]``, as in ``x[i](t - lag)``.
``over``     ``args[0]`` combined where ``args[1]`` holds; ``value`` is (operation, indices).
===========  ==================================================================================
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, node, total, walk

REDUCTIONS = {"sum": "add", "min": "min", "max": "max", "all": "and", "any": "or"}


class Index(NamedTuple):
    """An index such as i, which runs from 0 to ``size`` - 1."""

    word: str
    size: int
    serial: int = 0
    """This tells apart the indices of different sums. It is 0 for an index that no sum runs
    over."""

    @property
    def symbol(self) -> Expr:
        return node("index", value=self)


def free_indices(
    roots: Iterable[Expr], extra: Mapping[Expr, frozenset[Index]] | None = None
) -> dict[Expr, frozenset[Index]]:
    """Find the indices that each node depends on. ``extra`` gives some nodes further ones."""
    found: dict[Expr, frozenset[Index]] = {}
    for n in walk(roots):
        own = frozenset([n.value]) if n.op == "index" else (extra or {}).get(n, frozenset())
        inner = own.union(*(found[a] for a in n.args))
        found[n] = inner.difference(n.value[1]) if n.op == "over" else inner
    return found


def over(op: str, term: Expr, where: Expr, indices: Sequence[Index]) -> Expr:
    """Build the template of a reduction, such as a sum, of a term over some indices.

    Factors that do not depend on a sum's own indices are taken out of it, so that copies can share
    it.
    """

    def plain(inner: Expr) -> Expr:
        return node("over", [inner, where], (op, tuple(indices)))

    products = _separated(term, frozenset(indices)) if op == "add" else None
    return plain(term) if products is None else total(p.outer * plain(p.inner) for p in products)


class _Product(NamedTuple):
    """A term that is split into the factors outside a sum and inside it."""

    outer: Expr
    """This factor has none of the sum's own indices."""
    inner: Expr


def _separated(term: Expr, own: frozenset[Index]) -> list[_Product] | None:
    """Write the term as a sum of products, or return None if it has only the sum's own indices.

    With this, Σ_j sin(x[j] - x[i]) costs one pass over j in all, and not one for each i. A term
    with a random draw is left whole too.
    """
    free = free_indices([term])
    if not free[term] - own or any(n.op == "draw" for n in free):
        return None
    found: dict[Expr, list[_Product]] = {}
    for n, indices in free.items():
        if indices.isdisjoint(own):
            found[n] = [_Product(n, ONE)]
        elif indices <= own:
            found[n] = [_Product(ONE, n)]
        else:
            found[n] = _products(n, [found[a] for a in n.args]) or [_Product(ONE, n)]
    return found[term]


def _products(n: Expr, parts: Sequence[list[_Product]]) -> list[_Product] | None:
    """Separate one operation whose arguments have been separated, or return None if it cannot
    be."""
    a, b = parts[0], parts[-1]
    match n.op:
        case "add":
            return a + b
        case "sub":
            return a + [_Product(-p.outer, p.inner) for p in b]
        case "neg":
            return [_Product(-p.outer, p.inner) for p in a]
        # A product of two differences is left whole, as its terms would cancel.
        case "mul" | "div" if len(b) == 1 or (len(a) == 1 and n.op == "mul"):
            pairs = ((p, q) for p in a for q in b)
            return [_Product(*(apply(n.op, *f) for f in zip(p, q, strict=True))) for p, q in pairs]
        case "sin" | "cos" if all(ONE in p or p.outer.op == "const" for p in a):
            return _angle_sum(n.op, a)
    return None


def _angle_sum(op: str, angle: Sequence[_Product]) -> list[_Product]:
    """Apply sin(a + b) = sin a cos b + cos a sin b, or cos(a + b) = cos a cos b - sin a sin b."""
    outer = total(p.outer for p in angle if p.inner is ONE)
    inner = total(p.outer * p.inner for p in angle if p.inner is not ONE)
    sines, cosines = (_Product(apply(f, outer), apply(f, inner)) for f in ("sin", "cos"))
    if outer is ZERO:
        return [_Product(ONE, apply(op, inner))]
    if op == "sin":
        return [_Product(sines.outer, cosines.inner), _Product(cosines.outer, sines.inner)]
    return [cosines, _Product(-sines.outer, sines.inner)]
