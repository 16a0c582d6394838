"""The schedule that grows trees: run a stage, look up the importance, then split, go on or drop.

A lane holds one *branch*, which is all the members of a sample with one weight and one key. The
members take turns to run a *stage*. When all have run it, the branch is split or dropped as a
whole, so fine and coarse paths stay coupled. Each stage has a new key, and so fresh noise.

A lane goes through these phases:

    IDLE -> RESUMING -> MOVING or AT_EVENT -> STOPPED -> HANDING_OVER -> RESUMING or IDLE
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, fold, select
from mlmc_plugins.compiler.pruning import pruned
from mlmc_plugins.monitors.quantity import NEVER
from mlmc_plugins.paths.program import (
    AT_EVENT,
    BATCH,
    BATCH_SIZE,
    IDLE,
    MOVING,
    OUT_OF_WORK,
    PathProgram,
)
from mlmc_plugins.paths.schedule import CLAIMED
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.rare import tables
from mlmc_plugins.rare.branching import Branching
from mlmc_plugins.rare.features import features_of
from mlmc_plugins.rare.instalments import Account
from mlmc_plugins.rare.lookup import find_region
from mlmc_plugins.rare.members import Members
from mlmc_plugins.rare.pasts import Pasts
from mlmc_plugins.rare.stage_end import StageEnd
from mlmc_plugins.rare.tables import ENDED, NOT_BEGUN, UNDER_WAY, LeafRow, StageRow, setting
from mlmc_plugins.rare.tilted_draws import TiltedInputs
from mlmc_plugins.rare.tilted_hazards import TiltedHazards
from mlmc_plugins.simulation.jumps import NONE

# A tree adds these phases to those of the path program.
STOPPED = -1
"""The current member has come to the end of its stage."""
HANDING_OVER = -2
"""The next member is to take the lane."""
RESUMING = -3
"""The current member is to begin a stage."""


@dataclass(frozen=True)
class Trees:
    """This makes a ``Tree`` for a recipe. It is a value, so equal recipes share compiled code."""

    hint: Expr | None
    """The user's option ``score``. It is one of the features from which a score is learnt."""
    payoff: Expr | None = None
    """If the question is about the long run, this is its payoff in terms of ``Quantity.values``.
    The program pays that in ``instalments``."""

    runs_whole_paths = True

    def __call__(self, path_program: PathProgram) -> "Tree":
        return Tree(path_program, self.hint, self.payoff)


class Tree:
    def __init__(self, path_program: PathProgram, hint: Expr | None, payoff: Expr | None) -> None:
        assert isinstance(path_program.inputs, TiltedInputs)
        self.path_program = path_program
        self._path = path_program.path
        self._program = program = path_program.program
        self._phase = path_program.phase = program.variable("phase of the branch")
        self._inputs = path_program.inputs
        self.features = features_of(path_program, hint)

        # Each member has its own value of these, and of the path's history.
        self._status = program.variable("status")
        self._progress = program.variable("progress")
        """It counts the grid points that the member has passed, of those at which stages end."""
        self._region = program.variable("region")
        self._importance = program.variable("importance")
        own = [self._status, self._progress, self._region, self._importance]
        self.account = None if payoff is None else Account(path_program, payoff)
        if self.account:
            own.append(self.account.paid)
        history = [x for x in path_program.state.history if x not in self._inputs.of_the_stage]
        self.members = Members(path_program, [*history, *own])
        self.pasts = Pasts(program, path_program.delays.queues, self.members)

        # These belong to the whole branch.
        self._stage = program.variable("stage")
        self._parent = program.variable("parent stage")
        self._start_weight = program.variable("start weight")
        self._least_progress = program.variable("least progress")
        self._has_hazards = program.variable("hazards drawn")
        self._branching = Branching(self._path)
        self._stage_end = StageEnd(path_program)
        self._hazards = TiltedHazards(program, path_program.rates)
        self.clone_widths = 0, 0
        """The number of values in the clone of a lone path, and in that of a pair. They are known
        once the pass has been written."""

        path_program.serial = self._stage
        path_program.relative_resolution = select(self.members.is_coarse, 0.5, 1)

    def write_passes(self) -> None:
        """There is one pass, which every lane repeats for as long as any branch is running."""
        program = self._program
        with program.in_phase(0):
            self._write_pass()
            program.assign({program.phase: self._running_branches() < 1})
        # Copying is written last, so that it can leave out the variables which nothing uses.
        _, used = pruned(program)
        self.clone_widths = self._branching.write_copying(
            self._path.number, self._stage, self.members, self.pasts, used
        )

    def _write_pass(self) -> None:
        """Bring a lane to where it can move, with a new branch if need be, and take one substep."""
        program, phase, path_program = self._program, self._phase, self.path_program
        path_program.clock.first_row = self.members.current * setting(program, "rows_per_member")
        # A lane that found no work tries again, since another may have pushed clones.
        program.assign({phase: select(phase < OUT_OF_WORK, phase, IDLE)})
        self._stage_end.read_settings()
        with program.repeat_while(phase < MOVING):
            with self._in_phase(AT_EVENT):
                path_program.handle_event(on_end=self._end_path)
                self._stop_if_due()
            with self._in_phase(STOPPED):
                self._end_stage()
            with self._in_phase(HANDING_OVER):
                self._hand_over()
            with self._in_phase(IDLE):
                self._fetch_branch()
            with self._in_phase(RESUMING):
                self._begin_stage()
        with program.when(phase <= MOVING):
            path_program.take_substep()
            self._stop_if_due()

    @property
    def _weight(self) -> Expr:
        """The current member's weight is the branch's, times its own draws' likelihood ratio."""
        return self._branching.weight * self._inputs.likelihood

    def _statuses(self) -> list[Expr]:
        """Return every member's status. One that takes no part in this batch counts as ended."""
        own, *others = self.members.of_each(self._status)
        are_paired = self.members.are_paired()
        return [own, *(select(are_paired, status, ENDED) for status in others)]

    def _in_phase(self, phase: int) -> AbstractContextManager[None]:
        return self._program.when(apply("eq", self._phase, phase))

    def _running_branches(self) -> Expr:
        begun = self._program.read(tables.BRANCHES_BEGUN, 0)
        return begun - self._program.read(tables.BRANCHES_ENDED, 0)

    def _fetch_branch(self) -> None:
        """Take a clone if one waits, and otherwise begin a new tree if one is wanted."""
        program = self._program
        has_clone = self._branching.take_clone()
        program.assign({self._phase: select(has_clone, RESUMING, OUT_OF_WORK)})
        with program.when(has_clone):
            self.path_program.join_batch()
        has_room = program.read(tables.STAGES_BEGUN, 0) < setting(program, "last_stage_for_roots")
        has_room &= self._running_branches() < setting(program, "most_branches")
        with program.when(~has_clone & has_room):
            program.assign({self._path.number: program.claim(CLAIMED)})
            with program.when(self._path.number < program.read(BATCH, BATCH_SIZE)):
                self._begin_tree()
        with program.when(self._phase < OUT_OF_WORK):
            program.claim(tables.BRANCHES_BEGUN)

    def _begin_tree(self) -> None:
        program, of_each = self._program, self.members.of_each
        self.path_program.derive_key()
        program.assign({self._branching.weight: 1, self._stage: NONE, self._phase: RESUMING})
        program.assign(dict.fromkeys(of_each(self._status), NOT_BEGUN))
        program.assign(dict.fromkeys(of_each(self._progress), 0))
        program.assign(dict.fromkeys(of_each(self._inputs.likelihood), 1))
        if self.account:
            program.assign(dict.fromkeys(of_each(self.account.paid), 0))

    def _begin_stage(self) -> None:
        """Set the current member going, unless it has ended or must wait for the others."""
        program = self._program
        with program.when(self.members.is_first):
            self._number_the_stage()
        self._stage_end.begin_stage()
        self._inputs.begin_stage()
        program.assign({self._phase: HANDING_OVER})
        is_not_ahead = self._progress <= self._least_progress
        with program.when(apply("eq", self._status, UNDER_WAY) & is_not_ahead):
            with program.when(~self._has_hazards):
                self._draw_hazards()
            self.path_program.resume(self._hazards.values)
        with program.when(apply("eq", self._status, NOT_BEGUN)):
            self.path_program.begin()
            program.assign(
                {self._status: UNDER_WAY, self._phase: AT_EVENT, self._hazards.proposal: NONE}
            )

    def _number_the_stage(self) -> None:
        program, of_each = self._program, self.members.of_each
        both = zip(self._statuses(), of_each(self._progress), strict=True)
        least = fold("min", (select(status < ENDED, own, NEVER) for status, own in both), ZERO)
        program.assign(
            {self._parent: self._stage, self._least_progress: least, self._has_hazards: 0}
        )
        program.assign(
            {self._stage: program.claim(tables.STAGES_BEGUN), self._start_weight: self._weight}
        )

    def _draw_hazards(self) -> None:
        """The first member to run draws the stage's hazards, and all the members use them."""
        program, weight = self._program, self._branching.weight
        likelihood_ratio = self._hazards.draw(
            self._path.key.child(Purpose.TILT),
            self._region,
            self._stage_end.time_left,
            setting(program, "firings"),
        )
        program.assign({weight: weight * likelihood_ratio, self._has_hazards: 1})

    def _stop_if_due(self) -> None:
        stops = self._stage_end.is_due() & apply("eq", self._phase, MOVING)
        self._program.assign({self._phase: select(stops, STOPPED, self._phase)})

    def _end_path(self) -> None:
        if self.account:
            self._log_leaf(*self.account.next_instalment(setting(self._program, "centre"), ONE))
        else:
            self._log_leaf()
        self._program.assign({self._status: ENDED, self._phase: STOPPED})

    def _pay_instalment(self, account: Account) -> None:
        program = self._program
        with program.when(self._status < ENDED):
            instalment = account.next_instalment(setting(program, "centre"), ZERO)
            with program.when(apply("ne", instalment.before, instalment.after)):
                self._log_leaf(*instalment)

    def _log_leaf(self, *instalment: Expr) -> None:
        leaf = LeafRow(self._path.number, self._stage, self.members.current, self._weight)
        outputs = [*self.path_program.outputs, *self.path_program.margins.outputs]
        tables.LEAVES.append(self._program, [*leaf, *outputs, *instalment])

    def _end_stage(self) -> None:
        """Pause the current member, and look up the importance of where it is."""
        program = self._program
        progress = self._progress + self._stage_end.has_run_its_cells
        program.assign({self._progress: progress, self._phase: HANDING_OVER})
        if self.account:
            self._pay_instalment(self.account)
        self.path_program.pause()
        features = [*map(program.let, self.features.values)]
        program.assign({self._region: find_region(program, features)})
        program.assign({self._importance: program.read(tables.IMPORTANCE, self._region)})
        with program.when(self._stage < setting(program, "logged_stages")):
            self._log_stage(features)

    def _log_stage(self, features: list[Expr]) -> None:
        stage = StageRow(
            parent=self._parent,
            start_weight=self._start_weight,
            end_weight=self._weight,
            hazard_proposal=self._hazards.proposal,
            site=self._inputs.site,
            is_tilted=self._inputs.is_tilted,
            firings=self._stage_end.firings,
            status=self._status,
            climb_rate=self._stage_end.greatest_climb_rate,
        )
        row = [*stage, *features]
        for column, value in enumerate(row):
            self._program.write(tables.STAGES, self._stage * len(row) + column, value)

    def _hand_over(self) -> None:
        """Let the next member run the stage. After the last one, split or drop the branch."""
        program = self._program
        self.members.rotate()
        program.assign({self._phase: RESUMING})
        with program.when(self.members.is_first):
            ends = self._branching.split_or_drop(self._importance_of_the_branch(), self._stage)
            with program.when(ends):
                program.claim(tables.BRANCHES_ENDED)
                program.assign({self._phase: IDLE})

    def _importance_of_the_branch(self) -> Expr:
        """The member that needs the most copies decides. It is 0 once all the members have
        ended."""
        parts = map(self.members.of_each, (self._inputs.likelihood, self._importance))
        needs = (
            select(status < ENDED, likelihood * importance, 0)
            for status, likelihood, importance in zip(self._statuses(), *parts, strict=True)
        )
        return fold("max", needs, ZERO)
