"""Finds the paths on which a level's exchanges have not resolved the units' interaction.

On such a path the error need not halve with the cell, so the corrections may not show it. A pilot
that meets one takes shorter cells. After the pilot, such paths count towards the bias
(``drivers.hidden_bias``). A path is *unresolved* if any of these happens:

- A unit responds to the others within much less than a cell.
- A rate is negative, as when two units both take the last of a shared stock within one cell.
- A timed transition fires between exchanges.
- A unit fires twice in one instant, where a transition of another unit might belong in between.
- A brief pulse takes a port far beyond every value that the exchanges have seen.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, fold, name
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.paths.program import BATCH, BATCH_SIZE, PathProgram
from mlmc_plugins.populations import tables
from mlmc_plugins.populations.influence import Role
from mlmc_plugins.populations.observer import UNITS, UnitObserver
from mlmc_plugins.records import Array

_MOST_HAZARD_IN_A_CELL = 2.0
"""If a rate that depends on other units spends more in one cell, its transition follows each
exchange nearly at once."""

HAS_TURN = name("@has the turn")
HAS_FIRED = name("@has fired in this event")
IS_UNRESOLVED = name("@is unresolved")


@dataclass(frozen=True)
class CoupledObserver(UnitObserver):
    """Follows a unit's ports and firings, for the signs that are listed above."""

    sent: tuple[Expr, ...]
    """The unit's outputs and outboxes."""
    rates: tuple[Expr, ...]
    """The rates that other units can change, as the model gives them."""
    receipts: int
    """The unit's number of transitions that only receive kicks. They come first."""
    has_order: bool
    """Whether the order of transitions within an instant may matter."""

    def numbered(self, path_program: PathProgram) -> Expr:
        program, whole_path = path_program.program, self.whole_path(path_program)
        units = program.read(UNITS, 0)
        paths = apply("floor", (program.read(BATCH, BATCH_SIZE) + 0.5) / units)
        starts = {
            tables.PLACE: (path_program.path.number - whole_path * units) * paths + whole_path
        }
        starts |= dict.fromkeys([HAS_TURN, HAS_FIRED, IS_UNRESOLVED], ZERO)
        for port in range(len(self.sent)):
            starts |= zip(_extremes(port), [INFINITY, -INFINITY] * 2, strict=True)
        program.assign({program.declare(x): start for x, start in starts.items()})
        return super().numbered(path_program)

    def rank(self, path_program: PathProgram, transition: Expr) -> Expr:
        """What fires in a later round comes later, whatever its number."""
        read = path_program.program.read
        earlier = read(tables.ORDERS, tables.ROUND) * read(tables.ORDERS, tables.TRANSITIONS)
        return earlier + super().rank(path_program, transition)

    def moved(self, path_program: PathProgram) -> None:
        program, dynamics = path_program.program, path_program.path.dynamics
        for port, value in enumerate(self.sent):
            if dynamics.moves(value):
                _widen(path_program, _extremes(port)[:2], dynamics.value(value))
        is_inner = program.read(tables.ORDERS, tables.STOP) > TIME
        with program.when(tables.INNER_STEPS.is_kept(program) & is_inner):
            place = program.read(tables.FIRST_PLACE, 0) + tables.PLACE
            tables.INNER_STEPS.append(program, [place, TIME])

    @contextlib.contextmanager
    def firing(self, path_program: PathProgram, transition: Expr) -> Iterator[None]:
        program, width = path_program.program, len(Role._fields)
        row = program.let(self.number_in_model(path_program, transition) * width)
        interacts, is_timed, _ = (program.read(tables.ROLES, row + i) > 0 for i in range(width))
        is_misplaced = is_timed & ~HAS_TURN & (path_program.quantity.horizon >= TIME)
        if self.has_order:
            is_misplaced |= HAS_FIRED
        program.assign(
            {
                IS_UNRESOLVED: IS_UNRESOLVED | (interacts & is_misplaced),
                HAS_FIRED: transition >= self.receipts,
            }
        )
        with program.when(interacts & (is_timed | ~HAS_TURN)):
            tables.FIRINGS.append(program, [self.whole_path(path_program), TIME, is_timed])
        with super().firing(path_program, transition):
            yield
        # The transitions of an exchange are in their exact place, and make no pulse.
        with program.when(~HAS_TURN):
            for port, value in enumerate(self.sent):
                _widen(path_program, _extremes(port)[:2], path_program.path.dynamics.value(value))

    def is_too_fast(self, path_program: PathProgram) -> Expr:
        """Return the condition that the unit's feedback or its rates do not suit the cell."""
        cell, dynamics = path_program.clock.span.length, path_program.path.dynamics
        faults = [
            (squared * cell * cell > feedback.LONGEST**2) & (squared < INFINITY)
            for _, squared in feedback.squared_rates(dynamics)
        ]
        for rate in map(dynamics.value_in_equation, self.rates):
            faults.append((rate < 0) | (rate * cell > _MOST_HAZARD_IN_A_CELL))
        return fold("or", faults, ZERO)

    def reported(self, path_program: PathProgram, port: int, value: Expr) -> None:
        """Note a value that an exchange has seen."""
        _widen(path_program, _extremes(port)[2:], value)

    def ended(self, path_program: PathProgram) -> None:
        """Store what the unit has found."""
        program = path_program.program
        program.write(tables.UNRESOLVED, tables.PLACE, IS_UNRESOLVED)
        extremes = (x for port in range(len(self.sent)) for x in _extremes(port))
        for i, x in enumerate(extremes):
            program.write(tables.EXTREMES, tables.entry_of(program, i), x)


def has_missed_a_pulse(extremes: Array) -> Array:
    """Return for each path whether a port had a pulse that fell between two exchanges.

    That is so if it left the range of its reported values by more than the width of that range.
    ``extremes`` is one kind's table, with the shape (ports, 4, units, paths). The units are pooled,
    so a brief stay counts only if no unit of the kind was ever seen in such a state.
    """
    lowest, seen_low = extremes[:, ::2].min(axis=2).swapaxes(0, 1)
    highest, seen_high = extremes[:, 1::2].max(axis=2).swapaxes(0, 1)
    excess = np.maximum(seen_low - lowest, highest - seen_high)
    return np.asarray((excess > seen_high - seen_low).any(axis=0))


def _extremes(port: int) -> list[Expr]:
    labels = "lowest", "highest", "lowest reported", "highest reported"
    return [name(f"@{label} value of port {port}") for label in labels]


def _widen(path_program: PathProgram, bounds: list[Expr], value: Expr) -> None:
    low, high = bounds
    path_program.program.assign({low: apply("min", low, value), high: apply("max", high, value)})
