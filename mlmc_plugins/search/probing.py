"""The random inputs that the paths of both searches have in common.

Those paths go where plain paths hardly ever do, so one of them may take very many steps, or come to
a state in which the model is not defined. That ends the path and not the run, and the path reports
why.
"""

from collections.abc import Sequence

from hybrid_models.expressions.expr import Expr, select, total
from mlmc_plugins.search.distances import LeastDistances
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.inputs import INPUT_ROWS, INPUT_SETTINGS, RandomInputs
from mlmc_plugins.simulation.path import Path

# The entries of ``INPUT_SETTINGS``.
IS_ACTIVE = 0
"""It is 1 for the paths of a search. If it is 0, they are plain paths."""
ROW_WIDTH = 1
"""Each path has this many entries in ``INPUT_ROWS``."""
MOST_STEPS = 2
"""A path is left unfinished after this many substeps and transitions."""
FIRST_FREE_SETTING = 3
"""A subclass may use the entries from here on."""

# The ways in which a path of a search can end.
COMPLETE = 0
UNFINISHED = 1
"""It ran out of steps."""
UNDEFINED = 2
"""It came to a state in which the model is not defined."""
DIVERGED = 3
"""It was on its way to infinity."""

_DIVERGENT_SIZE = 1e15
"""A path that fails with a state as large as this has overflowed, and has not just left the domain
of a function."""


class ProbingInputs(RandomInputs):
    """Its outputs are the way in which the path ended, and then its distances to the routes."""

    steers_hazards = True

    def __init__(self, path: Path, routes: Sequence[Route]) -> None:
        super().__init__(path)
        program = path.program
        self.is_active = program.variable("is a search's path")
        self._ending = program.variable("ending")
        self._steps_left = program.variable("steps left")
        self._row = program.variable("start of the path's row")
        self.distances = LeastDistances(path, routes)
        self._measured_at_draws = {route.transition for route in routes if route.at_draws}
        self.outputs = [self._ending, *self.distances.outputs]
        self.gives_up = self._ending > COMPLETE
        path.survive_faults(self.is_active, self._note_fault)

    def may_tabulate(self, transition: int) -> bool:
        """A distance that is measured at a transition's draws is an expression of its very own."""
        return transition not in self._measured_at_draws

    def start(self) -> None:
        program = self.path.program
        program.assign({self.is_active: self.setting(IS_ACTIVE), self._ending: COMPLETE})
        with program.when(self.is_active):
            row = self.path.number * self.setting(ROW_WIDTH)
            program.assign({self._row: row, self._steps_left: self.setting(MOST_STEPS)})
            self.distances.start()
            self.start_probing()

    def start_probing(self) -> None:
        """Write what a subclass does for a new path of a search."""

    def observe(self) -> None:
        with self.path.program.when(self.is_active):
            is_spent = (self._steps_left < 1) & ~self.gives_up
            ending = select(is_spent, UNFINISHED, self._ending)
            self.path.program.assign({self._steps_left: self._steps_left - 1, self._ending: ending})
            self.distances.observe()

    def setting(self, index: Expr | int) -> Expr:
        return self.path.program.read(INPUT_SETTINGS, index)

    def given(self, column: Expr | int) -> Expr:
        """Read an entry of this path's row."""
        return self.path.program.read(INPUT_ROWS, self._row + column)

    def _note_fault(self) -> None:
        size = total(abs(x) for x in self.path.dynamics.x)
        fault = select(size > _DIVERGENT_SIZE, DIVERGED, UNDEFINED)
        self.path.program.assign({self._ending: select(self.gives_up, self._ending, fault)})
