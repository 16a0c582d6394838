"""Keeps the running maximum of an expression, for a functional that asks when it was attained.

On a plateau, such as that of ``x - max(x - 0.3, 0)``, rounding must not set a new record. That
would hardly change the height of the maximum, but would move its time to any later visit. The
opposite case is a value such as ``1 - exp(-t)``, which goes on rising by less than its rounding
error. The time of its maximum cannot then be found. The record is said to have *stalled*, and the
path reports that as a close call.
"""

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.expr import ONE, Expr, apply, fold, select, walk
from hybrid_models.expressions.rounding import TRUSTED_RANGE, finite_or_zero
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import switch_of
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.substep import Substep


class RecordHigh:
    """The greatest value of an expression so far, and how far rounding may have moved it."""

    def __init__(self, path: Path, value: Expr) -> None:
        self._program, self._value, new = path.program, value, path.program.variable
        self._motion = Boundary(path.dynamics, value)
        self._height, self._error_of_height = new("record"), new("error of record")
        self._error = self._motion.rounding
        self._was_rising = new("rose smoothly")
        """Whether the last substep set a record, and its rise died away with no kink or event."""
        self.has_stalled = new("record has stalled")
        """Whether the value may have gone on rising since the last record, hidden by rounding."""

    def start(self) -> None:
        self._program.assign(
            {
                self._height: self._value,
                self._error_of_height: finite_or_zero(self._error),
                self._was_rising: 0,
                self.has_stalled: 0,
            }
        )

    def after_substep(self, substep: Substep, high: Expr) -> Expr:
        """Return the high to report for a substep, and update the record.

        That is the substep's greatest value, or the old record if only rounding may have put the
        value above it.
        """
        value, end = self._value, substep.at_end(self._value)
        error = select(end > value, substep.at_end(self._error), self._error)
        is_new, found = self._compare(high, error)
        if self._motion.has_noise is not ONE:
            is_noiseless = ~self._motion.has_noise
            least = self._height - self._error_of_height - finite_or_zero(error)
            is_level = is_noiseless & ~is_new & (value >= least) & (end >= least)
            # A rate that has itself been rounded to 0 is known by the smooth rise before it.
            stalls = is_level & ((self._motion.rate > 0) | self._was_rising)
            is_brief = substep.dt <= TRUSTED_RANGE * INSTANT
            is_smooth = is_noiseless & self._stays_on_one_branch(substep)
            has_slowed = substep.at_end(self._motion.rate) * substep.dt <= TRUSTED_RANGE * error
            rises = (is_new & has_slowed & (end > value)) | (is_level & is_brief & self._was_rising)
            self._program.assign(
                {
                    self.has_stalled: self.has_stalled | (stalls & is_smooth & ~is_brief),
                    self._was_rising: rises & is_smooth & (substep.cuts < 1),
                }
            )
        return found

    def after_jump(self, before: Expr) -> Expr:
        """Do the same as ``after_substep`` for a transition, given the value before it."""
        is_new, found = self._compare(apply("max", before, self._value), self._error)
        is_level = ~is_new & (before >= self._height - self._error_of_height)
        stalls = is_level & (self._value > before)
        self._program.assign({self._was_rising: 0, self.has_stalled: self.has_stalled | stalls})
        return found

    def _compare(self, high: Expr, error: Expr) -> tuple[Expr, Expr]:
        """Update the record. Return whether ``high`` is a new one, and the value to report."""
        error = finite_or_zero(error + RELATIVE_ERROR * abs(high))
        is_new = self._program.let(high > self._height + self._error_of_height + error)
        found = self._program.let(select(is_new, high, apply("min", high, self._height)))
        self._program.assign(
            {
                self._height: select(is_new, found, self._height),
                self._error_of_height: select(is_new, error, self._error_of_height),
                self.has_stalled: self.has_stalled & ~is_new,
            }
        )
        return is_new, found

    def _stays_on_one_branch(self, substep: Substep) -> Expr:
        """Return whether the substep meets no kink or jump of the value, or of its rate of
        change."""
        same = []
        for n in walk([self._value, self._motion.rate]):
            if (gap := switch_of(n)) is None or not self._motion.dynamics.moves(gap):
                continue
            if n.op in ("floor", "table"):
                branch = n if n.op == "floor" else n.value.piece.of(gap)
            else:
                branch = (gap > 0) - (gap < 0)
            same.append(apply("eq", branch, substep.at_end(branch)))
        return fold("and", same, ONE)
