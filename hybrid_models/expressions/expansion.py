"""Write a template out, once for each value of its indices.

Each node is written only for the indices that it depends on, so a sum that all copies share is made
once. An entry that does not exist is an error only if no condition on the indices removes it.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    ZERO,
    Expr,
    balanced,
    const,
    is_condition,
    node,
    rebuild,
    select,
    walk,
)
from hybrid_models.expressions.past import earlier
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.templates import Index, free_indices
from hybrid_models.messages import quote

Binding: TypeAlias = Mapping[Index, int]
"""The value of each index in one copy."""

_NEUTRAL = {"add": ZERO, "and": ONE, "or": ZERO, "min": const(math.inf), "max": const(-math.inf)}
"""The result of each reduction over no terms."""


def bindings(indices: Sequence[Index]) -> Iterator[dict[Index, int]]:
    """Yield every combination of the indices' values."""
    for values in itertools.product(*(range(index.size) for index in indices)):
        yield dict(zip(indices, values, strict=True))


class Expansion:
    """All the copies of some templates.

    A faulty part becomes a ``missing`` node, whose value is the message. It is reported only if it
    is still there once the conditions on the indices have been applied.
    """

    def __init__(self, roots: Sequence[Expr], scope: Scope, outer: Sequence[Index]) -> None:
        """``outer`` are the indices of the key or the transition that the roots belong to."""
        self._scope = scope
        self._free = {n: sorted(found) for n, found in _with_draws(roots, outer).items()}
        scope.count_operations(sum(map(self._operations, self._free)))
        self._is_fixed: dict[Expr, bool] = {}
        self._copies: dict[Expr, dict[tuple[int, ...], Expr]] = {}
        self._faults: dict[Expr, str | None] = {}
        for n, indices in self._free.items():
            self._is_fixed[n] = scope.is_fixed(n) and all(self._is_fixed[a] for a in n.args)
            self._copies[n] = {(*at.values(),): self._copy(n, at) for at in bindings(indices)}

    def at(self, root: Expr, binding: Binding) -> Expr:
        """Return one copy of a root. Raises ``ModelError`` if that copy is faulty."""
        copy = self._at(root, binding)
        for n in walk([copy], known=self._faults):
            own = n.value if n.op == "missing" else None
            self._faults[n] = own or next(filter(None, (self._faults[a] for a in n.args)), None)
        if fault := self._faults[copy]:
            where = ", ".join(
                self._scope.describe(index, value) for index, value in binding.items()
            )
            raise ModelError(f"for {where}, {fault}" if where else fault)
        return copy

    def single_parts(self) -> dict[Expr, Expr]:
        """Return the copy of each part of the roots that has no free index, and so only one."""
        return {n: copies[()] for n, copies in self._copies.items() if not self._free[n]}

    def indices_of(self, root: Expr) -> list[Index]:
        return self._free[root]

    def _at(self, n: Expr, binding: Binding) -> Expr:
        return self._copies[n][tuple(binding[index] for index in self._free[n])]

    def _operations(self, n: Expr) -> int:
        """Count the operations that writing out one node takes."""
        indices = [*self._free[n], *(n.value[1] if n.op == "over" else ())]
        return math.prod(index.size for index in indices) if indices else 0

    def _copy(self, n: Expr, binding: Binding) -> Expr:
        if n.op == "index":
            return const(binding[n.value])
        if n.op == "over":
            return self._combined(n, binding)
        args = [self._at(a, binding) for a in n.args]
        if n.op == "element":
            return self._element(n.value, args)
        if n.op == "earlier":
            return self._earlier(*args)
        if n.op == "draw" and binding:
            return node("draw", args, (n.value[0], next(self._scope.serials)))
        if n.op == "ne" and n.args[0].op in ("element", "over") and args[1] is ZERO:
            return args[0] if is_condition(args[0]) else rebuild(n, args)
        copy = rebuild(n, args)
        if binding and n.op in COMPARISONS and self._is_fixed[n]:
            value = self._scope.constant(copy)
            return copy if value is None else const(value)
        if copy.op == "const" and n.op != "const" and not math.isfinite(copy.value):
            return _missing(f"a part of it comes to {copy.value}, and numbers must be finite.")
        return copy

    def _combined(self, n: Expr, binding: Binding) -> Expr:
        """Write out a sum, or another reduction, over its own indices."""
        op, indices = n.value
        inner = ([self._at(a, {**binding, **own}) for a in n.args] for own in bindings(indices))
        terms = [select(where, term, _NEUTRAL[op]) for term, where in inner if where is not ZERO]
        if not terms and op in ("min", "max"):
            return _missing(f"{op} has nothing to range over. Let its condition allow some value.")
        return balanced(op, terms) if terms else _NEUTRAL[op]

    def _earlier(self, value: Expr, time: Expr) -> Expr:
        if inner := [n for n in walk([value, time]) if n.op == "missing"]:
            return inner[0]
        try:
            return earlier(value, time, self._scope)
        except ModelError as error:
            return _missing(str(error))

    def _element(self, array: str, subscripts: Sequence[Expr]) -> Expr:
        values = [self._scope.constant(subscript) for subscript in subscripts]
        if None in values:
            inner = [n for n in walk(subscripts) if n.op == "missing"]
            fault = f"the index of {quote(array)} must be made of indices, parameters and numbers."
            return (
                inner[0] if inner else _missing(f"{fault} To choose by the state, use 'c ? a : b'.")
            )
        numbers = [value for value in values if value is not None]
        if any(not math.isfinite(value) or value % 1 for value in numbers):
            shown = ", ".join(f"{value:g}" for value in numbers)
            return _missing(f"the index in {array}[{shown}] is not a whole number. Use floor.")
        entry = self._scope.vocabulary.entry_name(array, [*map(int, numbers)])
        found = self._scope.entry(array, entry)
        return _missing(self._scope.out_of_range(array, entry)) if found is None else found


def _missing(fault: str) -> Expr:
    return node("missing", value=fault)


def _with_draws(roots: Sequence[Expr], outer: Sequence[Index]) -> dict[Expr, frozenset[Index]]:
    """Find each node's free indices, given that a draw is made afresh for each index around it."""
    order = walk(roots)
    around = dict.fromkeys(roots, frozenset(outer))
    for n in reversed(order):
        inside = around[n].union(n.value[1]) if n.op == "over" else around[n]
        for a in n.args:
            around[a] = around.get(a, inside) | inside
    return free_indices(roots, {n: around[n] for n in order if n.op == "draw"})
