"""Advances the units of a coupled population cell by cell, and exchanges their ports in between.

Over the cell from t[n] to t[n+1], a unit's input s keeps the value s(t[n]). That has weak order 1.
Where it is safe, the input is instead extrapolated to the cell's middle from its change over the
last cell, as in the two-step Adams–Bashforth method. On equal cells, the unit then reads

    s(t[n]) + (s(t[n]) - s(t[n-1])) / 2,

which has weak order 2. ``influence`` decides where that is safe.

In a *round*, every lane runs until it must wait, and the ports are then passed on. One round
crosses a cell. More may follow at its end, without time moving, to deliver kicks and to fire the
transitions that those set off. A unit that may fire in such a round is said to have a *turn*.

The exchanges depend on a path's own level and on nothing else, so the levels telescope.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mlmc_plugins.compiler.program import Table
from mlmc_plugins.populations import tables
from mlmc_plugins.populations.plan import Interaction
from mlmc_plugins.populations.resolution import has_missed_a_pulse
from mlmc_plugins.records import Array
from mlmc_plugins.simulation.failure import OVERSHOOT, PathFailure
from mlmc_plugins.simulation.grid import Span

SAME_INSTANT = 1e-10
"""An event belongs to an exchange if it is early by less than this share of the time. No clock is
taken to have a larger rounding error."""
_MOST_TURNS_FOR_A_TRANSITION = 20
"""An instant in which there are more turns than this for each transition is taken to be endless."""


class Exchange:
    """The tables through which one batch of paths exchanges, and the rounds that fill them."""

    def __init__(self, interaction: Interaction, units: Sequence[int], paths: int) -> None:
        """``units`` has the number of units of each kind."""
        self._interaction, self._wiring = interaction, interaction.wiring
        self._roles = np.array(interaction.roles, dtype=np.float64)
        self._is_ordered = np.array([*(role.is_ordered for role in interaction.roles), False])
        self._orders = np.array([0.0, 0.0, len(interaction.roles)])
        """The entries ``ROUND``, ``STOP`` and ``TRANSITIONS`` of ``tables.ORDERS``."""
        self._board = np.zeros((self._wiring.board_rows, paths))
        """It has a row for each port that is sent, and then one for each sum of those."""
        self._sent = self._board[: len(self._wiring.is_outbox)]
        self._received = np.zeros((len(self._wiring.is_kick), paths))
        self._due, self._turns, self._unresolved = np.zeros((3, sum(units), paths))
        self._extremes = [
            np.zeros(((rows.stop - rows.start) // count, 4, count, paths))
            for rows, count in zip(self._wiring.sent_rows, units, strict=True)
        ]
        self._all_sent = np.zeros_like(self._board)
        """In the rows of the outboxes, this has the size of all that each has sent."""
        self._was_kicked = np.zeros(self._received.shape, dtype=bool)
        ends = np.cumsum(units)
        self._unit_rows = [*map(slice, ends - units, ends)]
        self.history: list[Array] | None = None
        """If this is a list, each exchange adds all the ports' values to it three times: on
        arrival, once the kicks have been delivered, and on leaving."""

    def tables_of(self, kind: int) -> dict[Table, Array]:
        rows = self._unit_rows[kind]
        return {
            tables.ORDERS: self._orders,
            tables.ROLES: self._roles,
            tables.FIRST_PLACE: np.array([float(self._due[: rows.start].size)]),
            tables.SENT: self._sent[self._wiring.sent_rows[kind]],
            tables.RECEIVED: self._received[self._wiring.received_rows[kind]],
            tables.EXTREMES: self._extremes[kind],
            tables.DUE: self._due[rows],
            tables.TURNS: self._turns[rows],
            tables.UNRESOLVED: self._unresolved[rows],
        }

    def run(self, spans: Sequence[Span], advance: Callable[[], None]) -> None:
        """Take the paths to their end. ``advance`` runs the lanes of every kind for one round."""

        def next_round() -> None:
            self._orders[tables.ROUND] += 1
            self._due.fill(np.inf)
            advance()
            self._wiring.deliver(self._board, self._received)

        next_round()
        self._settle(next_round, has_new_inputs=True)
        received, weights = self._received, 0.5 * self._wiring.is_extrapolated[:, None]
        change, last_length = np.zeros_like(received), np.inf
        for start, end, cells in spans:
            length = (end - start) / cells
            for cell in range(1, cells + 1):
                at_start = received.copy()
                change *= weights * min(length / last_length, 1)
                received += change
                self._orders[tables.STOP] = (start + cell * length) * (1 - SAME_INSTANT)
                next_round()
                change, last_length = received - at_start, length
                self._settle(next_round, has_new_inputs=False)
        self._orders[tables.STOP] = np.inf
        next_round()

    def is_unresolved(self) -> Array:
        """After ``run``, return for each path whether it is unresolved; see ``resolution``.

        Two kicks that cancel within a cell are a brief pulse too, which their target never sees. So
        a path is unresolved if kicks were sent to a variable that never received any. To find where
        they were sent, their sizes are delivered once more. Each outbox gets a different factor, so
        that weights of opposite sign do not cancel again.
        """
        gross, factors = np.empty_like(self._received), np.arange(2, 2 + len(self._board)) ** -0.5
        self._wiring.deliver(self._all_sent * factors[:, None], gross)
        signs = [((gross != 0) & ~self._was_kicked)[self._wiring.is_kick], self._unresolved]
        return np.asarray(np.vstack([*signs, *map(has_missed_a_pulse, self._extremes)]).max(axis=0))

    def _settle(self, next_round: Callable[[], None], has_new_inputs: bool) -> None:
        """Deliver kicks and fire transitions until nothing more is due in this instant."""
        self._record()
        for number in range(_MOST_TURNS_FOR_A_TRANSITION * len(self._roles)):
            if has_kicks := self._sent[self._wiring.is_outbox].any():
                self._all_sent += abs(self._board)
                self._was_kicked |= self._received != 0
            if has_kicks or has_new_inputs:
                next_round()  # Each unit looks again at what is due.
            if number == 0:
                self._record()
            if self._due.min() == np.inf:
                self._record()
                return
            self._turns[:] = self._whose_turn()
            next_round()
            self._turns[:] = 0
            has_new_inputs = self._interaction.has_order
        raise PathFailure(
            "the units set off each other's transitions endlessly within one instant, at "
            f"t = {self._orders[tables.STOP]:.6g}",
            OVERSHOOT,
        )

    def _whose_turn(self) -> Array:
        """Return the units that fire next, so that an instant keeps the order of the model's file.

        The first transition that is due always fires. So does every other that comes before the
        first one whose order matters (``Role.is_ordered``). If the property reads a variable that
        is kicked, a unit with nothing due gets a turn too, in which it takes in its kicks.
        """
        due, nothing = self._due, len(self._roles)
        is_ordered = self._is_ordered[np.minimum(due, nothing).astype(np.intp)]
        first_ordered = np.where(is_ordered, due, nothing).min(axis=0)
        fires = (due < first_ordered) | (due == np.minimum(due.min(axis=0), nothing))
        return np.asarray(fires | (self._interaction.watches_kicks & (due == np.inf)))

    def _record(self) -> None:
        if self.history is not None:
            self.history.append(np.vstack([self._sent, self._received]))
