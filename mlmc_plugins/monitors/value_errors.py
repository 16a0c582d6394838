"""Tracks the rounding error of a functional's value along a path."""

import numpy as np

from hybrid_models.expressions.constants import RELATIVE_ERROR, UNIT_ROUNDOFF
from hybrid_models.expressions.expr import ZERO, Array, Expr, apply
from mlmc_plugins.equations.lost_terms import has_lost_a_term
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.monitors.comparisons import ValueErrors
from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.simulation.path import Path


class ErrorTracker:
    """Keeps the ``ValueErrors`` of one call, in variables of the path.

    A functional either picks one of its expression's values, or adds them up over time. In the
    first case its error is the largest of theirs. In the second it comes from the errors of the
    times at which the segments begin and end.
    """

    def __init__(self, path: Path, call: Call, value: Expr, is_compared: bool) -> None:
        """Unless the property compares the value with something, only ``own`` is tracked."""
        self._program, self._call, dynamics = path.program, call, path.dynamics
        needs = call.functional.declared("needs")
        picks = not call.is_followed or bool(needs & {"high", "low", "at_high"})
        self._is_exit = "exit" in needs
        self._adds_up = not (picks or self._is_exit or dynamics.noise_coefficients(value))
        error = dynamics.precision.error(value)
        self._now = ValueErrors(
            # The sum over a number of fixings is rounded once for each.
            error + len(call.fixings) * UNIT_ROUNDOFF * abs(value) if picks else ZERO,
            dynamics.timing_error(value) if picks and is_compared else ZERO,
            has_lost_a_term(dynamics, value) if is_compared else ZERO,
        )
        is_kept = ValueErrors(
            # Whatever reads a value allows for its last digit anyway.
            self._now.own is not ZERO and self._now.own is not RELATIVE_ERROR * abs(value),
            self._now.timing is not ZERO or (is_compared and (self._is_exit or self._adds_up)),
            self._now.has_lost_a_term is not ZERO,
        )
        new = path.program.variable
        self._kept = ValueErrors(*(new("error of a value") if kept else ZERO for kept in is_kept))
        self.outputs = [row for row in self._kept if row is not ZERO]

    def start(self) -> None:
        self._program.assign(dict.fromkeys(self.outputs, 0))

    def look(self) -> None:
        """Note the present errors, at a place where the functional reads its expression."""
        reads_once = not (self._call.is_followed or self._call.fixings)
        self._program.assign(
            {
                kept: now if reads_once else apply("max", kept, now)
                for kept, now in zip(self._kept, self._now, strict=True)
                if kept is not ZERO
            }
        )

    def note_segment(self, start: Expr, end: Expr) -> None:
        """Add the timing error of a segment, given the expression's values at its ends."""
        if self._adds_up and (timing := self._kept.timing) is not ZERO:
            self._program.assign({timing: timing + INSTANT * apply("max", abs(start), abs(end))})

    def note_exit(self) -> None:
        """Note the error of the time, at the event whose time is the functional's value."""
        if self._is_exit and self._kept.timing is not ZERO:
            self._program.assign({self._kept.timing: INSTANT})

    def read(self, rows: Array) -> Array:
        """Return a row for each field of ``ValueErrors``, given the rows of ``outputs``."""
        errors = np.zeros((len(self._kept), rows.shape[1]))
        errors[[kept is not ZERO for kept in self._kept]] = rows
        return errors
