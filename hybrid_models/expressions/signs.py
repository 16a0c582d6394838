"""What the form of an expression shows about its sign."""

import math

from hybrid_models.expressions.distributions import DISTRIBUTIONS, split_draw
from hybrid_models.expressions.expr import Expr, walk
from hybrid_models.expressions.scope import Scope


def is_never_negative(expression: Expr, scope: Scope) -> bool:
    """Return whether the form of an expression shows that it is at least 0."""
    found: dict[Expr, bool] = {}
    for n in walk([expression]):
        signs = [found[a] for a in n.args]
        if (value := scope.constant(n)) is not None:
            found[n] = value >= 0
        elif n.op == "draw":
            law, args, bounds = split_draw(n.value[0], n.args)
            least, _ = DISTRIBUTIONS[law].support(*(0 if found[a] else -math.inf for a in args))
            found[n] = least >= 0 or any(found[low] for low in bounds[:1])
        elif n.op == "max":
            found[n] = any(signs)
        elif n.op == "select":
            found[n] = all(signs[1:])
        else:
            keeps_the_sign = n.op in ("add", "mul", "div", "min", "pow") and all(signs)
            found[n] = keeps_the_sign or n.op in ("abs", "exp", "sqrt")
    return found[expression]
