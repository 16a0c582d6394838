"""A model's equations, merged over its modes."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass

from hybrid_models.expressions.derivative import Slopes, derivative, derivative_along, gradient_in
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    apply,
    fold,
    name,
    node,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import finite_or_zero, gap_of, with_ties
from hybrid_models.expressions.undefined import strictly
from hybrid_models.model import Mode, Model, Walls
from mlmc_plugins.equations.angles import with_plain_angles
from mlmc_plugins.equations.precision import INSTANT, Precision
from mlmc_plugins.equations.roots import with_resting_roots
from mlmc_plugins.equations.shared_sums import shared_sums
from mlmc_plugins.records import NoiseClass

MODE = name("@mode")
"""The number of the present mode. No model can use a name that starts with @."""
_DEEPEST, _MOST_REWORKED = 20, 200
Column = Mapping[Expr, Expr]
"""A direction in the state space: the rate of each variable that moves."""


class Dynamics:
    """The drift and diffusion as expressions of the state, the mode's number and time."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.x = [name(v) for v in model.variables]
        self._mode_tests = {
            node("mode", value=mode): apply("eq", MODE, i) for i, mode in enumerate(model.modes)
        }
        modes = list(model.modes.values())
        self.always_noisy = always_noisy(model)
        self.precision = Precision(model)
        walled = {*map(name, model.walls)}
        self._reads_the_path = Dependence({TIME, *self.x})
        self._never_rests = Dependence(self.always_noisy - walled)
        self._may_slide = Dependence(self.precision.may_slide)
        self._passes_or_slides = Dependence({TIME} | (self.precision.may_slide - walled))
        self._varies = Dependence(_NotParameters(model.parameters))
        self.walls = {name(v): Walls(*self._as_in_equations(w)) for v, w in model.walls.items()}
        self.confined: dict[Expr, Expr] = {}
        """Each variable that has walls, put within them."""
        for x, walls in self.walls.items():
            self.confined[x] = apply("confine", x, *substitute(walls, self.confined))
        given = [
            *dict.fromkeys(e for m in modes for e in (*m.drift.values(), *m.diffusion.values()))
        ]
        prepared = dict(zip(given, self._prepared(given), strict=True)) | {ZERO: ZERO}
        drift = {
            name(v): self._merge([prepared[mode.drift.get(v, ZERO)] for mode in modes])
            for v in model.variables
            if any(mode.drift.get(v, ZERO) is not ZERO for mode in modes)
        }
        columns: dict[str, dict[Expr, Expr]] = {noise: {} for noise in model.noises}
        for v, noise in dict.fromkeys(key for mode in modes for key in mode.diffusion):
            entry = self._merge([prepared[mode.diffusion.get((v, noise), ZERO)] for mode in modes])
            if entry is not ZERO:
                columns[noise][name(v)] = entry
        self.columns: list[Column] = list(columns.values())
        """The diffusion, as one direction for each Wiener process."""
        self.rows: dict[Expr, dict[int, Expr]] = {}
        """The same by variable: its coefficient of each Wiener process."""
        for k, column in enumerate(self.columns):
            for x, entry in column.items():
                self.rows.setdefault(x, {})[k] = entry
        self.noisy = set(self.rows)
        self.drift: Column
        self.drift, self.draining_roots = with_resting_roots(
            drift, self.noisy, _shared_parameters(model), self.precision.error
        )
        self.moving = {TIME, *self.drift, *self.noisy}
        """What can change between transitions."""
        rough = set(self.noisy)
        for x, walls in self.walls.items():
            self.moving |= set() if self.moving.isdisjoint(walk(walls)) else {x}
            rough |= set() if rough.isdisjoint(walk(walls)) else {x}
        self.moves = Dependence(self.moving)
        """Whether an expression can change between transitions."""
        self.is_noisy = Dependence(rough)
        """Whether it uses a variable that has noise of its own, or a noisy wall."""
        self.noise_coefficients = Slopes(self.rows)
        """How much it moves with each Wiener process that moves it."""
        self.gradient = gradient_in(self.moving)
        """With respect to whatever moves, time included."""
        self.velocity = self._velocity()
        """The drift, but for a variable that rests on a wall, which has the wall's speed."""
        self.rate_of_change = derivative_along({**self.velocity, TIME: ONE})
        """How fast an expression changes when the noise is ignored."""

    def with_mode_numbers(self, expression: Expr) -> Expr:
        """An expression of the model's, with its tests of the mode made numeric."""
        return substitute([expression], self._mode_tests)[0]

    def resolve(self, expression: Expr) -> Expr:
        """The same, with the rule for rounding, for an expression that is followed along a path."""
        (tied,) = with_ties(with_plain_angles([expression]), self._tolerance_on_a_path)
        return self.with_mode_numbers(tied)

    def value(self, expression: Expr) -> Expr:
        """Like ``resolve``, for an expression whose NaNs must reach its result."""
        return strictly([self.resolve(expression)])[0]

    def value_at_event(self, expression: Expr) -> Expr:
        """Like ``value``, for one that is read only at events, as a reset is."""
        (tied,) = with_ties([expression], self.tolerance_at_event)
        return strictly([self.with_mode_numbers(tied)])[0]

    def value_in_equation(self, expression: Expr) -> Expr:
        """Like ``value``, for one that counts only through its integral, as a rate does."""
        return strictly(self._as_in_equations([expression]))[0]

    def tolerance_at_event(self, switch: Expr) -> Expr:
        """How far apart the sides of a comparison, say, may be and still count as equal."""
        if not self._reads_the_path(switch):  # Arithmetic on constants has applied the rule.
            return ZERO
        error = self.precision.error.of_switch(switch)
        if self._may_slide(switch) or any(n.op == "draw" for n in walk([switch])):
            return error
        return error + self.timing_error(gap_of(switch))

    def timing_error(self, expression: Expr, rate: Expr | None = None) -> Expr:
        """How far an expression moves within the error of the time, where it has no noise."""
        rate = self.rate_of_change(expression) if rate is None else rate
        error = INSTANT * abs(unsigned(rate)) if self.moves(expression) else ZERO
        if not self.is_fixed(rate):  # A drift may be infinite at an instant.
            error = finite_or_zero(error)
        return select(self.variance_rate(expression) > 0, 0, error)

    def within_walls(self, expression: Expr) -> Expr:
        """The same, but safe to evaluate in a state that a stepper has taken beyond a wall."""
        return substitute([expression], self.confined)[0] if self.confined else expression

    def within(self, modes: Iterable[str]) -> Expr:
        """The condition of being in one of these modes."""
        wanted = dict.fromkeys(modes)
        if len(wanted) == len(self.model.modes):
            return ONE
        return fold("or", (self._mode_tests[node("mode", value=mode)] for mode in wanted), ZERO)

    def variance_rate(self, expression: Expr) -> Expr:
        return total(square(a) for a in self.noise_coefficients(expression).values())

    def shock(self, amounts: Mapping[int, Expr]) -> dict[Expr, Expr]:
        """The move of the state when each Wiener process moves by its amount."""
        move: dict[Expr, Expr] = {}
        for k, amount in amounts.items():
            for x, entry in self.columns[k].items():
                move[x] = move.get(x, ZERO) + entry * amount
        return move

    @functools.cached_property
    def noise_class(self) -> NoiseClass:
        """The narrowest class that the form of the diffusion proves it to be in."""
        if not any(map(Dependence(self.noisy), (e for c in self.columns for e in c.values()))):
            return "additive"
        for k, column in enumerate(self.columns):
            if any(self.rows.get(n, {}).keys() - {k} for n in walk(column.values())):
                return "general"
        return "commutative"

    def drift_in(self, calculus: str) -> list[Expr]:
        """For every variable. Stratonovich's is Itô's less half of Σ_k (G[k] · ∇) G[k]."""
        terms = {x: [self.drift.get(x, ZERO)] for x in self.x}
        for column in self.columns if calculus == "stratonovich" else ():
            for x, slope in zip(column, derivative([*column.values()], column), strict=True):
                terms[x].append(-0.5 * slope)
        return [total(terms[x]) for x in self.x]

    @functools.cached_property
    def jacobian(self) -> dict[tuple[Expr, Expr], Expr]:
        """The derivative of the drift of x in y, by (x, y), where both move and it is not 0.

        A shared sum counts as a variable y of its own, and is not looked into.
        """
        return slopes(self.drift, {*self.moving, *self.shared_sums} - {TIME})

    @functools.cached_property
    def shared_sums(self) -> list[Expr]:
        return shared_sums([*self.drift.values()], self.moving)

    @property
    def coefficients(self) -> list[Expr]:
        return [entry for column in (self.drift, *self.columns) for entry in column.values()]

    def _velocity(self) -> Column:
        velocity = dict(self.drift)
        for x in (x for x in self.walls if x in self.moving):
            free = own = self.drift.get(x, ZERO)
            for bound, inwards in zip(self.confined[x].args[1:], (1, -1), strict=True):
                if bound.op != "const" or math.isfinite(bound.value):
                    (speed,) = derivative([bound], {**velocity, TIME: ONE})
                    is_on = inwards * (x - bound) <= self.precision.error(x - bound)
                    is_calm = apply("eq", self.variance_rate(x - bound), 0)
                    own = select(is_on & is_calm & (inwards * (free - speed) < 0), speed, own)
            velocity[x] = own
        return velocity

    def _prepared(self, coefficients: Sequence[Expr]) -> list[Expr]:
        """Like ``value_in_equation``, for all together, as they may have much in common."""
        values = strictly(self._as_in_equations(_with_signs(coefficients)))
        values = substitute(values, self.confined)
        return [self._without_division(value, _DEEPEST) for value in values]

    def _merge(self, by_mode: Sequence[Expr]) -> Expr:
        *others, merged = by_mode
        for i, expression in enumerate(others):
            merged = self._either(apply("eq", MODE, i), expression, merged, _DEEPEST)
        return merged

    def _tolerance_on_a_path(self, switch: Expr) -> Expr:
        """A variable that always has noise is on no threshold for any length of time."""
        return ZERO if self._never_rests(switch) else self.tolerance_at_event(switch)

    def _tolerance_in_equation(self, switch: Expr) -> Expr:
        """An integral sees a tie only while the path rests on it, which the time never does.

        Where the drift holds a path on the switch, the mixture of its sides counts instead.
        """
        if self.is_fixed(switch) or self._never_rests(switch) or self._passes_or_slides(switch):
            return ZERO
        return self.precision.error.of_switch(switch)

    def _as_in_equations(self, expressions: Sequence[Expr]) -> list[Expr]:
        tied = with_ties(with_plain_angles(expressions), self._tolerance_in_equation)
        return substitute(tied, self._mode_tests)

    def is_fixed(self, *expressions: Expr) -> bool:
        """Whether they depend on nothing but parameters."""
        return not any(map(self._varies, expressions))

    def _without_division(self, e: Expr, depth: int) -> Expr:
        """Multiply by reciprocals instead, but not under a comparison, which rounding could tip."""
        if e.op not in ("add", "sub", "mul", "div", "neg") or depth == 0 or _is_large(e):
            return e
        if self.is_fixed(e):
            return e
        args = [self._without_division(a, depth - 1) for a in e.args]
        if e.op == "div" and self.is_fixed(args[1]):
            return args[0] * (1 / args[1])
        return apply(e.op, *args)

    def _either(self, test: Expr, a: Expr, b: Expr, depth: int) -> Expr:
        """``a if test else b``, with what the two have in common computed once."""
        alike = a.op == b.op and a.op in ("add", "sub", "mul", "div", "neg", "exp", "sqrt", "sin")
        if a is b or not alike or depth == 0 or _is_large(a) or self.is_fixed(a, b):
            return select(test, a, b)
        pairs = zip(a.args, b.args, strict=True)
        return apply(a.op, *(self._either(test, p, q, depth - 1) for p, q in pairs))


@functools.lru_cache(maxsize=8)
def dynamics_of(model: Model) -> Dynamics:
    return Dynamics(model)


@dataclass(frozen=True)
class _NotParameters:
    parameters: Mapping[str, float]

    def __contains__(self, n: object) -> bool:
        return isinstance(n, Expr) and n.op == "name" and n.value not in self.parameters


def _is_large(e: Expr) -> bool:
    """Whether, written out as a tree, it has too many nodes for it to pay to rework them."""
    stack = [e]
    for _ in range(_MOST_REWORKED):
        if not stack:
            return False
        stack += stack.pop().args
    return True


def _with_signs(expressions: Sequence[Expr]) -> list[Expr]:
    """With each v / abs(v) written as comparisons, so that it is 0 at 0 and its jump is seen."""
    signs = {}
    for n in (n for n in walk(expressions) if n.op == "div" and n.args[1].op == "abs"):
        (v,) = n.args[1].args
        if (rest := _without_factor(n.args[0], v)) is not None:
            signs[n] = rest * ((v > 0) - (v < 0))
    return substitute(expressions, signs)


def _without_factor(product: Expr, factor: Expr) -> Expr | None:
    if product is factor:
        return ONE
    if product.op == "neg" and (rest := _without_factor(product.args[0], factor)) is not None:
        return -rest
    if product.op == "mul" and factor in product.args:
        return product.args[product.args[0] is factor]
    return None


def always_noisy(model: Model) -> frozenset[Expr]:
    """The variables that have a constant noise, other than 0, in every mode."""
    given = _shared_parameters(model)

    def noisy_in(mode: Mode) -> set[str]:
        fixed = {v: e for (v, _), e in mode.diffusion.items() if is_constant(e, given)}
        return {v for v, entry in fixed.items() if abs(number(entry, given)) > 0}

    return frozenset(map(name, set.intersection(*map(noisy_in, model.modes.values()))))


def _shared_parameters(model: Model) -> dict[str, float]:
    """Return the parameters that all paths share. One whose name starts with @ may differ."""
    return {key: value for key, value in model.parameters.items() if not key.startswith("@")}


def is_constant(e: Expr, parameters: Mapping[str, float]) -> bool:
    return all(n.op != "mode" and (n.op != "name" or n.value in parameters) for n in walk([e]))


def unsigned(e: Expr) -> Expr:
    """Without a leading minus, so that opposite boundaries share their instructions."""
    return e.args[0] if e.op == "neg" else e


def square(e: Expr) -> Expr:
    return unsigned(e) * unsigned(e)


def slopes(values: Column, variables: Set[Expr]) -> dict[tuple[Expr, Expr], Expr]:
    """Each value's derivative in each of the variables that it depends on."""
    gradient = gradient_in(variables)
    return {(x, y): slope for x, value in values.items() for y, slope in gradient(value).items()}
