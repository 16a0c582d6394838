"""Turns each goal that has no time bound into a formula for the chance that it is ever reached.

The formulas give the logarithm of a bound, and are evaluated in a path's program. Their numbers are
parameters of that program, so a sweep proves them again at each point, and seldom compiles.
"""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    select,
    substitute,
    total,
)
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.escape.boxes import Box
from mlmc_plugins.escape.form import MOST_REGIMES, Form
from mlmc_plugins.escape.generator import Gap
from mlmc_plugins.escape.polynomials import CONSTANT, Expansion
from mlmc_plugins.escape.search import Certificate, certificates_of

_MOST_GAPS = 32
"""A goal with more comparisons than this has no bound for the rest, which limits the work."""
_NEVER = const(-math.inf)
"""The logarithm of the chance of a goal that cannot hold."""
_NEAR_ZERO = 1e-30
"""A variable must fall to this before it reaches 0, where its logarithm is not defined."""


@dataclass(frozen=True)
class ReturnBounds:
    """For some goals, the logarithm of a bound on the chance that a path will yet reach them."""

    logarithms: tuple[tuple[int, Expr], ...] = ()
    """Each comes with the number of its goal."""
    numbers: Mapping[str, float] = field(default_factory=dict, compare=False)
    """The values of the parameters in them."""


@functools.lru_cache(maxsize=16)
def return_bounds(model: Model, goals: tuple[tuple[int, Expr], ...]) -> ReturnBounds:
    """Bound those of the numbered goals for which the model's form allows it."""
    if model.delays or len(model.modes) > MOST_REGIMES:
        return ReturnBounds()
    writer = _Writer(Form(model))
    found = ((number, writer.bound(writer.form.numeric(goal))) for number, goal in goals)
    return ReturnBounds(tuple(pair for pair in found if pair[1] is not ZERO), writer.numbers)


class _Writer:
    """Its methods return the logarithm of a bound, which is ``ZERO`` if nothing is proved."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.numbers: dict[str, float] = {}
        self._gaps: dict[Gap, Expr] = {}
        self._entering = False

    def bound(self, goal: Expr) -> Expr:
        goal = _unfolded(goal)
        if goal.op == "const":
            return ZERO if goal.value else _NEVER
        if goal.op == "and":
            parts = [*map(self.bound, _operands(goal, "and"))]
            return fold("min", (part for part in parts if part is not ZERO), ZERO)
        if goal.op == "or":  # The chance of a union is at most the sum of the chances.
            parts = []
            for part in map(self.bound, _operands(goal, "or")):
                if part is ZERO:
                    return ZERO
                parts.append(part)
            return apply("min", fold("max", parts, _NEVER) + math.log(len(parts)), 0)
        if goal.op in ("lt", "le"):
            return self._of_comparison(goal.args[0] - goal.args[1])
        return self._of_regimes(goal)

    def _of_regimes(self, goal: Expr) -> Expr:
        """A goal such as ``mode == ruined`` needs one of the transitions that lead there."""
        form = self.form
        truths = [form.within(regime)(goal) for regime in form.regimes]
        if any(truth.op != "const" for truth in truths):
            if goal.op != "eq":
                return ZERO
            a, b = goal.args
            return self.bound((a <= b) & (b <= a))
        if self._entering:
            return ZERO
        guards = []
        for regime in (r for r, truth in zip(form.regimes, truths, strict=True) if not truth.value):
            here = form.within(regime)
            for t in (t for t in form.model.transitions if regime.mode in t.sources):
                at_reset = form.within(regime, knows_the_mode=not t.targets)
                (after,) = substitute([goal], {name(v): at_reset(e) for v, e in t.reset.items()})
                modes = t.targets or [regime.mode]
                if any(form.within(regime._replace(mode=m))(after) is not ZERO for m in modes):
                    guards.append(here(t.when if t.rate is None else t.rate > 0))  # type: ignore[arg-type]
        self._entering = True
        entering = self.bound(fold("or", dict.fromkeys(guards), ZERO))
        self._entering = False
        return form.by_regime([ZERO if truth.value else entering for truth in truths])

    def _of_comparison(self, difference: Expr) -> Expr:
        """Bound the chance that a difference falls to 0, if it is linear in the variables."""
        terms, model = dict(Expansion(Box({}))(difference)), self.form.model
        offset, slopes = terms.pop(CONSTANT, 0.0), []
        known = {"t", *model.all_variables} - {dwell.variable for dwell in model.dwells}
        for monomial, slope in terms.items():
            (factor, exponent), *others = monomial
            if others or exponent != 1 or factor.op != "name" or factor.value not in known:
                return ZERO
            slopes.append((factor.value, slope))
        if not slopes or not math.isfinite(offset + sum(slope for _, slope in slopes)):
            return ZERO
        found = self._of_gap(Gap(tuple(slopes), offset))
        key, slope = slopes[0]
        threshold, sign = -offset / slope, math.copysign(1, slope)
        if found is ZERO and len(slopes) == 1 and key != "t" and (sign > 0 or threshold > 0):
            logarithm = math.log(threshold if threshold > 0 else _NEAR_ZERO)
            return self._of_gap(Gap(((key, sign),), -sign * logarithm, is_logarithmic=True))
        return found

    def _of_gap(self, gap: Gap) -> Expr:
        if gap not in self._gaps and len(self._gaps) < _MOST_GAPS:
            self._gaps[gap] = ZERO
            if any(certificates := certificates_of(self.form, gap)):
                self._gaps[gap] = self._formula(gap, certificates)
        return self._gaps.get(gap, ZERO)

    def _formula(self, gap: Gap, certificates: list[Certificate | None]) -> Expr:
        values = [(name(key), slope) for key, slope in gap.slopes]
        is_defined = ONE
        if gap.is_logarithmic:
            is_defined, values = values[0][0] > 0, [(apply("log", x), c) for x, c in values]
        u = total(self._number(slope) * x for x, slope in values) + self._number(gap.offset)
        by_regime = []
        for regime, certificate in zip(self.form.regimes, certificates, strict=True):
            if certificate is None:
                by_regime.append(ZERO)
                continue
            level, since, (theta, weights, growth) = certificate
            log_v = self._number(math.log(weights[regime]))
            log_v -= self._number(theta) * (u - self._number(level))
            for due, (gamma, ceiling) in growth.items():
                log_v += self._number(max(gamma, 0) * ceiling)
                log_v += self._number(max(-gamma, 0)) * apply("max", due - TIME, 0)
            applies = is_defined & (self._number(since) <= TIME) & (log_v < 0)
            by_regime.append(select(applies, log_v, 0))
        return dynamics_of(self.form.model).with_mode_numbers(self.form.by_regime(by_regime))

    def _number(self, value: float) -> Expr:
        key = f"@escape{len(self.numbers)}"
        self.numbers[key] = value
        return name(key)


def _operands(goal: Expr, op: str) -> Iterator[Expr]:
    """Yield the parts of a chain of ``and``, or of ``or``."""
    waiting = [goal]
    while waiting:
        if (part := _unfolded(waiting.pop())).op == op:
            waiting += part.args
        else:
            yield part


def _unfolded(goal: Expr) -> Expr:
    """Return a condition that the goal implies, without a negation or a function at its top."""
    while (simpler := _one_step(goal)) is not goal:
        goal = simpler
    return goal


def _one_step(goal: Expr) -> Expr:
    if goal.op == "not":
        inner = goal.args[0]
        match inner.op:
            case "not":
                return inner.args[0]
            case "and" | "or":
                return apply("or" if inner.op == "and" else "and", *(~a for a in inner.args))
            case "lt" | "le":
                return apply("le" if inner.op == "lt" else "lt", *reversed(inner.args))
            case "eq" | "ne":
                return apply("ne" if inner.op == "eq" else "eq", *inner.args)
    if goal.op not in ("lt", "le"):
        return goal
    for side in (0, 1):
        own, other = goal.args[side], goal.args[1 - side]
        if own.op in ("min", "max", "abs"):
            parts, op = own.args if own.op != "abs" else (own.args[0], -own.args[0]), "and"
            if (own.op == "min") == (side == 0):
                op = "or"
            return apply(op, *(other <= part if side else part <= other for part in parts))
        if other.op == "const" and (own.op == "log" or (own.op == "exp" and other.value > 0)):
            level = apply("exp" if own.op == "log" else "log", other)
            return level <= own.args[0] if side else own.args[0] <= level
    return goal
