"""A model's equations as one SDE, dx = f(t, x, mode) dt + Σ_k G[k](t, x, mode) dW[k].

Each coefficient is a single expression that chooses by the number of the mode, so paths in
different modes can run the same instructions. ``Dynamics`` also prepares any other expression of
the model for use on a path, by applying the rule for rounding that docs/models.md describes.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set

from hybrid_models.expressions.derivative import Slopes, derivative, derivative_along, gradient_in
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    Substitution,
    apply,
    building_many_nodes,
    fold,
    name,
    node,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import finite_or_zero, gap_of, with_ties
from hybrid_models.expressions.subroutines import as_subroutine
from hybrid_models.expressions.undefined import strictly
from hybrid_models.model import Mode, Model, Walls
from mlmc_plugins.equations.alike_modes import FEWEST_ALIKE, Shapes, chosen_by_mode
from mlmc_plugins.equations.alike_modes import MODE as MODE
from mlmc_plugins.equations.angles import with_plain_angles
from mlmc_plugins.equations.precision import INSTANT, Precision
from mlmc_plugins.equations.rewriting import either, with_pairs_shared, with_signs, without_division
from mlmc_plugins.equations.roots import with_resting_roots
from mlmc_plugins.equations.shared_sums import shared_sums
from mlmc_plugins.equations.staircases import with_staircases
from mlmc_plugins.equations.variation import varies_given
from mlmc_plugins.records import NoiseClass

Column = Mapping[Expr, Expr]
"""A direction in the state space: the rate of each variable that moves."""


class Dynamics:
    """The drift f and the diffusion G of a model, and what follows from their form."""

    @building_many_nodes()
    def __init__(self, model: Model) -> None:
        self.model = model
        self.x = [name(v) for v in model.all_variables]
        self.mode_numbers = {mode: i for i, mode in enumerate(model.modes)}
        self._mode_tests = {
            node("mode", value=mode): apply("eq", MODE, i) for mode, i in self.mode_numbers.items()
        }
        modes = list(model.modes.values())
        self.always_noisy = always_noisy(model)
        self.precision = Precision(model)
        walled = {*map(name, model.walls)}
        self._reads_the_path = Dependence({TIME, *self.x})
        self._never_rests = Dependence(self.always_noisy - walled)
        self._may_slide = Dependence(self.precision.may_slide)
        self._passes_or_slides = Dependence({TIME} | (self.precision.may_slide - walled))
        self._varies = varies_given(model.parameters)
        self._tolerances: dict[Expr, Expr] = {}
        self.walls = {name(v): Walls(*self._as_in_equations(w)) for v, w in model.walls.items()}
        self.confined: dict[Expr, Expr] = {}
        """For each variable that has walls, this is its value once it is put within them."""
        for x, walls in self.walls.items():
            self.confined[x] = apply("confine", x, *substitute(walls, self.confined))
        drifting = {v for mode in modes for v, entry in mode.drift.items() if entry is not ZERO}
        driven = [v for v in model.all_variables if v in drifting]
        noises = [*dict.fromkeys(key for mode in modes for key in mode.diffusion)]
        entries = self._merged(
            [[mode.drift.get(v, ZERO) for mode in modes] for v in driven]
            + [[mode.diffusion.get(key, ZERO) for mode in modes] for key in noises]
        )
        drift = dict(zip(map(name, driven), entries, strict=False))
        columns: dict[str, dict[Expr, Expr]] = {noise: {} for noise in model.noises}
        for (v, noise), entry in zip(noises, entries[len(driven) :], strict=True):
            if entry is not ZERO:
                columns[noise][name(v)] = entry
        self.columns: list[Column] = list(columns.values())
        """The diffusion, as the direction G[k] of each Wiener process k."""
        self.rows: dict[Expr, dict[int, Expr]] = {}
        """The diffusion by variable: its coefficient of each Wiener process that moves it."""
        for k, column in enumerate(self.columns):
            for x, entry in column.items():
                self.rows.setdefault(x, {})[k] = entry
        self.noisy = set(self.rows)
        self.drift: Column
        """The drift of each variable that has one in some mode."""
        self.drift, self.draining_roots = with_resting_roots(
            drift, self.noisy, shared_parameters(model), self.precision.error
        )
        self.moving = {TIME, *self.drift, *self.noisy}
        """The time, and the variables that can change between transitions."""
        rough = set(self.noisy)
        for x, walls in self.walls.items():
            self.moving |= set() if self.moving.isdisjoint(walk(walls)) else {x}
            rough |= set() if rough.isdisjoint(walk(walls)) else {x}
        self.moves = Dependence(self.moving)
        """Tells whether an expression can change between transitions."""
        self.is_noisy = Dependence(rough)
        """Tells whether an expression reads a variable that has noise of its own, or a noisy
        wall."""
        self.noise_coefficients = Slopes(self.rows)
        """Gives ∇e · G[k] for an expression e, for each Wiener process k that moves it."""
        self.gradient = gradient_in(self.moving)
        """Gives an expression's derivative in each variable that moves, and in the time."""
        self.velocity = self._velocity()
        """This is the drift, except that a variable that rests on a wall has the wall's speed."""
        self.rate_of_change = derivative_along({**self.velocity, TIME: ONE})
        """Gives the rate at which an expression changes when the noise is ignored."""

    def with_mode_numbers(self, expression: Expr) -> Expr:
        """Replace the expression's tests of the mode by comparisons with ``MODE``."""
        return substitute([expression], self._mode_tests)[0]

    def with_staircases(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Turn long chains of thresholds into tables; see ``equations.staircases``."""
        return with_staircases(expressions, self._reads_the_path)

    def resolve(self, expression: Expr) -> Expr:
        """Prepare an expression that is followed along a path.

        Its comparisons allow for rounding, its wrapped angles are made plain, and its modes become
        numbers.
        """
        (tied,) = with_ties(with_plain_angles([expression]), self._tolerance_on_a_path)
        return self.with_mode_numbers(tied)

    def value(self, expression: Expr) -> Expr:
        """Like ``resolve``, but a comparison with a NaN makes the result NaN, and not false."""
        return strictly([self.resolve(expression)])[0]

    def value_at_event(self, expression: Expr) -> Expr:
        """Like ``value``, for an expression that is read only at events, as a reset is."""
        (tied,) = with_ties([expression], self.tolerance_at_event)
        return strictly([self.with_mode_numbers(tied)])[0]

    def value_in_equation(self, expression: Expr) -> Expr:
        """Like ``value``, for an expression that counts only through its integral, such as a
        rate."""
        return strictly(self._as_in_equations([expression]))[0]

    def tolerance_at_event(self, switch: Expr) -> Expr:
        """Return how far apart the sides of a switch may be and still count as equal."""
        if switch not in self._tolerances:
            self._tolerances[switch] = self._tolerance(switch)
        return self._tolerances[switch]

    def _tolerance(self, switch: Expr) -> Expr:
        if not self._reads_the_path(switch):  # Arithmetic on constants has applied the rule.
            return ZERO
        error = self.precision.error.of_switch(switch)
        if self._may_slide(switch) or any(n.op == "draw" for n in walk([switch])):
            return error
        return error + self.timing_error(gap_of(switch))

    def timing_error(self, expression: Expr, rate: Expr | None = None) -> Expr:
        """Return how far an expression moves within the error of the time, or 0 if it has noise."""
        rate = self.rate_of_change(expression) if rate is None else rate
        error = INSTANT * abs(unsigned(rate)) if self.moves(expression) else ZERO
        if not self.is_fixed(rate):  # A drift may be infinite at an instant.
            error = finite_or_zero(error)
        return select(self.variance_rate(expression) > 0, 0, error)

    def within_walls(self, expression: Expr) -> Expr:
        """Make an expression safe to evaluate where a stepper has gone beyond a wall."""
        return substitute([expression], self.confined)[0] if self.confined else expression

    @functools.cached_property
    def delayed_walls(self) -> dict[Expr, Walls]:
        """The walls that each delayed variable's source had, if all that they read is delayed."""
        found = {}
        for delay in self.model.delays:
            then = {name(key): delay.of(key) for key in delay.sources}
            then[TIME] = apply("max", TIME - delay.lag, 0)
            unknown = {MODE, *self.x} - then.keys()
            for x in (x for x in self.walls if x in then):
                if unknown.isdisjoint(walk(self.walls[x])):
                    found[then[x]] = Walls(*substitute(self.walls[x], then))
        return found

    def within(self, modes: Iterable[str]) -> Expr:
        """Return the condition of being in one of these modes."""
        wanted = dict.fromkeys(modes)
        if len(wanted) == len(self.model.modes):
            return ONE
        if len(wanted) < FEWEST_ALIKE:
            return fold("or", (apply("eq", MODE, self.mode_numbers[m]) for m in wanted), ZERO)
        # No mode has the number -1, whose entry is therefore the value in all the others.
        entries = {self.mode_numbers[mode]: ONE for mode in wanted} | {-1: ZERO}
        return apply("ne", chosen_by_mode(entries), 0)

    def variance_rate(self, expression: Expr) -> Expr:
        """Return Σ_k (∇e · G[k])², the variance that an expression e gains in a unit of time."""
        return total(square(a) for a in self.noise_coefficients(expression).values())

    def shock(self, amounts: Mapping[int, Expr]) -> dict[Expr, Expr]:
        """Return Σ_k G[k] amounts[k], the move that these amounts of noise give the state."""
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
        """Return every variable's drift. Stratonovich's is Itô's less ½ Σ_k (G[k] · ∇) G[k]."""
        terms = {x: [self.drift.get(x, ZERO)] for x in self.x}
        for column in self.columns if calculus == "stratonovich" else ():
            for x, slope in zip(column, derivative([*column.values()], column), strict=True):
                terms[x].append(-0.5 * slope)
        return [total(terms[x]) for x in self.x]

    @functools.cached_property
    def jacobian(self) -> dict[tuple[Expr, Expr], Expr]:
        """The derivative of the drift of x in y, under the key (x, y), where it is not 0.

        Only variables that move are included. A shared sum counts as a variable y of its own, and
        is not looked into.
        """
        return slopes(self.drift, {*self.moving, *self.shared_sums} - {TIME})

    @functools.cached_property
    def drift_calls(self) -> dict[Expr, Expr]:
        """Each entry of a very large drift as the result of a subroutine, and otherwise empty."""
        return as_subroutine([*self.drift.values()], shared_parameters(self.model))

    @functools.cached_property
    def with_drift_calls(self) -> Callable[[Expr], Expr]:
        """Puts the ``drift_calls`` into an expression that is about to be compiled."""
        return Substitution(self.drift_calls) if self.drift_calls else lambda expression: expression

    @functools.cached_property
    def shared_sums(self) -> list[Expr]:
        return shared_sums([*self.drift.values()], self.moving)

    @property
    def coefficients(self) -> list[Expr]:
        """All the entries of the drift and of the diffusion."""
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
        """Apply ``value_in_equation`` to all together, as they may have much in common."""
        values = strictly(self._as_in_equations(with_signs(coefficients)))
        values = with_pairs_shared(substitute(values, self.confined))
        return [without_division(value, self.is_fixed) for value in values]

    def _merged(self, coefficients: Sequence[Sequence[Expr]]) -> list[Expr]:
        """Turn each coefficient, which has an expression for each mode, into one that is ready."""
        shapes = Shapes(self.is_fixed)
        names = [*self.model.modes]
        cases = [shapes.cases(by_mode) for by_mode in coefficients]
        given = [*dict.fromkeys(expression for own in cases for _, expression in own)]
        prepared, found = dict(zip(given, self._prepared(given), strict=True)), []
        for *others, (_, last) in cases:
            merged = prepared[last]
            for modes, expression in others:
                applies = self.within(names[i] for i in modes)
                merged = either(applies, prepared[expression], merged, self.is_fixed)
            found.append(merged)
        return found

    def _tolerance_on_a_path(self, switch: Expr) -> Expr:
        """A variable that always has noise never rests on a threshold, so it needs no tolerance."""
        return ZERO if self._never_rests(switch) else self.tolerance_at_event(switch)

    def _tolerance_in_equation(self, switch: Expr) -> Expr:
        """An integral sees a tie only while the path rests on it, which the time never does.

        Where the drift holds a path on the switch, the mixture of the two sides counts instead.
        """
        if (
            not self._reads_the_path(switch)
            or self._never_rests(switch)
            or self._passes_or_slides(switch)
        ):
            return ZERO
        return self.precision.error.of_switch(switch)

    def _as_in_equations(self, expressions: Sequence[Expr]) -> list[Expr]:
        plain = self.with_staircases(with_plain_angles(expressions))
        tied = with_ties(plain, self._tolerance_in_equation)
        return (
            substitute(tied, self._mode_tests) if any(n.op == "mode" for n in walk(plain)) else tied
        )

    def is_fixed(self, *expressions: Expr) -> bool:
        """Return whether the expressions depend on nothing but parameters."""
        return not any(map(self._varies, expressions))


@functools.lru_cache(maxsize=8)
def dynamics_of(model: Model) -> Dynamics:
    """Return the model's ``Dynamics``, which is costly to build and so is kept."""
    return Dynamics(model)


def always_noisy(model: Model) -> frozenset[Expr]:
    """Return the variables that have a constant noise, other than 0, in every mode."""
    given = shared_parameters(model)
    varies = varies_given(given)

    def noisy_in(mode: Mode) -> set[str]:
        fixed = {v: e for (v, _), e in mode.diffusion.items() if not varies(e)}
        return {v for v, entry in fixed.items() if abs(number(entry, given)) > 0}

    return frozenset(map(name, set.intersection(*map(noisy_in, model.modes.values()))))


def shared_parameters(model: Model) -> dict[str, float]:
    """Return the parameters that all paths share. One whose name starts with @ may differ."""
    return {key: value for key, value in model.parameters.items() if not key.startswith("@")}


def unsigned(e: Expr) -> Expr:
    """Drop a leading minus, so that opposite boundaries share their instructions."""
    return e.args[0] if e.op == "neg" else e


def square(e: Expr) -> Expr:
    return unsigned(e) * unsigned(e)


@building_many_nodes()
def slopes(values: Column, variables: Set[Expr]) -> dict[tuple[Expr, Expr], Expr]:
    """Return the derivative of each value x in each variable y that it reads, under (x, y)."""
    gradient = gradient_in(variables)
    return {(x, y): slope for x, value in values.items() for y, slope in gradient(value).items()}
