"""The two rules of Soudjani, Majumdar and Nagapetyan (2017), which look at grid points only."""

from mlmc_plugins.simulation.crossing.projection import move_onto
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.substep import Substep


class Sampled(CrossingRule):
    """A path that has passed a guard stays where it is, as under a digital controller."""


class Project(CrossingRule):
    """A path that has passed a guard is moved back onto it along the normal (their Algorithm 1)."""

    def land(self, substep: Substep) -> None:
        program, guards = self.path.program, self.watched.guards
        fires = [program.let(guard.holds(substep.has_passed)) for guard in guards]
        for guard, firing in zip(guards, fires, strict=True):
            for boundary in guard.boundaries:
                with program.when(firing & boundary.ahead & (substep.at_end(boundary.gap) < 0)):
                    move_onto(self.path, substep, boundary)
                    if not boundary.flat:  # Rounding can leave the path just short of it.
                        program.assign({self.met: self.numbers[boundary]})
