"""Whatever depends only on numbers and parameters is computed beforehand.

The code reads it from the table ``%constants``. So no name or value from a model reaches the code,
and changing a parameter compiles nothing.
"""

from collections.abc import Container

from hybrid_models.expressions.expr import Expr, operands_of
from mlmc_plugins.compiler import random_bits
from mlmc_plugins.compiler.choices import as_look_up


class Constants:
    """Tells which expressions are constant, and gives each a place in the table."""

    def __init__(self, varying: Container[Expr], places: dict[Expr, int] | None = None) -> None:
        self.varying = varying
        """The leaves that are not constant."""
        self.places = {} if places is None else places
        self._found: dict[Expr, bool] = {}
        self._look_ups: dict[Expr, Expr | None] = {}

    def with_varying(self, varying: Container[Expr]) -> "Constants":
        """Return the constants of other code that reads the same table."""
        return Constants(varying, self.places)

    def place_of(self, constant: Expr) -> int:
        return self.places.setdefault(constant, len(self.places))

    def is_constant(self, root: Expr) -> bool:
        found, stack = self._found, [root]
        while root not in found:
            if (n := stack[-1]) in found:
                stack.pop()
            elif missing := [a for a in operands_of(n) if a not in found]:
                stack += missing
            else:
                varies = n in self.varying or n.op in random_bits.OPERATIONS
                found[n] = not varies and all(map(found.__getitem__, operands_of(n)))
        return found[root]

    def look_up(self, choice: Expr) -> Expr | None:
        """Return a long choice among constants as a look-up, or None for any other choice."""
        if choice not in self._look_ups:
            self._look_ups[choice] = as_look_up(choice, self.is_constant)
        return self._look_ups[choice]
