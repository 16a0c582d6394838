"""Paths that slide along the very threshold of a comparison that the model or a functional uses.

Taken literally, ``x > 0`` is false while x slides at 0. In any real relay it is true for a share of
the time. The model does not say which is meant, so such a path's outcome counts as unexplained. A
condition, and a value at one instant, have no share of the time to take, so they are taken
literally.
"""

from collections.abc import Iterator, Mapping, Sequence

from hybrid_models.expressions.distributions import drawn_nodes
from hybrid_models.expressions.expr import TIME, ZERO, Array, Expr, apply, fold, walk
from mlmc_plugins.diagnostics.margin import Margin, only_unexplained
from mlmc_plugins.ledger import SLIDING
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.path import Path


class SlidingMargins:
    """Records whether a path ever used a comparison while sliding along its threshold."""

    def __init__(self, path: Path, crossing: CrossingRule, quantity: Quantity) -> None:
        self._program, dynamics, watched = path.program, path.dynamics, crossing.watched

        def is_ambiguous(expressions: Sequence[Expr]) -> Expr:
            return crossing.is_ambiguous([*map(dynamics.value, _parts_without_draws(expressions))])

        noise = [entry for column in dynamics.columns for entry in column.values()]
        self._is_ambiguous = crossing.is_ambiguous([*noise, *watched.rates, *watched.followed])
        self._at_firings = [
            is_ambiguous([*transition.reset.values(), *transition.targets.values()])
            for transition in dynamics.model.transitions
        ]
        self._at_fixings = ZERO
        for call in (call for call in quantity.calls if call.fixings):
            self._at_fixings |= (call.horizon >= TIME) & is_ambiguous(call.expressions)
        may_be = fold("or", [self._is_ambiguous, self._at_fixings, *self._at_firings], ZERO)
        self.outputs = [] if may_be is ZERO else [path.program.variable("ambiguous")]

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self.outputs, 0))

    def follow(self) -> None:
        """Check the noise, the rates and the integrands, which are used throughout a substep."""
        self._program.assign({ever: ever | self._is_ambiguous for ever in self.outputs})

    def look(self, firing: Expr, at_breakpoint: Expr) -> None:
        """Check the resets and the readings of an event, before the transition ``firing`` fires."""
        fired = (apply("eq", firing, i) & own for i, own in enumerate(self._at_firings))
        now = fold("or", [at_breakpoint & self._at_fixings, *fired], ZERO)
        if now is not ZERO:
            self._program.assign({ever: ever | now for ever in self.outputs})

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        for ever in (rows[row] for row in self.outputs):
            yield only_unexplained(SLIDING, ever)


def _parts_without_draws(expressions: Sequence[Expr]) -> list[Expr]:
    """Return the largest parts that hold no random draw. They determine the law of the whole."""
    drawn = drawn_nodes(expressions)
    parts = (*expressions, *(a for n in walk(expressions) if n in drawn for a in n.args))
    return [part for part in dict.fromkeys(parts) if part not in drawn]
