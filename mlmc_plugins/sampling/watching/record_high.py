"""Keeps rounding from setting a new record on a plateau such as ``x - max(x - 0.3, 0)``.

That would hardly move the height of a maximum, but would move its time to any later visit.
"""

from hybrid_models.expressions.derivative import rounding_scale
from hybrid_models.expressions.expr import ZERO, Expr, apply, select
from mlmc_plugins.sampling.moving.boundaries import INFINITY
from mlmc_plugins.sampling.moving.path import Path

_ROUNDING = 1e-15
"""Of an expression's rounding scale: nine times what one operation can lose."""


class RecordHigh:
    """The greatest value of an expression so far, and how far rounding may have moved it."""

    def __init__(self, path: Path, value: Expr) -> None:
        self._program, self._value = path.program, value
        self._height, self._error = map(path.program.variable, ("record", "error of record"))
        self.scale = rounding_scale(value, path.dynamics.moves)

    def start(self) -> None:
        self._program.assign({self._height: self._value, self._error: _error_of(self.scale)})

    def without_ties(self, high: Expr, scale: Expr) -> Expr:
        """``high``, or the record if rounding alone may have put it above that."""
        error = _error_of(scale + abs(high))
        is_new = self._program.let(high > self._height + self._error + error)
        found = self._program.let(select(is_new, high, apply("min", high, self._height)))
        self._program.assign(
            {
                self._height: select(is_new, found, self._height),
                self._error: select(is_new, error, self._error),
            }
        )
        return found


def _error_of(scale: Expr) -> Expr:
    return select(scale < INFINITY, _ROUNDING * scale, ZERO)
