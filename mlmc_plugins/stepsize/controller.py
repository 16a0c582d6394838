"""The step-size controller: halve the present interval until no criterion objects.

Every limit depends only on the path's own past and its level. So the coarse path of a pair has the
law of the fine path on the level below, and the levels telescope.
"""

import contextlib
from collections.abc import Iterator

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, Substitution, fold
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.ledger import StepLimit
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.stepsize.criteria import criteria
from mlmc_plugins.stepsize.criterion import (
    CELL,
    LENGTH,
    LEVEL_FACTOR,
    TIME_TO_BREAKPOINT,
    Limit,
    Setting,
)

_SHORTEST = 100.0
"""An interval is not halved once it is shorter than this many of the shortest possible steps."""
_MOST_SCREENED = 100
"""With more limits than this, a cheap first test would only double the length of their code."""


class StepSizeController:
    def __init__(self, setting: Setting, brownian: BrownianPath) -> None:
        self._setting, self._program, self._brownian = setting, setting.path.program, brownian
        is_adaptive = not (setting.scheme.uniform or setting.scheme.exact)
        self._criteria = [kind(setting) for kind in criteria()] if is_adaptive else []
        self._limits: dict[StepLimit, list[Limit]] = {}
        self.halvings: dict[StepLimit, Expr] = {}
        """Counts the halvings that each criterion has asked for, by the expression concerned."""
        for each in self._criteria:
            for limit in each.limits():
                self.add(limit, each.name, each.remedy)

    @property
    def may_halve(self) -> bool:
        return bool(self._limits)

    def add(self, limit: Limit, criterion: str, remedy: str) -> None:
        if limit.is_exceeded is not ZERO:
            cause = StepLimit.about(criterion, limit.subject, remedy)
            self._limits.setdefault(cause, []).append(limit)
            if cause not in self.halvings:
                self.halvings[cause] = self._program.counter("halvings")

    def start(self) -> None:
        for each in self._criteria:
            each.start()
        self.after_event()

    def after_event(self) -> None:
        for each in self._criteria:
            each.after_event()

    @contextlib.contextmanager
    def moving(self, substep: Substep) -> Iterator[None]:
        """Enclose the move to a substep's end, which is an event if it crosses a discontinuity."""
        crosses = ZERO
        for each in self._setting.discontinuities:
            gap = each.surface.gap
            crosses |= each.is_crossed(gap, substep.at_end(gap)) & ~each.surface.has_noise
        crosses = self._program.let(crosses)
        yield
        with self._program.when(crosses):
            self.after_event()

    def shorten(self, cell: Expr, next_breakpoint: Expr, level_factor: Expr) -> None:
        """Halve the present interval of a grid cell until it is within every limit."""
        program, brownian = self._program, self._brownian
        for each in self._criteria:
            each.before_step(cell * level_factor)
        now = Substitution(
            {
                LENGTH: (brownian.end - TIME) * level_factor,
                LEVEL_FACTOR: level_factor,
                CELL: cell * level_factor,
                TIME_TO_BREAKPOINT: next_breakpoint - TIME,
            }
        )
        short = feedback.with_calls(self._setting.dynamics)
        objections = {}
        for cause, limits in self._limits.items():
            # The width is the cell over a power of 2, so the 1.5 keeps clear of rounding.
            own = (
                now(short(limit.only_if & limit.is_exceeded))
                & (brownian.width > 1.5 * 2.0**-limit.most_halvings * cell)
                for limit in limits
            )
            objections[self.halvings[cause]] = fold("or", dict.fromkeys(own), ZERO)
        is_divisible = brownian.width > _SHORTEST * shortest_step()
        limits = [limit for own in self._limits.values() for limit in own]
        may_object = ONE
        is_large = len(limits) > _MOST_SCREENED or self._setting.dynamics.drift_calls
        if not is_large and any(limit.only_if is not ONE for limit in limits):
            tests = (each.is_exceeded if each.only_if is ONE else each.only_if for each in limits)
            may_object = now(short(fold("or", dict.fromkeys(tests), ZERO)))
        again = program.local("again", 1)
        with program.repeat_while(again, usually_once=True):
            program.assign({again: 0})
            with program.when(may_object):
                objects = {each: program.let(each) for each in dict.fromkeys(objections.values())}
                with program.when(fold("or", objects.values(), ZERO) & is_divisible, rare=True):
                    program.assign({n: n + objects[each] for n, each in objections.items()})
                    program.assign({again: 1})
                    brownian.halve()
        for each in self._criteria:
            each.after_choice(brownian.width)

    def unresolved_maxima(self, level_factor: Expr) -> dict[Expr, Expr]:
        """Return the criteria's conditions of the same name, for the present interval."""
        now = Substitution({LENGTH: (self._brownian.end - TIME) * level_factor})
        return {e: now(c) for each in self._criteria for e, c in each.unresolved_maxima().items()}
