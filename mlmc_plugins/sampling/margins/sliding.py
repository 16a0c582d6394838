"""Paths that slide along the very threshold of a comparison in a rate, a noise or an integrand.

Read to the letter, ``x > 0`` is false while x slides at 0. In any real relay it is true for a share
of the time. The model does not say which is meant, so such a path is in doubt.
"""

from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import ZERO, Array, Expr
from mlmc_plugins.ledger import SLIDING
from mlmc_plugins.sampling.margins.margin import Margin, only_unexplained
from mlmc_plugins.sampling.moving.crossing.rule import CrossingRule
from mlmc_plugins.sampling.moving.path import Path


class SlidingMargins:
    def __init__(self, path: Path, crossing: CrossingRule) -> None:
        self._program, lookout = path.program, crossing.lookout
        noise = [entry for column in path.dynamics.columns for entry in column.values()]
        self._is_ambiguous = crossing.is_ambiguous([*noise, *lookout.rates, *lookout.streams])
        self.outputs = [] if self._is_ambiguous is ZERO else [path.program.variable("ambiguous")]

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self.outputs, 0))

    def follow(self) -> None:
        self._program.assign({ever: ever | self._is_ambiguous for ever in self.outputs})

    def read(self, rows: Mapping[Expr, Array]) -> Iterator[Margin]:
        for ever in (rows[row] for row in self.outputs):
            yield only_unexplained(SLIDING, ever)
