"""How precisely a path knows its time and its state, and so which tolerance each switch gets.

``hybrid_models.expressions.rounding`` has the rule itself. This module applies it to one model: it
finds which variables are whole numbers and which carry an error, and it adds the error of the time.
"""

from collections.abc import Callable, Mapping

from hybrid_models.expressions.constants import RELATIVE_ERROR, UNIT_ROUNDOFF
from hybrid_models.expressions.derivative import Slopes
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    apply,
    fold,
    name,
    select,
    walk,
)
from hybrid_models.expressions.rounding import (
    RoundingErrors,
    WholeNumbers,
    carried,
    finite_or_zero,
    is_switch,
)
from hybrid_models.model import Model
from mlmc_plugins.equations.variation import downstream

HORIZON = name("@horizon")
"""This parameter is the last time that the property asks about."""

INSTANT = 2 * RELATIVE_ERROR * TIME + carried(TIME)
"""The error of the present time. Times that differ by no more than this are one instant.

The first term is the error of two times that are compared. The second is 0, except at an event
that was timed by a variable with a carried error, such as a sum of many periods."""

_ERROR_OF_AN_ADDITION = 2 * UNIT_ROUNDOFF
"""An addition errs by this share of its terms' sizes, as it rounds both a term and the sum."""
MOST_CARRIED = 1e-10
"""No moving variable, and no time, is taken to have lost more than this share of its size. It is
the error of a million additions."""


def shortest_step(later: Expr = ZERO) -> Expr:
    """Return the shortest step that surely moves the time on, ``later`` from now. It is never 0."""
    return 2 * RELATIVE_ERROR * (TIME + later) + RELATIVE_ERROR**2 * HORIZON


class Precision:
    """The rounding errors of one model's expressions."""

    def __init__(self, model: Model) -> None:
        equations = _equations(model)
        noisy = {name(v) for mode in model.modes.values() for v, _ in mode.diffusion}
        reset = {name(v) for transition in model.transitions for v in transition.reset}
        rules = [(x, term) for x, terms in equations.items() for term in terms]
        has_a_switch = Dependence({*filter(is_switch, walk(term for _, term in rules))})
        self.may_slide = {
            x
            for x, terms in equations.items()
            if any(map(has_a_switch, terms)) and _steers_itself(x, equations)
        }
        """The variables whose drift jumps with their own value, and so may hold them on a switch.
        A path that slides is put exactly on its surface, and is probed just beside it."""
        self.timers = equations.keys() - downstream(noisy, rules) - self.may_slide
        """The variables that move with no noise, as a clock or the level of a tank does. Only
        these can reach a threshold at the same time as another event by design."""
        self.whole = _whole_variables(model)
        """The variables that only ever hold whole numbers. This depends on the parameters'
        values."""
        still = {*map(name, model.all_variables)} - equations.keys()
        computed = {name(v) for v, start in model.initial.items() if start.args}
        self.carriers = self.timers | ((still & (reset | computed)) - self.whole)
        """The variables for which a path keeps a running bound on the error, their *carried*
        error."""
        self.sums = {
            x for x, value in _assignments(model) if value.op in ("add", "sub")
        } - self.whole
        """The variables that are set to a sum, which may lose one of its terms."""
        self.error = RoundingErrors(self.whole, self.carriers)
        """Gives the rounding error of an expression, without that of the time."""
        self._fresh_error = RoundingErrors(self.whole)

    def carried_after_reset(self, value: Expr) -> Expr:
        """Return the error that a variable carries once it is set to this value.

        It is the error of one addition, plus the largest that the value inherits. No slope counts
        for more than 1, because a bound that grew geometrically would soon make ties of all
        comparisons.
        """
        inherited = (
            apply("min", abs(slope), 1) * carried(x) for x, slope in self._slopes(value).items()
        )
        own = _ERROR_OF_AN_ADDITION / RELATIVE_ERROR * self._fresh_error(value)
        return finite_or_zero(own + fold("max", inherited, ZERO))

    def carried_after_step(self, x: Expr, end: Expr, speed: Expr) -> Expr:
        """Return the error that a timer carries once a step has taken it to ``end``.

        The limit falls with a variable that decays, since its old errors decay with it.
        """
        grown = carried(x) + _ERROR_OF_AN_ADDITION * abs(x)
        limit = MOST_CARRIED * (abs(x) + TIME * abs(speed))
        return select(apply("ne", end, x), select(limit < grown, limit, grown), carried(x))

    def carried_into_time(
        self, gap: Expr, rate: Expr, at_end: Callable[[Expr], Expr], time: Expr
    ) -> Expr:
        """Return the error of the time at which a gap closes, from its carried errors."""
        slopes = self._slopes(gap)
        errors = [abs(slope) * carried(x) for x, slope in slopes.items() if x is not TIME]
        if not errors:
            return ZERO
        error, limit = at_end(fold("max", errors, ZERO) / abs(rate)), MOST_CARRIED * time
        return select(error < limit, error, limit)

    def _slopes(self, expression: Expr) -> Mapping[Expr, Expr]:
        """Return the slopes in the time and the carriers. Draws and Python code pass on no
        error."""
        seeds: dict[Expr, dict[Expr, Expr]] = {}
        for n in walk([expression]):
            if n is TIME or n in self.carriers:
                seeds[n] = {n: ONE}
            elif n.op in ("draw", "external"):
                seeds[n] = {}
        return Slopes(seeds)(expression)


def _whole_variables(model: Model) -> frozenset[Expr]:
    """Return the variables that start as whole numbers, and only ever change to whole numbers."""
    # A parameter with an @ may differ from path to path.
    parameters = {
        name(key)
        for key, value in model.parameters.items()
        if float(value).is_integer() and not key.startswith("@")
    }
    values = _assignments(model)
    whole = {*map(name, model.all_variables)} - _equations(model).keys()
    while True:
        is_whole = WholeNumbers(whole | parameters)
        spoilt = {x for x, value in values if x in whole and not is_whole(value)}
        if not spoilt:
            return frozenset(whole)
        whole -= spoilt


def _assignments(model: Model) -> list[tuple[Expr, Expr]]:
    """Return each start value and each reset, with its variable."""
    tables = (model.initial, *(transition.reset for transition in model.transitions))
    return [(name(v), value) for table in tables for v, value in table.items()]


def _equations(model: Model) -> dict[Expr, list[Expr]]:
    """Return the coefficients and the walls of each variable that moves between transitions."""
    found = {name(v): [*walls] for v, walls in model.walls.items()}
    for mode in model.modes.values():
        for v, term in (*mode.drift.items(), *((v, g) for (v, _), g in mode.diffusion.items())):
            if term is not ZERO:
                found.setdefault(name(v), []).append(term)
    return found


def _steers_itself(x: Expr, equations: Mapping[Expr, list[Expr]]) -> bool:
    """Return whether a switch in the variable's equation reads it, or a variable that it drives."""
    seen: set[Expr] = set()
    waiting = [*filter(is_switch, walk(equations[x]))]
    while waiting and x not in seen:
        further = walk(waiting, known=seen)
        seen.update(further)
        waiting = [term for n in further for term in equations.get(n, ())]
    return x in seen
