"""The Brownian path W of one simulated path, drawn only where the steps need it.

W is known at the present time, and at the end of the current *interval*. An interval is a cell of
the level's grid, or a half of an interval. Halving draws W at the middle from the interval's key,
and gives each half a key of its own. So two paths with one key see the same W at any middle that
both draw, however differently they divide the time (Gaines and Lyons, 1997).

A coarse path draws the middle of each interval even if it takes the interval in one step, because
the fine path stops there. That lets it meet its events where the fine path does. Its law is still
exactly that of an uncoupled path, since the middle only supplies draws that such a path would make
afresh. Once anything else has depended on the middle, the middle is forgotten.
"""

from collections.abc import Sequence

from hybrid_models.expressions.expr import TIME, Expr, apply, select
from mlmc_plugins.compiler.program import LaneArray, Operand, Program
from mlmc_plugins.randomness.coupled import CellNoise
from mlmc_plugins.randomness.keys import Key, Purpose

MOST_HALVINGS = 40
"""The most times that a grid cell can be halved. It sets the size of the stack of waiting halves.
"""


class BrownianPath:
    """Holds the current interval, and a stack of the late halves that are still to come."""

    def __init__(self, program: Program, processes: int, areas: int) -> None:
        self._program, new = program, program.variable
        first = len(program.variables)
        self.end, self.width = new("interval end"), new("interval width")
        self.to_end = [new("W to end") for _ in range(processes)]
        """W at the interval's end, minus W now."""
        self.has_middle = new("has middle")
        self.to_middle = [new("W to middle") for _ in range(processes)]
        """W at the interval's middle, minus W now. It is valid only if ``has_middle`` is true."""
        self.key, self.late_key = Key(new("key")), Key(new("late key"))
        """``key`` is the interval's. With a middle, these are the keys of its two halves."""
        self.is_whole_cell = new("is a whole cell")
        """Whether the interval is a grid cell, of which no part has been used."""
        self.areas = [new("area") for _ in range(areas)]
        """The Lévy areas that the coupling gave. They are valid only for a whole grid cell."""
        self.waiting = new("waiting halves")
        """The number of halves on the stack."""
        self.variables = program.variables[first:]
        self._interval = [self.end, self.width, self.key.bits, *self.to_end]
        self._stack = LaneArray((MOST_HALVINGS + 1) * len(self._interval), is_stack=True)

    @property
    def middle(self) -> Expr:
        return self.end - 0.5 * self.width

    def enter(self, noise: CellNoise, end: Expr, width: Expr) -> None:
        """Make a new grid cell the current interval."""
        values: dict[Expr, Operand] = {self.has_middle: 0, self.is_whole_cell: 1}
        values.update(zip(self._interval, [end, width, noise.key.bits, *noise.dW], strict=True))
        values.update(zip(self.areas, noise.areas, strict=True))
        if noise.middle is not None and noise.late_key is not None:
            values |= {self.has_middle: 1, self.late_key.bits: noise.late_key.bits}
            values.update(zip(self.to_middle, noise.middle, strict=True))
        self._program.assign(values)

    def skip_to_now(self) -> None:
        """Scale the increments to the time that is left, in a cell entered part way through."""
        half, is_late = 0.5 * self.width, self.has_middle & (self.middle <= TIME)
        early, late, whole = (
            apply("sqrt", apply("confine", (end - TIME) / length, 0, 1))
            for end, length in ((self.middle, half), (self.end, half), (self.end, self.width))
        )
        changes: dict[Expr, Operand] = {
            self.has_middle: self.has_middle & ~is_late,
            self.is_whole_cell: 0,
        }
        changes[self.key.bits] = Key.either(is_late, self.late_key, self.key).bits
        for w, m in zip(self.to_end, self.to_middle, strict=True):
            changes |= {
                w: select(self.has_middle, early * m + late * (w - m), whole * w),
                m: early * m,
            }
        self._program.assign(changes)

    def draw_middle(self) -> None:
        """Draw W at the middle from the Brownian bridge, unless the middle is known or past."""
        with self._program.when(~self.has_middle & (self.middle > TIME)):
            normals = self.key.child(Purpose.MIDDLE).normals(len(self.to_end))
            point = bridge_point(self.middle - TIME, self.end - TIME, self.to_end, normals)
            self._program.assign(
                {
                    **dict(zip(self.to_middle, point, strict=True)),
                    self.has_middle: 1,
                    self.key.bits: self.key.child(Purpose.EARLY_HALF).bits,
                    self.late_key.bits: self.key.child(Purpose.LATE_HALF).bits,
                }
            )

    def halve(self) -> None:
        """Keep the half that holds the present time. A late half waits on the stack."""
        program = self._program
        self.draw_middle()
        with program.when(self.has_middle):
            rest = (a - b for a, b in zip(self.to_end, self.to_middle, strict=True))
            for i, value in enumerate([self.end, 0.5 * self.width, self.late_key.bits, *rest]):
                program.write(self._stack, self.waiting * len(self._interval) + i, value)
            program.assign(
                {
                    **dict(zip(self.to_end, self.to_middle, strict=True)),
                    self.end: self.middle,
                    self.waiting: self.waiting + 1,
                }
            )
        program.assign({self.width: 0.5 * self.width, self.has_middle: 0, self.is_whole_cell: 0})

    def resume(self) -> None:
        """Make the half on top of the stack the current interval."""
        program, size = self._program, len(self._interval)
        program.assign({self.waiting: self.waiting - 1, self.has_middle: 0, self.is_whole_cell: 0})
        stored = [program.read(self._stack, self.waiting * size + i) for i in range(size)]
        program.assign(dict(zip(self._interval, stored, strict=True)))

    def remove_drift(self, drift: Sequence[Expr], start: Expr, end: Expr) -> None:
        """Subtract a constant drift from W between the two times."""
        to_middle = apply("max", apply("min", self.middle, end) - start, 0)
        changes = {w: w - rate * (end - start) for w, rate in zip(self.to_end, drift, strict=True)}
        changes |= {w: w - rate * to_middle for w, rate in zip(self.to_middle, drift, strict=True)}
        self._program.assign(changes)

    def go_on_from(self, t: Expr, dW: Sequence[Expr], keeps_middle: Expr) -> None:
        """Use up ``dW``, after a substep that ended at a time ``t`` within the interval.

        The rest of the interval gets a new key, so that no draw is used twice.
        """
        past_middle = self.has_middle & (t >= self.middle)
        key = Key.either(past_middle, self.late_key, self.key).child(Purpose.AFTER_CUT)
        self._program.assign(
            {
                **{w: w - used for w, used in zip(self.to_end, dW, strict=True)},
                **{w: w - used for w, used in zip(self.to_middle, dW, strict=True)},
                self.key.bits: key.bits,
                self.has_middle: keeps_middle & ~past_middle,
                self.is_whole_cell: 0,
            }
        )


def bridge_point(s: Expr, dt: Expr, dW: Sequence[Expr], normals: Sequence[Expr]) -> list[Expr]:
    """Draw W(s) from the Brownian bridge with W(0) = 0 and W(dt) = dW.

    It is normal, with mean dW s / dt and variance s (1 − s / dt).
    """
    share = s / dt
    spread = apply("sqrt", apply("max", s * (1 - share), 0))
    return [share * w + spread * z for w, z in zip(dW, normals, strict=True)]
