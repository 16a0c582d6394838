"""Long sums that many equations share, such as a mean field.

Through one, every variable acts on every other, and the Jacobian has N² entries. Taken as a
variable of its own, the sum leaves a sparse Jacobian and a few loops through itself.
"""

from collections.abc import Sequence, Set

from hybrid_models.expressions.expr import Expr, walk

_FEWEST_TERMS, _FEWEST_USERS = 8, 8
_MOST_SUMS = 16
"""Their loops grow as the square of their number."""


def shared_sums(roots: Sequence[Expr], moving: Set[Expr]) -> list[Expr]:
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
