"""The linear map from what the units of a coupled population send to what they receive."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Expr, name
from mlmc_plugins.populations.decoupling import Decoupled
from mlmc_plugins.populations.ports import Signal
from mlmc_plugins.populations.units import Unit
from mlmc_plugins.records import Array

_Row = dict[int, float]
"""A row of a sparse matrix, by column."""


class Wiring:
    """Computes every unit's inputs and kicks, on all the paths of a batch at once.

    An array of what is *sent* or *received* has a column for each path. Its rows go by kind, within
    that by port, and within that by unit. A sum that N units read is computed once, and each then
    subtracts its own terms from it, so the cost is of order N.
    """

    def __init__(
        self, apart: Decoupled, kinds: Sequence[Sequence[Unit]], extrapolated: Set[Expr]
    ) -> None:
        self._parameters = {name(key): value for key, value in apart.model.parameters.items()}
        ports = apart.ports
        sent, self.sent_rows = _layout(
            kinds, {u: [*p.outputs, *p.outboxes] for u, p in ports.items()}
        )
        received, self.received_rows = _layout(
            kinds, {u: [*p.inputs, *p.inboxes] for u, p in ports.items()}
        )
        self._row_of = {port: row for row, port in enumerate(sent)}
        self.is_outbox = np.array([x in ports[unit].outboxes for unit, x in sent])
        self.is_kick = np.array([x in ports[unit].inboxes for unit, x in received])
        self.is_extrapolated = np.array([x in extrapolated for _, x in received])

        sums: dict[tuple[tuple[int, float], ...], int] = {}
        numbers: dict[Signal, tuple[_Row, int]] = {}
        rows: list[_Row] = []
        for unit, x in received:
            signal = ports[unit].inputs.get(x) or ports[unit].inboxes[x]
            if signal not in numbers:
                whole = self._row(signal)
                if x in ports[unit].inboxes:
                    whole |= self._missing_own_kick(ports[unit].outboxes, unit, whole)
                numbers[signal] = whole, sums.setdefault((*sorted(whole.items()),), len(sums))
            whole, number = numbers[signal]
            own = (self._row_of[unit, e] for e in (*ports[unit].outputs, *ports[unit].outboxes))
            rows.append({c: -whole[c] for c in own if c in whole} | {len(sent) + number: 1.0})
        self._sums = _matrix([*map(dict, sums)], len(sent))
        self._less_own = _matrix(rows, len(sent) + len(sums))
        self.board_rows = len(sent) + len(sums)

    def deliver(self, board: Array, received: Array) -> None:
        """Fill ``received``. The board has the rows that are sent, and then room for the sums."""
        sent = len(self.is_outbox)
        board[sent:] = self._sums @ board[:sent]
        received[:] = self._less_own @ board

    def _row(self, signal: Signal) -> _Row:
        row: _Row = {}
        weights = evaluate([term.weight for term in signal], self._parameters)
        for term, weight in zip(signal, weights, strict=True):
            column = self._row_of[term.unit, term.value]
            row[column] = row.get(column, 0.0) + float(weight)
        return row

    def _missing_own_kick(self, outboxes: Sequence[Expr], unit: Unit, others: _Row) -> _Row:
        """Return a term for a unit's kick to itself, if all the others kick it with one weight.

        With that term, every unit of a network that is joined all to all reads the same sum, which
        is computed once. The term is subtracted again with the unit's own terms.
        """
        if len(outboxes) != 1 or len({*others.values()}) != 1:
            return {}
        return {self._row_of[unit, outboxes[0]]: next(iter(others.values()))}


def _layout(
    kinds: Sequence[Sequence[Unit]], ports: Mapping[Unit, Sequence[Expr]]
) -> tuple[list[tuple[Unit, Expr]], list[slice]]:
    """Return the unit and the port of each row, and the rows of each kind."""
    rows: list[tuple[Unit, Expr]] = []
    slices = []
    for units in kinds:
        first = len(rows)
        rows += [(unit, ports[unit][k]) for k in range(len(ports[units[0]])) for unit in units]
        slices.append(slice(first, len(rows)))
    return rows, slices


def _matrix(rows: Sequence[_Row], width: int) -> Any:
    from scipy.sparse import csr_array

    starts = np.cumsum([0, *map(len, rows)])
    entries = [w for row in rows for w in row.values()], [c for row in rows for c in row], starts
    return csr_array(entries, shape=(len(rows), width))
