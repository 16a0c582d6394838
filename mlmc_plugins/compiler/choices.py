"""Turns a long choice among constants, by the value of one number, into a look-up.

An example is ``k == 0 ? a : k == 1 ? b : …``, where k is the number of a mode. The constants are
listed after the rest of ``%constants``, and the operation ``fetch`` reads that table at an offset.
"""

from collections.abc import Callable

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, node, select

_FEWEST_CHOICES = 12
"""Fewer comparisons than this take less time than it does to fetch a number for each lane."""
_MOST_ENTRIES_FOR_A_CHOICE = 64
"""This keeps the list short where the numbers that are tested for lie far apart."""


def as_look_up(choice: Expr, is_constant: Callable[[Expr], bool]) -> Expr | None:
    """Return a short expression that equals a chain of choices, or None if there is none."""
    index, rest, values = None, choice, dict[int, Expr]()
    while rest.op == "select" and (test := rest.args[0]).op == "eq" and is_constant(rest.args[1]):
        subject, number = test.args
        if index not in (None, subject) or number.op != "const" or not number.value.is_integer():
            break
        values.setdefault(int(number.value), rest.args[1])
        index, rest = subject, rest.args[2]
    if index is None or len(values) < _FEWEST_CHOICES or is_constant(index):
        return None
    numbers = range(min(values), max(values) + 1)
    if numbers.stop - numbers.start > _MOST_ENTRIES_FOR_A_CHOICE * len(values):
        return None
    is_listed = (index >= numbers[0]) & (index <= numbers[-1])
    is_listed &= apply("eq", apply("floor", index), index)
    place = select(is_listed, index - numbers[0], len(numbers))

    def entry(listed: dict[int, Expr], otherwise: Expr) -> Expr:
        entries = [*(listed.get(k, otherwise) for k in numbers), otherwise]
        return node("fetch", [node("list", value=tuple(entries)) + place])

    if is_constant(rest):
        return entry(values, rest)
    return select(entry(dict.fromkeys(values, ONE), ZERO), entry(values, ZERO), rest)
