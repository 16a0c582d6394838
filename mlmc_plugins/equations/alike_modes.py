"""Writes expressions of many modes as one, where they differ only in their constants.

If 250 modes have the drifts a_m - x, then one subtraction serves them all, with a_m looked up by
the number of the mode. Its jumps, its boundaries and its limits on the step are then found once
too, so neither the code nor the cost of a step grows with the number of modes.
"""

from collections.abc import Callable, Mapping, Sequence

from hybrid_models.expressions.expr import Expr, apply, name, node, rebuild, select, walk

MODE = name("@mode")
"""The number of the present mode. No model can use a name that starts with @."""
FEWEST_ALIKE = 8
"""Fewer expressions than this cost little as they are, and warnings can then name each one."""
_ANY_CONSTANT = name("@any constant")


class Shapes:
    """A function that gives an expression's *shape*, which is itself with its constants left open.

    Unlike in ``simulation.shapes``, the variables are part of the shape.
    """

    def __init__(self, is_constant: Callable[[Expr], bool]) -> None:
        self._is_constant = is_constant
        self._found: dict[Expr, Expr] = {}

    def __call__(self, root: Expr) -> Expr:
        found = self._found
        for n in walk([root], known=found):
            args = [found[a] for a in n.args]
            if n.op == "pow":  # Much depends on whether a power is a square, a root or a pole.
                args[1] = n.args[1]
            found[n] = _ANY_CONSTANT if self._is_constant(n) else node(n.op, args, n.value)
        return found[root]

    def cases(self, by_mode: Sequence[Expr]) -> list[tuple[list[int], Expr]]:
        """Return each expression with the numbers of its modes. Many that are alike become one."""
        alike: dict[Expr | None, dict[int, Expr]] = {}
        for i, expression in enumerate(by_mode):
            shape = self(expression) if len(by_mode) >= FEWEST_ALIKE else None
            alike.setdefault(shape, {})[i] = expression
        cases = []
        for group in sorted(alike.values(), key=len):  # The last case needs no test.
            if len(group) >= FEWEST_ALIKE:
                cases.append(([*group], self.merged(group)))
            else:
                cases += [([i], expression) for i, expression in group.items()]
        return cases

    def merged(self, by_mode: Mapping[int, Expr]) -> Expr:
        """Return one expression that equals each of these, which have one shape, in its mode."""
        roots = tuple(by_mode.values())
        merged: dict[tuple[Expr, ...], Expr] = {}
        waiting = [roots]
        while waiting:
            first = (nodes := waiting[-1])[0]
            if len(set(nodes)) == 1 or self._is_constant(first):
                merged[waiting.pop()] = chosen_by_mode(dict(zip(by_mode, nodes, strict=True)))
                continue
            args = [*zip(*(n.args for n in nodes), strict=True)]
            if missing := [each for each in args if each not in merged]:
                waiting += missing
            else:
                merged[waiting.pop()] = rebuild(first, [merged[each] for each in args])
        return merged[roots]


def chosen_by_mode(by_mode: Mapping[int, Expr]) -> Expr:
    """Return a chain of choices that has these values. In any other mode it has the last of them.

    The compiler turns a long chain of constants into one look-up.
    """
    *others, (_, last) = by_mode.items()
    chain = last
    for number, value in others:
        if value is not last:
            chain = select(apply("eq", MODE, number), value, chain)
    return chain
