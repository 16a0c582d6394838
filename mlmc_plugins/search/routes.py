"""The routes to a rare event that the model and the property spell out, and a distance to each.

A route is one alternative of a condition: a conjunction of comparisons. Its distance is the sum of
the amounts by which those comparisons fail, so it is 0 once the route is met. A route is *narrow*
if it may hold only between two limits, as ``abs(x - 3) < 0.01`` does. Such a route is also called a
*band*.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    COMPARISONS,
    CONDITIONS,
    ONE,
    TIME,
    ZERO,
    Array,
    Dependence,
    Expr,
    apply,
    const,
    fold,
    name,
    select,
    total,
    walk,
)
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.monitors.quantity import NEVER, Quantity, hit
from mlmc_plugins.search.conditions import conjunction_of, disjunctive_form, near_the_peak

_MOST_ROUTES = 12
"""Each route is searched by itself, so their number is limited."""
_PLACES_FOR_THE_PROPERTY = 4
"""This many of those places are kept for the property's own alternatives. After them, narrow routes
come first."""
_LANDING_ERROR = 1e-9
"""A path that has reached a boundary is put on it, to within this share of the sides' size."""
_JUST_SHORT = 1e-300
"""A strict comparison whose sides are equal fails, so it gets this distance in place of 0."""
_FOLDS = {"abs", "pow", "sin", "cos", "tan", "floor", "min", "max", "table"}
"""These operations need not be monotone, so a comparison of one may hold only within a band."""
_LOGIC = {"and", "or", "not"}


class Route(NamedTuple):
    label: str
    """It says in words where the condition stands, for messages."""
    distance: Expr
    is_narrow: bool
    """It is true if a push in one direction could take a path through the route and out again."""
    is_of_the_property: bool = False
    """It is true if meeting the route is, as a rule, the event itself."""
    is_of_the_outcome: bool = False
    """It is true if the route compares the values of functionals, which are known only at the
    end."""
    at_draws: bool = False
    """It is true if the distance is measured only when ``transition`` makes its draws."""
    transition: int | None = None
    """The number of that transition, or None for the start."""


def routes_of(dynamics: Dynamics, quantity: Quantity, is_complement: bool) -> tuple[Route, ...]:
    """List the routes of the property and the guards, and the narrow ones in any other expression.

    With ``is_complement``, the rare event is that the property fails.
    """
    found = [*_Finder(dynamics, quantity).routes(is_complement)]
    unique = {(r.distance, r.at_draws, r.transition): r for r in reversed(found)}
    ranked = sorted(unique.values(), key=lambda r: (not r.is_narrow, not r.is_of_the_property))
    goals = [route for route in ranked if route.is_of_the_property][:_PLACES_FOR_THE_PROPERTY]
    return tuple(dict.fromkeys([*goals, *ranked]))[:_MOST_ROUTES]


class _Finder:
    def __init__(
        self, dynamics: Dynamics, quantity: Quantity, time_is_random: bool = False
    ) -> None:
        self._dynamics = dynamics
        self._quantity = quantity
        self._variables = {*dynamics.x, *quantity.values, TIME}
        nodes = walk([*dynamics.model.initial.values()])
        nodes += walk(e for t in dynamics.model.transitions for e in t.reset.values())
        self._random = {*dynamics.x, *quantity.values, *(n for n in nodes if n.op == "draw")}
        if time_is_random:
            self._random.add(TIME)
        self._is_random = Dependence(self._random)
        self._time_and_parameters = {TIME, *map(name, dynamics.model.parameters)}
        self._reads_a_hit = Dependence({*map(hit, range(len(quantity.monitors)))})

    @functools.cached_property
    def _at_jumps(self) -> "_Finder":
        """A spontaneous transition fires at a random time, so in its resets the time is random."""
        return _Finder(self._dynamics, self._quantity, time_is_random=True)

    def routes(self, is_complement: bool) -> Iterator[Route]:
        yield from self._of_the_property(is_complement)
        model, within = self._dynamics.model, self._dynamics.within
        for place, transition in enumerate(model.transitions):
            if transition.fault:  # A path that takes it has no value.
                continue
            label, applies = transition.label, within(transition.sources)
            if transition.when is not None:
                yield from self._alternatives(label, transition.when, applies)
            if transition.rate is not None:
                yield from self._within(label, [transition.rate], applies)
            effects = [*transition.reset.values(), *transition.targets.values()]
            finder = self if transition.rate is None else self._at_jumps
            for route in finder._within(label, effects, ONE):
                yield route._replace(at_draws=True, transition=place)
        for route in self._within("the start values", model.initial.values(), ONE):
            yield route._replace(at_draws=True)
        for label, mode in model.modes.items():
            coefficients = [*mode.drift.values(), *mode.diffusion.values()]
            yield from self._within("the equations", coefficients, within([label]))

    def _of_the_property(self, is_complement: bool) -> Iterator[Route]:
        quantity, label = self._quantity, "the property"
        for monitor in quantity.monitors:
            is_open = (monitor.start <= TIME) & (min(monitor.end, quantity.horizon) >= TIME)
            for route in self._alternatives(label, monitor.goal, is_open):
                yield route._replace(is_of_the_property=quantity.binary)
        for call in quantity.calls:
            if call.until is not None and call.is_followed and call.sojourn is None:
                yield from self._within(label, call.expressions, call.is_under_way)
            elif call.monitor is None and call.sojourn is None:
                is_read = ONE if call.is_followed or call.fixings else call.horizon <= TIME
                is_read &= call.start <= TIME if call.start else ONE
                yield from self._within(label, call.expressions, is_read & (call.horizon >= TIME))
        payoffs = quantity.in_values(quantity.payoffs)
        if quantity.binary and len(payoffs) == 1:
            event = ~payoffs[0] if is_complement else payoffs[0]
            for route in self._alternatives(label, event, ONE):
                yield route._replace(is_of_the_property=True, is_of_the_outcome=True)
        else:
            for route in self._within(label, payoffs, ONE):
                yield route._replace(is_of_the_outcome=True)

    def _within(self, label: str, roots: Iterable[Expr], applies: Expr) -> Iterator[Route]:
        """Yield the narrow routes to either outcome of each condition in these expressions."""
        roots = [*roots]
        nodes, parameters = walk(roots), self._dynamics.model.parameters
        tested = [*roots, *(a for n in nodes if n.op not in _LOGIC for a in n.args)]
        conditions = [n for n in dict.fromkeys(tested) if n.op in CONDITIONS]
        products = [conjunction_of(n) for n in nodes if n.op == "mul"]
        peaks = [near_the_peak(n, self._variables, parameters) for n in nodes]
        for condition in (*conditions, *(~c for c in conditions), *products, *peaks):
            if condition is not None:
                yield from (r for r in self._alternatives(label, condition, applies) if r.is_narrow)

    def _alternatives(self, label: str, condition: Expr, applies: Expr) -> Iterator[Route]:
        """Yield a route for each alternative. It is closed while ``applies`` is false."""
        for literals in disjunctive_form(condition):
            random = [literal for literal in literals if self._is_random(literal)]
            if random and all(map(self._may_hold, literals)):
                distance = select(applies, total(map(self._distance, literals)), NEVER)
                nodes = walk(random)
                # Two random quantities may have to nearly agree, as the times of a race do.
                is_narrow = len(random) > 1 or len(self._random.intersection(nodes)) > 1
                yield Route(label, distance, is_narrow or any(map(self._folds, nodes)))

    def _folds(self, n: Expr) -> bool:
        """Say whether the node may rise and then fall in a random quantity."""
        if n.op == "mul":
            return all(map(self._is_random, n.args))
        return (n.op in _FOLDS or n.op == "eq") and self._is_random(n)

    def _may_hold(self, literal: Expr) -> bool:
        """Rule out a condition on the time alone that cannot hold before the horizon."""
        parameters = self._dynamics.model.parameters
        leaves = {n for n in walk([literal]) if not n.args and n.op != "const"}
        is_of_time = leaves <= self._time_and_parameters and not self._is_random(literal)
        if not is_of_time or self._quantity.is_open_ended:
            return True
        found = ranges([literal], {TIME: Range(ZERO, const(self._quantity.horizon))})
        given: dict[Expr, Array | float] = {name(k): v for k, v in parameters.items()}
        return bool(evaluate([found.get(literal, Range(literal, literal)).high], given)[0] != 0)

    def _distance(self, condition: Expr) -> Expr:
        """Return how far a condition is from holding.

        A negation swaps holding and failing, so each node gets its distance from both. The
        distances of things that must all be so are added, and among alternatives the least counts.
        """
        found: dict[Expr, tuple[Expr, Expr]] = {}
        for n in (n for n in walk([condition]) if n.op in CONDITIONS or n.op == "const"):
            if n.op in _LOGIC:
                parts = [found.get(a, _on_or_off(a)) for a in n.args]
                to_hold, to_fail = zip(*parts, strict=True)
                found[n] = {
                    "not": (to_fail[0], to_hold[0]),
                    "and": (total(to_hold), fold("min", to_fail, ZERO)),
                    "or": (fold("min", to_hold, ZERO), total(to_fail)),
                }[n.op]
            elif n.op in COMPARISONS and self._is_random(n):
                gap = self._gap(n)
                found[n] = select(n, 0, gap), select(n, gap, 0)
            elif self._is_random(n) or not self._reads_a_hit(n):
                found[n] = _on_or_off(n)
            else:
                found[n] = ZERO, ZERO  # The monitor's own routes lead to its hit.
        return found[condition][0]

    def _gap(self, comparison: Expr) -> Expr:
        """Return the distance between the sides of a comparison."""
        a, b = comparison.args
        gap = abs(a - b)
        if self._dynamics.moves(comparison):
            return select(gap <= _LANDING_ERROR * (abs(a) + abs(b)), 0, gap)
        return apply("max", gap, _JUST_SHORT)


def _on_or_off(condition: Expr) -> tuple[Expr, Expr]:
    """A test of the mode or of the time gives no direction, so a route is closed while it fails."""
    return select(condition, 0, NEVER), select(condition, NEVER, 0)
