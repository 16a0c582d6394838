"""Splitting and Russian roulette, by a weight window.

A branch of weight w in a region of importance I should have w I near 1. If w I is too large, the
branch is split into n copies of weight w / n. If it is too small, the branch survives with
probability p and its weight becomes w / p. Neither changes the expected weight, so the estimate is
unbiased whatever I is.
"""

from collections.abc import Set

from hybrid_models.expressions.expr import Expr, apply, select
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.rare import stack
from mlmc_plugins.rare.members import Members
from mlmc_plugins.rare.pasts import Pasts
from mlmc_plugins.rare.tables import setting
from mlmc_plugins.simulation.path import Path


class Branching:
    """This writes the decision to split or drop a branch, and the copying of its clones."""

    split_above = 2.0
    """A branch is split if w I is above this. Without a window in which it is left alone, a branch
    near the edge of a region would be split and dropped by turns."""

    roulette_below = 1 / 3
    """A branch may be dropped if w I is below this."""

    least_survival = 0.5
    """A branch survives a stage with at least this probability. The pilot takes some regions to be
    hopeless by chance, and a branch that crossed one would otherwise come out with a huge
    weight."""

    def __init__(self, path: Path) -> None:
        self._program = path.program
        self._key = path.key
        self.weight = path.program.variable("weight")

    def split_or_drop(self, importance: Expr, stage: Expr) -> Expr:
        """Push any clones, and return whether the lane's own branch ends here.

        If branches are parked, each one that is still under way is pushed whole and ends here.
        """
        program, key = self._program, self._key
        deserved = program.let(self.weight * importance)
        may_split = stack.has_room(program) & (stage < setting(program, "last_stage_for_clones"))
        rounded = apply("min", apply("floor", deserved + 0.5), stack.MOST_COPIES)
        is_heavy, is_light = deserved > self.split_above, deserved < self.roulette_below
        copies = program.local("copies", select(may_split & is_heavy, rounded, 1))
        parks = setting(program, "parks") > 0
        survival = program.let(select(deserved > 0, apply("max", deserved, self.least_survival), 0))
        with program.when(parks):
            program.assign({copies: 1 + (deserved > 0)})
        with program.when(~parks):
            program.assign({self.weight: self.weight / select(is_light, survival, copies)})
        with program.repeat_while(copies > 1):
            program.assign({copies: copies - 1})
            self._clone_key = key.child(Purpose.CLONE, copies)
            self._push = program.reserve()
        is_dropped = is_light & ~(key.child(Purpose.SURVIVAL).uniform() < survival)
        ends = program.let(is_dropped | parks)
        program.assign({key.bits: key.child(Purpose.CLONE).bits})
        return ends

    def take_clone(self) -> Expr:
        """Load a waiting clone into the lane, and return whether there was one."""
        self._row = stack.pop(self._program)
        with self._program.when(self._row >= 0):
            self._load = self._program.reserve()
        return self._row >= 0

    def write_copying(
        self, root: Expr, stage: Expr, members: Members, pasts: Pasts, used: Set[Expr]
    ) -> tuple[int, int]:
        """Fill in the pushing and loading of a clone, which copy only the ``used`` variables.

        Return the width of its row for a lone path, and for a pair, without their pasts.
        """
        program = self._program
        of_a_path, of_a_pair = members.write_rotation(used)
        state = [root, self.weight, stage, *of_a_path]
        narrow, wide = 1 + len(state), 1 + len(state) + len(of_a_pair)
        with program.filling(self._push):
            row = stack.new_row(program, setting(program, "parks") > 0)
            is_pair = members.are_paired()
            width = select(is_pair, wide, narrow)
            place = program.let(row * (width + pasts.width_in_this_run()))
            stack.store(program, place, [self._clone_key.bits, *state])
            with program.when(is_pair):
                stack.store(program, place + narrow, of_a_pair)
            pasts.store(place + width)
        with program.filling(self._load):
            is_pair = members.are_paired()
            width = select(is_pair, wide, narrow)
            place = program.let(self._row * (width + pasts.width_in_this_run()))
            stack.load(program, place, [self._key.bits, *state])
            with program.when(is_pair):
                stack.load(program, place + narrow, of_a_pair)
            pasts.load(place + width)
        return narrow, wide
