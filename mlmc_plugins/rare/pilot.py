"""The pilot learns where to split: it searches for the event, and then refines the design in
passes.

None of its paths goes into the estimate, and its rule is fixed before any sample is taken. So
nothing here can bias an answer. It can only make the trees' variance larger or smaller.

In a study, the score that was learnt at a nearby point is tried first. It spares the passes from
being designed one by one, but the search for the event is made all the same. So it is with the
score of a long-run value that was learnt on shorter paths.
"""

import functools
import statistics
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlmc_plugins.rare.design import IN_THE_PILOT, IN_THE_SAMPLES, Design
from mlmc_plugins.rare.event_search import EventSearch, Start
from mlmc_plugins.rare.features import ELAPSED
from mlmc_plugins.rare.layouts import MOST_STAGES_PER_PATH
from mlmc_plugins.rare.passes import (
    MOST_STAGES,
    ROOM_TO_SPARE,
    USUAL_STAGES,
    Layout,
    Pass,
    PassRunner,
)
from mlmc_plugins.splitting import FEATURE, Splitting


class Learnt(NamedTuple):
    """The result of one attempt, which is a search and the passes that follow it."""

    splitting: Splitting
    cells: float
    """The number of grid cells on level 0."""
    substeps: float
    """A forecast of the substeps in one tree."""
    is_settled: bool
    """It is true if the passes called for no more work."""
    last_pass: Pass


class Borrowed(NamedTuple):
    """What the pilot learnt for the same question at other values of the parameters."""

    layout: Layout
    splitting: Splitting
    is_of_shorter_paths: bool = False
    """It is true if the question is about the long run, and differs only in its paths' length."""


class Pilot:
    fewest_passes = 3
    """This many passes must have had hits before the design counts as settled."""
    borrowed_passes = 2
    """A borrowed score is tried in this many passes, so that they can be compared."""
    most_passes = 8
    """An attempt ends after this many passes, settled or not."""
    most_attempts = 3
    """Each attempt after the first has shorter stages."""

    good_error = 0.5
    """The last pass of a settled design has at most this relative error."""
    agreement = 2.5
    """Its estimate is within this factor of the one before, and of what the searches found."""
    hopeless_error = 0.9
    """An error near 1 means that one tree makes up the estimate. An attempt is given up after
    ``fewest_passes`` in a row with an error above this."""

    growth = 1.5
    """The pass after one with a poor error is this many times larger."""
    growth_if_hopeless = 3.5
    """The pass after a hopeless one is this many times larger."""
    growth_per_attempt = 5
    """Each attempt's passes have this many times more stages: half as long, on more branches."""

    def __init__(self, runner: PassRunner, horizon: float, random: np.random.Generator) -> None:
        """The pilot goes on from ``runner.progress``."""
        self._runner = runner
        self._search = EventSearch(runner, horizon, random)
        self._design = functools.partial(Design, constants=runner.forest.tree.features.constants)

    def learn(
        self, layout: Layout, far_below: float, borrowed: Borrowed | None = None
    ) -> Learnt | None:
        """Return the best attempt, or None if no path has a payoff.

        A value under ``far_below`` is too small to matter, and so needs no good score.
        """
        runner = self._runner
        attempts: list[Learnt] = []
        if borrowed:
            reuse = self._kept if borrowed.is_of_shorter_paths else self._adapted
            if reused := reuse(borrowed):
                return self._with_the_searches(reused)
        while runner.progress.attempts < self.most_attempts or not attempts:
            start = self._resumed(layout) or self._searched(layout)
            if start is None:
                break
            attempts.append(self._refine(start, far_below))
            if attempts[-1].is_settled or start.layout.stages >= MOST_STAGES_PER_PATH:
                break
            layout = start.layout.shorter(2)._replace(firings=max(start.layout.firings // 4, 1))
            given_up = runner.progress.attempts + 1
            self._search.effort = min(USUAL_STAGES * self.growth_per_attempt**given_up, MOST_STAGES)
            runner.record(attempts=given_up, layout=layout, splitting=None, fruitless_searches=0)
        return self._with_the_searches(max(attempts, key=_merit)) if attempts else None

    def _with_the_searches(self, best: Learnt) -> Learnt:
        return best._replace(splitting=replace(best.splitting, searched=self._search.lower_bound))

    def _adapted(self, borrowed: Borrowed) -> Learnt | None:
        """Refit a borrowed score once, or return None if it does not suit this question.

        It must give good passes that agree. A route may matter here that did not where it was
        learnt, so those passes must also follow all that a new search for the event finds.
        """
        (layout, lent, _), splitting = borrowed, self._rule_of(borrowed)
        passes: list[Pass] = []
        for _ in range(self.borrowed_passes):
            passes.append(self._pass_of_any_size(layout, splitting))
            if passes[-1].relative_error > self.good_error:
                return None
        start = self._search.run(layout, lent.frame)
        if start is None or start.layout != layout:
            return None
        estimates = [each.estimate for each in passes]
        pooled = start.stages.joined(*(each.stages for each in passes))
        design = self._design(pooled, splitting, start.stages.can_recur)
        falls_short = abs(start.best.estimate) > self.agreement * max(map(abs, estimates))
        if falls_short or not self._agree(estimates) or design.has_lost_a_route():
            return None
        return self._learnt(design, layout, estimates, passes[-1], is_settled=True)

    def _kept(self, borrowed: Borrowed) -> Learnt | None:
        """Keep the score of shorter paths, or return None if longer ones have more to show.

        It has already given an answer, so it is not fitted again. But if passes or a new search
        find far more than the shorter paths did, or another route, it may not follow that.
        """
        (layout, lent, _), splitting = borrowed, self._rule_of(borrowed)
        if ELAPSED in lent.regions.nodes[:, FEATURE]:
            return None  # It knows only the times that the shorter paths had.
        passes = [self._pass_of_any_size(layout, splitting) for _ in range(self.fewest_passes)]
        last, estimates = passes[-1], tuple(each.estimate for each in passes)
        if not last.has_hits or (start := self._search.run(layout)) is None:
            return None
        found = max(statistics.median(map(abs, estimates)), abs(start.best.estimate))
        if found > self.agreement * max(map(abs, lent.estimates)):
            return None
        pooled = start.stages.joined(*(each.stages for each in passes))
        if self._design(pooled, splitting, True).has_lost_a_route():
            return None
        substeps = last.grown.ends.substeps / last.grown.trees
        return Learnt(replace(splitting, estimates=estimates), layout.cells, substeps, True, last)

    def _pass_of_any_size(self, layout: Layout, splitting: Splitting) -> Pass:
        """The size of a tree is not known, so trees are begun until the log is half full."""
        effort = self._search.effort
        return self._runner.run(layout, splitting, effort, 2 * effort)

    def _rule_of(self, borrowed: Borrowed) -> Splitting:
        """Return the borrowed rule, without what its own pilot saw."""
        lent = borrowed.splitting
        return replace(
            self._runner.unsplit(borrowed.layout),
            frame=lent.frame,
            regions=lent.regions,
            importance=lent.importance,
            hastened=lent.hastened,
            tails=lent.tails,
        )

    def _searched(self, layout: Layout) -> Start | None:
        start = self._search.run(layout)
        if start is not None:
            self._runner.record(estimates=(start.best.estimate,), errors=())
        return start

    def _resumed(self, layout: Layout) -> Start | None:
        """Start from a checkpoint. It has the latest design but no stages, so one pass is run."""
        splitting, effort = self._runner.progress.splitting, self._search.effort
        if splitting is None:
            return None
        found = self._runner.run(layout, splitting, effort, ROOM_TO_SPARE * effort)
        if not found.has_hits:
            return None
        self._runner.record(
            estimates=(*self._runner.progress.estimates, found.estimate),
            errors=(*self._runner.progress.errors, found.relative_error),
        )
        return Start(layout, splitting, found.stages, found)

    def _refine(self, start: Start, far_below: float) -> Learnt:
        """Run passes, each designed from the pooled stages of those before, until they settle.

        For an event that can recur, the design is steady at first. The time may matter all the
        same, so after each hopeless pass the other kind of design is tried. In the long run it
        matters only if paths start far out, perhaps in the very states that are rare later.
        """
        runner, effort = self._runner, self._search.effort
        pooled, last = start.stages, start.best
        is_steady = pooled.can_recur
        may_change_kind = is_steady and (not pooled.has_instalments or pooled.starts_far_out)
        design = self._design(pooled, start.splitting, is_steady)
        estimates, errors = [*runner.progress.estimates], [*runner.progress.errors]
        while not (self._is_settled(estimates, errors, far_below) or self._gives_up(errors)):
            splitting = design.splitting(IN_THE_PILOT)
            runner.record(
                splitting=splitting, effort=effort, estimates=tuple(estimates), errors=tuple(errors)
            )
            trees = effort / design.stages_per_tree(splitting)
            latest = runner.run(start.layout, splitting, trees, ROOM_TO_SPARE * effort)
            changes_kind = may_change_kind and latest.relative_error > self.hopeless_error
            is_steady ^= changes_kind
            if latest.has_hits:
                if len(pooled) > MOST_STAGES + len(start.stages):  # This bounds the memory.
                    pooled = start.stages
                pooled = pooled.joined(latest.stages)
                design, last = self._design(pooled, splitting, is_steady), latest
                estimates.append(latest.estimate)
            elif changes_kind:
                design = self._design(pooled, start.splitting, is_steady)
            errors.append(1.0 if design.has_lost_a_route() else latest.relative_error)
            if errors[-1] > self.good_error:
                is_hopeless = errors[-1] > self.hopeless_error
                growth = self.growth_if_hopeless if is_hopeless else self.growth
                effort = min(growth * effort, MOST_STAGES)
        is_settled = self._is_settled(estimates, errors, far_below)
        return self._learnt(design, start.layout, estimates, last, is_settled)

    def _learnt(
        self, design: Design, layout: Layout, estimates: list[float], last: Pass, is_settled: bool
    ) -> Learnt:
        splitting = replace(
            design.splitting(IN_THE_SAMPLES),
            estimates=tuple(estimates[-self.fewest_passes :]),
            has_lost_a_route=design.has_lost_a_route(),
        )
        substeps = last.grown.ends.substeps / len(last.stages) * design.stages_per_tree(splitting)
        return Learnt(splitting, layout.cells, max(substeps, 1.0), is_settled, last)

    def _is_settled(self, estimates: list[float], errors: list[float], far_below: float) -> bool:
        """The first of the ``estimates`` is the search's, and the rest are those of the passes."""
        if len(errors) > 1 and max(map(abs, estimates)) < far_below:
            return True
        if len(estimates) - 1 < self.fewest_passes or errors[-1] > self.good_error:
            return False
        return self._agree(estimates)

    def _agree(self, estimates: list[float]) -> bool:
        """Say whether the last estimate is near the one before, and not far below the searches'."""
        smaller, larger = sorted(map(abs, estimates[-2:]))
        agrees_with_searches = self.agreement * abs(estimates[-1]) > self._search.lower_bound
        return larger <= self.agreement * smaller and agrees_with_searches

    def _gives_up(self, errors: list[float]) -> bool:
        latest = errors[-self.fewest_passes :]
        is_hopeless = len(latest) == self.fewest_passes and min(latest) > self.hopeless_error
        return is_hopeless or len(errors) >= self.most_passes


def _merit(attempt: Learnt) -> tuple[bool, bool, float]:
    """Among attempts that are otherwise alike, prefer a high estimate, as a poor score gives a low
    one."""
    splitting = attempt.splitting
    return attempt.is_settled, not splitting.has_lost_a_route, abs(splitting.estimates[-1])
