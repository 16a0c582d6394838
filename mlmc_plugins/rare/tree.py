"""The life of a tree of paths: run a leg, weigh what it led to, then split, go on, or drop.

A lane holds one *branch*: all the members of a sample, with one weight and one key. They take turns
to run a *leg*, which ends after some cells or some random transitions, and sooner in a climb
against the drift. Fine and coarse paths are therefore split together, and stay coupled. Each leg
has a new key, and so fresh noise.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hybrid_models.expressions.expr import ZERO, Expr, apply, fold, select, total
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.compiler.pruning import pruned
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.monitors.quantity import NEVER, Quantity
from mlmc_plugins.paths.log import Log
from mlmc_plugins.paths.program import (
    AT_EVENT,
    BATCH,
    BATCH_SIZE,
    CLAIMED,
    IDLE,
    MOVING,
    OUT_OF_WORK,
    Observer,
    PathProgram,
)
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.rare import stack
from mlmc_plugins.rare.features import features_of, pace_of
from mlmc_plugins.rare.lookup import find_region, finite
from mlmc_plugins.rare.tilts import Hastening, TiltedInputs
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.transitions import is_random
from mlmc_plugins.stepsize.step_size import LENGTH

STOPPED, HANDING_OVER, RESUMING = -1, -2, -3
"""Further phases of a lane."""
UNBORN, WAITING, ENDED = range(3)
"""The status of a member."""

SETTINGS, IMPORTANCE = Table("tree settings"), Table("importance")
ROWS_A_MEMBER, CELLS, FIRINGS, CLIMB, MOST_ALIVE = range(5)
LEGS_FOR_ROOTS, LEGS_FOR_CLONES, LEGS_KEPT, PARKS = range(5, 9)
"""The settings: a member's rows of stretches; a leg's cells, firings and climb; the branches at
work from which no tree is begun; the legs from which none is, no branch is split, and no leg is
logged; and whether each branch is parked after one leg."""
LEGS_BEGUN, BRANCHES_BEGUN, BRANCHES_ENDED = map(Table, ("legs", "branches", "branches ended"))
LEGS = Table("log of legs")
"""For a lone member: a ``Leg`` and the features at its end, in the row of its number."""
LEAVES = Log("leaves")
"""For each member that ends: a ``Leaf``, its outputs, and its margins."""
_HEAVY, _LIGHT = 2.0, 1 / 3
"""The window for weight times importance. Within it a branch is left alone, as the regions' edges
would otherwise have it split and dropped by turns."""
_LEAST_SURVIVAL = 0.5
"""In one leg. A score has holes, regions that the pilot took to be hopeless by chance, and a branch
that crossed one would otherwise come out with a huge weight."""


class Leg(NamedTuple):
    parent: Expr
    start_weight: Expr
    end_weight: Expr
    hastened: Expr
    site: Expr
    is_tilted: Expr
    firings: Expr
    status: Expr
    pace: Expr


class Leaf(NamedTuple):
    root: Expr
    leg: Expr
    member: Expr
    weight: Expr


@dataclass(frozen=True)
class Trees:
    """Makes a ``Tree`` in place of a ``PathProgram``."""

    hint: Expr | None

    def __call__(
        self,
        dynamics: Dynamics,
        quantity: Quantity,
        scheme: Scheme,
        coupling: Selected | None,
        observer: Observer,
    ) -> PathProgram:
        tree = Tree(dynamics, quantity, scheme, coupling, observer)
        features, tree.routes, tree.causes = features_of(tree, quantity, self.hint)
        tree.features = [*map(finite, features)]
        return tree


class Tree(PathProgram):
    def __init__(
        self,
        dynamics: Dynamics,
        quantity: Quantity,
        scheme: Scheme,
        coupling: Selected | None,
        observer: Observer,
    ) -> None:
        super().__init__(dynamics, quantity, scheme, coupling, observer)
        program, new = self.program, self.program.variable
        self.is_open_ended = quantity.is_open_ended
        self.features: list[Expr] = []
        self.routes: list[int] = []
        self.causes: list[int] = []
        self.members = [*self.noise.fine, *self.noise.coarse] or self.noise.first
        assert isinstance(self.inputs, TiltedInputs)
        self._tails = self.inputs
        self.noise.keeps_spare_normal = False

        self._status, self._cells_passed = new("status"), new("cells passed")
        self._region, self._importance = new("region"), new("importance")
        self._of_a_path = [x for x in program.variables if x not in self._unkept]
        self._shelved: list[dict[Expr, Expr]] = [{} for _ in self.members[1:]]
        """The same variables of each other member, in the order of their turns."""

        self._weight, self.serial = new("weight"), new("leg")
        self._of_a_branch = [self.path.number, self._weight, self.serial]
        self._parent, self._start_weight = new("parent leg"), new("start weight")
        self._member = new("member") if self._shelved else ZERO
        self._least_passed, self._is_drawn = new("least passed"), new("hazards drawn")
        self._fired_before = new("fired before the leg")
        self._pace, self._longest_climb = pace_of(self.watched), new("longest climb")
        self._greatest_pace = new("greatest pace")
        if self._pace is not ZERO:
            self._step_size.add_test(self._pace * LENGTH > self._longest_climb)
        self._hastening = Hastening(program, self._jumps.rates)
        self.width = 0
        """Of a clone on the stack."""

    def take_turn(self) -> None:
        program, phase = self.program, self._phase
        self._clock.first_row = self._member * program.read(SETTINGS, ROWS_A_MEMBER)
        program.assign({phase: select(phase < OUT_OF_WORK, phase, IDLE)})
        program.assign({self._longest_climb: program.read(SETTINGS, CLIMB)})
        with program.repeat_while(phase < MOVING):
            with self._in(AT_EVENT):
                self._settle()
                self._go_on_or_end()
                self._stop_if_due()
            with self._in(STOPPED):
                self._stop()
            with self._in(HANDING_OVER):
                self._hand_over()
            with self._in(IDLE):
                self._fetch()
            with self._in(RESUMING):
                self._resume()
        with program.when(phase <= MOVING):
            self._substep()
            self._stop_if_due()
        program.busy = program.read(BRANCHES_BEGUN, 0) > program.read(BRANCHES_ENDED, 0)
        self._write_copies()

    @property
    def _level_factor(self) -> Expr:
        is_coarse = self._member >= len(self.members) - len(self.noise.coarse)
        return super()._level_factor * select(is_coarse, 0.5, 1)

    @property
    def _cells_a_leg(self) -> Expr:
        return self._level_factor * self.program.read(SETTINGS, CELLS)

    @property
    def _unkept(self) -> set[Expr]:
        """What is made anew for each leg, or is not one member's."""
        own = self._phase, self._is_paired, self.path.number, self.path.key.bits
        tails = self._tails.site, self._tails.is_tilted
        return {
            *own,
            *tails,
            *self.program.counters,
            *self._brownian.variables,
            *self._jumps.variables,
        }

    @property
    def _firings(self) -> Expr:
        """Of random transitions, within the leg."""
        return self._all_firings - self._fired_before

    @property
    def _all_firings(self) -> Expr:
        both = zip(self.path.dynamics.model.transitions, self.transitions.totals, strict=True)
        return total(count for transition, count in both if is_random(transition))

    @contextlib.contextmanager
    def _in(self, phase: int) -> Iterator[None]:
        with self.program.when(apply("eq", self._phase, phase)):
            yield

    def _stop_if_due(self) -> None:
        self.program.assign({self._greatest_pace: apply("max", self._greatest_pace, self._pace)})
        is_due = self._clock.ends_run_of(self._cells_a_leg) | self._ends_a_climb()
        is_due |= self._firings >= self.program.read(SETTINGS, FIRINGS)
        self.program.assign(
            {self._phase: select(is_due & apply("eq", self._phase, MOVING), STOPPED, self._phase)}
        )

    def _ends_a_climb(self) -> Expr:
        """Such legs end at set times, so that fine and coarse paths stop together."""
        if self._pace is ZERO:
            return ZERO
        program = self.program
        longest, ends = program.let(self._longest_climb / self._pace), program.local("ends", 0)
        is_short = longest < self._cells_a_leg * self._clock.span.length
        with program.when(is_short):
            program.assign({ends: self._clock.ends_part(longest)})
        return ends > 0

    def _report(self) -> None:
        weight = self._weight * self._tails.likelihood
        leaf = Leaf(self.path.number, self.serial, self._member, weight)
        LEAVES.append(self.program, [*leaf, *self.outputs, *self.margins.outputs])
        self.program.assign({self._status: ENDED, self._phase: STOPPED})

    def _stop(self) -> None:
        program, tails = self.program, self._tails
        passed = self._cells_passed + self._clock.ends_run_of(self._cells_a_leg)
        program.assign({self._cells_passed: passed, self._phase: HANDING_OVER})
        self._clock.pause()
        features = [*map(program.let, self.features)]
        program.assign({self._region: find_region(program, features)})
        program.assign({self._importance: program.read(IMPORTANCE, self._region)})
        with program.when(
            ZERO if self._shelved else self.serial < program.read(SETTINGS, LEGS_KEPT)
        ):
            weights = self._start_weight, self._weight * tails.likelihood
            tilts = self._hastening.chosen, tails.site, tails.is_tilted
            row = [
                *Leg(
                    self._parent, *weights, *tilts, self._firings, self._status, self._greatest_pace
                ),
                *features,
            ]
            for i, value in enumerate(row):
                program.write(LEGS, self.serial * len(row) + i, value)

    def _hand_over(self) -> None:
        program = self.program
        self._rotation = program.reserve()
        if self._shelved:
            following = self._member + 1
            program.assign({self._member: select(following < len(self.members), following, 0)})
        program.assign({self._phase: RESUMING})
        with program.when(self._member < 1):
            self._split_or_drop()

    def _split_or_drop(self) -> None:
        """Either keeps the mean of the weight. The member that is nearest the event decides."""
        program, key = self.program, self.path.key
        parts = map(self._of_each, (self._status, self._tails.likelihood, self._importance))
        needs = (
            select(status < ENDED, ratio * own, 0)
            for status, ratio, own in zip(*parts, strict=True)
        )
        worth = program.let(self._weight * fold("max", needs, ZERO))
        may_split = stack.has_room(program) & (
            self.serial < program.read(SETTINGS, LEGS_FOR_CLONES)
        )
        wanted = apply("min", apply("floor", worth + 0.5), stack.MOST_COPIES)
        copies = program.local("copies", select(may_split & (worth > _HEAVY), wanted, 1))
        parks = program.read(SETTINGS, PARKS) > 0
        survival = program.let(select(worth > 0, apply("max", worth, _LEAST_SURVIVAL), 0))
        with program.when(parks):
            program.assign({copies: 1 + (worth > 0)})
        with program.when(~parks):
            program.assign({self._weight: self._weight / select(worth < _LIGHT, survival, copies)})
        with program.repeat_while(copies > 1):
            program.assign({copies: copies - 1})
            self._clone, self._push = key.child(Purpose.CLONE, copies), program.reserve()
        is_dropped = (worth < _LIGHT) & ~(key.child(Purpose.SURVIVAL).uniform() < survival)
        with program.when(is_dropped | parks):
            program.claim(BRANCHES_ENDED)
            program.assign({self._phase: IDLE})
        program.assign({key.bits: key.child(Purpose.CLONE).bits})

    def _fetch(self) -> None:
        """A clone if one waits, and otherwise a new tree."""
        program = self.program
        self._row = stack.pop(program)
        program.assign({self._phase: select(self._row >= 0, RESUMING, OUT_OF_WORK)})
        with program.when(self._row >= 0):
            self._load = program.reserve()
        alive = program.read(BRANCHES_BEGUN, 0) - program.read(BRANCHES_ENDED, 0)
        is_wanted = program.read(LEGS_BEGUN, 0) < program.read(SETTINGS, LEGS_FOR_ROOTS)
        with program.when(
            (self._row < 0) & is_wanted & (alive < program.read(SETTINGS, MOST_ALIVE))
        ):
            program.assign({self.path.number: program.claim(CLAIMED)})
            with program.when(self.path.number < program.read(BATCH, BATCH_SIZE)):
                self._take_key()
                program.assign({self._weight: 1, self.serial: NONE})
                program.assign(dict.fromkeys(self._of_each(self._status), UNBORN))
                program.assign(dict.fromkeys(self._of_each(self._cells_passed), 0))
                program.assign(
                    dict.fromkeys(self._of_each(self._tails.likelihood), 1)
                    | {self._phase: RESUMING}
                )
        with program.when(self._phase < OUT_OF_WORK):
            program.claim(BRANCHES_BEGUN)

    def _resume(self) -> None:
        """A member that is a cell ahead waits for the others."""
        program, tails = self.program, self._tails
        with program.when(self._member < 1):
            both = zip(self._of_each(self._status), self._of_each(self._cells_passed), strict=True)
            least = fold(
                "min", (select(status < ENDED, cells, NEVER) for status, cells in both), ZERO
            )
            program.assign(
                {self._parent: self.serial, self._least_passed: least, self._is_drawn: 0}
            )
            program.assign(
                {
                    self.serial: program.claim(LEGS_BEGUN),
                    self._start_weight: self._weight * tails.likelihood,
                }
            )
        program.assign(
            {self._fired_before: self._all_firings, tails.site: NONE, tails.is_tilted: 0}
        )
        program.assign({self._phase: HANDING_OVER, self._greatest_pace: 0})
        with program.when(
            apply("eq", self._status, WAITING) & (self._cells_passed <= self._least_passed)
        ):
            self._clock.resume()
            with program.when(~self._is_drawn):
                key, time_left = (
                    self.path.key.child(Purpose.TILT),
                    self._clock.left_of_run(self._cells_a_leg),
                )
                ratio = self._hastening.draw(
                    key, self._region, time_left, program.read(SETTINGS, FIRINGS)
                )
                program.assign({self._weight: self._weight * ratio, self._is_drawn: 1})
            for i, hazard in self._hastening.hazards.items():
                program.assign(self._jumps.renewed(i, hazard))
            program.assign({self._phase: MOVING})
        with program.when(apply("eq", self._status, UNBORN)):
            self._begin()
            program.assign(
                {self._status: WAITING, self._phase: AT_EVENT, self._hastening.chosen: NONE}
            )

    def _of_each(self, variable: Expr) -> list[Expr]:
        """Each member's, starting with the one whose turn it is."""
        for shelf in (shelf for shelf in self._shelved if variable not in shelf):
            shelf[variable] = self.program.variable("shelved")
        return [variable, *(shelf[variable] for shelf in self._shelved)]

    def _write_copies(self) -> None:
        """This comes last, as only the variables that the rest has used need copying."""
        program = self.program
        shelved = {x for shelf in self._shelved for x in shelf}
        used = pruned(program)[1] | shelved
        rings = [self._of_each(x) for x in self._of_a_path if x in used]
        with program.filling(self._rotation):
            program.assign(
                {x: ring[(k + 1) % len(ring)] for ring in rings for k, x in enumerate(ring)}
            )
        state = [*self._of_a_branch, *(x for ring in rings for x in ring)]
        with program.filling(self._push):
            stack.push(program, [self._clone.bits, *state], program.read(SETTINGS, PARKS) > 0)
        with program.filling(self._load):
            stack.load(program, self._row, [self.path.key.bits, *state])
            self._note_pairing()
        self.width = 1 + len(state)
