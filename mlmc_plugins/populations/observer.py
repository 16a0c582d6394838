"""What a path program does in addition when each of its paths is one unit of a population."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply, fold, name, select
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.equations.precision import INSTANT
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import Observer, PathProgram

UNITS = Table("units")
"""The number of units, and then each unit's constants and the numbers of its transitions."""
CHANGES = Log("changes")
"""The transitions that changed a sum, in the columns that ``replay`` names."""
_LAST_TIME = name("@last transition's time")
_RANK = name("@rank")


@dataclass(frozen=True)
class UnitObserver(Observer):
    """Gives each path its unit's constants, and logs the changes in its shares of the sums.

    With U units of this kind, path p of the batch is unit p mod U of the whole path p div U.
    """

    constants: tuple[Expr, ...]
    logged: tuple[Expr, ...]
    """The unit's shares of the sums whose whole course is needed."""

    def numbered(self, path_program: PathProgram) -> Expr:
        """Load the unit's constants, which its start state may read."""
        program = path_program.program
        values = [
            program.read(UNITS, self._row(path_program) + i) for i in range(len(self.constants))
        ]
        program.assign(dict(zip(map(program.declare, self.constants), values, strict=True)))
        program.assign({program.declare(_LAST_TIME): -1})
        return path_program.path.number

    @contextlib.contextmanager
    def firing(self, path_program: PathProgram, transition: Expr) -> Iterator[None]:
        """Log the changes that a transition makes, with a rank that orders those of one instant.

        The rank is the transition's number in the whole model. But a transition cannot come before
        an earlier one of its own unit, so within an instant the rank never falls.
        """
        program = path_program.program
        before = [program.let(term) for term in self.logged]
        yield
        if self.logged:
            number = self.rank(path_program, transition)
            rank = select(_LAST_TIME < TIME, number, apply("max", number, program.declare(_RANK)))
            program.assign({_RANK: rank, _LAST_TIME: TIME})
            changes = [term - old for term, old in zip(self.logged, before, strict=True)]
            with program.when(fold("or", (apply("ne", change, 0) for change in changes), ZERO)):
                CHANGES.append(
                    program, [self.whole_path(path_program), TIME, INSTANT, _RANK, *changes]
                )

    def rank(self, path_program: PathProgram, transition: Expr) -> Expr:
        """Return the least rank that a firing of this transition can have."""
        return self.number_in_model(path_program, transition)

    def number_in_model(self, path_program: PathProgram, transition: Expr) -> Expr:
        """Return the number that one of the unit's transitions has in the whole model."""
        entry = self._row(path_program) + len(self.constants) + transition
        return path_program.program.read(UNITS, entry)

    def whole_path(self, path_program: PathProgram) -> Expr:
        """Return p div U. Adding a half keeps rounding from moving the quotient across a whole."""
        units = path_program.program.read(UNITS, 0)
        return apply("floor", (path_program.path.number + 0.5) / units)

    def _row(self, path_program: PathProgram) -> Expr:
        """Return the index in ``UNITS`` at which this unit's entries begin."""
        path, whole_path = path_program.path, self.whole_path(path_program)
        unit = path.number - whole_path * path_program.program.read(UNITS, 0)
        return 1 + unit * (len(self.constants) + len(path.dynamics.model.transitions))
