"""Finds long sums that many equations share, such as a mean field.

Through such a sum every variable acts on every other, and the Jacobian has N² entries. If the sum
is taken as a variable of its own, what is left is a sparse Jacobian and a few loops through the
sum.
"""

from collections.abc import Sequence, Set

from hybrid_models.expressions.expr import Expr, walk

_FEWEST_TERMS = 8
"""A shorter sum adds few entries to the Jacobian, and is not worth treating apart."""
_FEWEST_USERS = 8
"""Nor is a sum that fewer equations read."""
_MOST_SUMS = 16
"""With more sums than this none is treated apart, as their loops grow as their number squared."""


def shared_sums(roots: Sequence[Expr], moving: Set[Expr]) -> list[Expr]:
    """Return the outermost sums of many moving terms that many of the roots read."""
    order, terms = walk(roots), dict[Expr, int]()
    for n in order:
        count = sum(terms[a] for a in n.args)
        terms[n] = count if n.op in ("add", "sub") else int(count > 0 or n in moving)
    users = {root: {i} for i, root in enumerate(roots)}
    found = []
    for n in reversed(order):
        own = users.get(n, set())
        if terms[n] >= _FEWEST_TERMS and len(own) >= _FEWEST_USERS:
            found.append(n)
            continue
        for a in n.args:
            if len(users.setdefault(a, set())) < _FEWEST_USERS:
                users[a] |= own
    return found if len(found) <= _MOST_SUMS else []
