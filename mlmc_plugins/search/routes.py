"""The routes to a rare event that the model and the property spell out, and a distance to each.

A route is one alternative of a condition: a conjunction of comparisons. Its distance is the sum of
the amounts by which those comparisons fail, so it is 0 once the route is met.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Set
from typing import NamedTuple

from hybrid_models.expressions.evaluate import evaluate, number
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
    names,
    select,
    total,
    walk,
)
from hybrid_models.expressions.ranges import Range, ceiling, ranges
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.monitors.quantity import NEVER, Quantity, hit

MOST_ROUTES = 12
"""Each route is searched by itself, so their number is limited. A third of the places are
kept for the property's own alternatives, and after those narrow routes come first."""
_MOST_PRODUCTS = 8
"""A conjunction of disjunctions is multiplied out if that gives at most so many alternatives."""
_LANDING_ERROR = 1e-9
"""A path that has touched a boundary is put on it to within this share of the two sides' size."""
_JUST_SHORT = 1e-300
"""The distance of a strict comparison whose sides are equal."""
_FOLDS = {"abs", "pow", "sin", "cos", "tan", "floor", "min", "max", "table"}
"""Operations that can fold their argument back, so that a comparison holds only within a band."""
_LOGIC = {"and", "or", "not"}


class Route(NamedTuple):
    label: str
    """Where the condition stands, in words."""
    distance: Expr
    is_narrow: bool
    """Whether it may hold only between two limits. A push in one direction would pass through."""
    is_of_the_property: bool = False
    """Whether meeting it is, as a rule, the event itself."""
    is_of_the_outcome: bool = False
    """Whether it compares the values of functionals, and so is measured when the path has ended."""
    at_draws: bool = False
    transition: int | None = None
    """With ``at_draws``: it is measured when this transition fires, or at the start if None."""


def routes_of(dynamics: Dynamics, quantity: Quantity, is_complement: bool) -> tuple[Route, ...]:
    """Those of the property and the guards, and the narrow ones within any other expression."""
    found = _Finder(dynamics, quantity).routes(is_complement)
    unique = {(r.distance, r.at_draws, r.transition): r for r in reversed([*found])}
    ranked = sorted(unique.values(), key=lambda r: (not r.is_narrow, not r.is_of_the_property))
    goals = [route for route in ranked if route.is_of_the_property][: MOST_ROUTES // 3]
    return tuple(dict.fromkeys([*goals, *ranked]))[:MOST_ROUTES]


def peak_of(n: Expr, variables: Set[Expr], parameters: Mapping[str, float]) -> Expr | None:
    """If the node has a peak in these variables: the condition of being near its top.

    Such a node is an exponential whose exponent has a greatest value, a quotient whose divisor has
    a least positive value, or a table whose farthest value is at an inner row.
    """
    if n.op in ("exp", "div") and any(m.op in ("abs", "pow", "mul") for m in walk(n.args[-1:])):
        rising = n.args[0] if n.op == "exp" else -n.args[1]
        top = ceiling(
            rising, {*variables, *(m for m in walk([rising]) if m.op in ("draw", "mode"))}
        )
        if names([top]) <= parameters.keys() and not any(
            m.op in ("draw", "mode") for m in walk([top])
        ):
            highest = number(top, parameters)
            if n.op == "exp" and math.isfinite(highest):
                return rising >= top - 1
            if n.op == "div" and -math.inf < highest < 0:
                return rising >= 2 * top
    if n.op == "table" and len(knots := n.value.knots) > 2:
        row = int(abs(n.value(knots) - n.value(knots[:1])).argmax())
        if 0 < row < len(knots) - 1 and n.value(knots[row : row + 1]) != n.value(knots[-1:]):
            low, high = (
                (knots[row - 1] + knots[row]) / 2,
                (knots[row] + knots[row + 1]) / 2,
            )
            return (n.args[0] >= float(low)) & (n.args[0] <= float(high))
    return None


class _Finder:
    def __init__(
        self, dynamics: Dynamics, quantity: Quantity, time_is_random: bool = False
    ) -> None:
        self._dynamics, self._quantity = dynamics, quantity
        values = {*dynamics.x, *quantity.values}
        self._variables = {*values, TIME}
        nodes = walk([*dynamics.model.initial.values()])
        nodes += walk(e for t in dynamics.model.transitions for e in t.reset.values())
        self._reads_a_hit = Dependence({*map(hit, range(len(quantity.monitors)))})
        self._random = (
            values | {n for n in nodes if n.op == "draw"} | ({TIME} if time_is_random else set())
        )
        self._reads_state = Dependence(self._random)

    @functools.cached_property
    def _at_jumps(self) -> "_Finder":
        """For what a spontaneous transition reads. It fires at a random time."""
        return _Finder(self._dynamics, self._quantity, time_is_random=True)

    def routes(self, is_complement: bool) -> Iterator[Route]:
        yield from self._of_the_property(is_complement)
        model, within = self._dynamics.model, self._dynamics.within
        for place, transition in enumerate(model.transitions):
            label, applies = transition.label, within(transition.sources)
            if transition.when is not None:
                yield from self._alternatives(label, transition.when, applies)
            if transition.rate is not None:
                yield from self._within(label, [transition.rate], applies)
            effects = [*transition.reset.values(), *transition.targets.values()]
            for route in (self._at_jumps if transition.rate is not None else self)._within(
                label, effects, ONE
            ):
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
        for call in (
            call for call in quantity.calls if call.monitor is None and call.sojourn is None
        ):
            is_read = ONE if call.is_followed or call.fixings else call.horizon <= TIME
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
        """The narrow routes to either outcome of each condition within some expressions."""
        nodes = walk(roots := [*roots])
        tested = [*roots, *(a for n in nodes if n.op not in _LOGIC for a in n.args)]
        conditions = [n for n in dict.fromkeys(tested) if n.op in CONDITIONS]
        peaks = (
            peak
            for n in nodes
            if (peak := peak_of(n, self._variables, self._dynamics.model.parameters)) is not None
        )
        products = [
            both for n in nodes if n.op == "mul" and (both := _conjunction_of(n)) is not None
        ]
        for condition in (*conditions, *(~c for c in conditions), *products, *peaks):
            yield from (r for r in self._alternatives(label, condition, applies) if r.is_narrow)

    def _alternatives(self, label: str, condition: Expr, applies: Expr) -> Iterator[Route]:
        for literals in _disjunctive_form(condition):
            of_state = [literal for literal in literals if self._reads_state(literal)]
            if of_state and all(map(self._may_hold, literals)):
                distance = select(applies, total(map(self._distance, literals)), NEVER)
                # Two random quantities may have to nearly agree, as the times of a race do.
                nodes = walk(of_state)
                is_narrow = len(of_state) > 1 or len(self._random.intersection(nodes)) > 1
                is_narrow |= any(map(self._folds, nodes))
                yield Route(label, distance, is_narrow)

    def _folds(self, n: Expr) -> bool:
        if n.op == "mul":
            return all(map(self._reads_state, n.args))
        return (n.op in _FOLDS or n.op == "eq") and self._reads_state(n)

    def _may_hold(self, literal: Expr) -> bool:
        """False for a condition on the time that lies beyond the horizon."""
        parameters = self._dynamics.model.parameters
        leaves = {n for n in walk([literal]) if not n.args and n.op != "const"}
        is_of_time = leaves <= {TIME, *map(name, parameters)} and not self._reads_state(literal)
        if not is_of_time or self._quantity.is_open_ended:
            return True
        found = ranges([literal], {TIME: Range(ZERO, const(self._quantity.horizon))})
        given: dict[Expr, Array | float] = {name(k): v for k, v in parameters.items()}
        return bool(evaluate([found.get(literal, Range(literal, literal)).high], given)[0] != 0)

    def _distance(self, condition: Expr) -> Expr:
        """Each node gets its distance from holding, and its distance from failing."""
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
            elif n.op in COMPARISONS and self._reads_state(n):
                gap = self._gap(n)
                found[n] = select(n, 0, gap), select(n, gap, 0)
            elif self._reads_state(n) or not self._reads_a_hit(n):
                found[n] = _on_or_off(n)
            else:
                found[n] = ZERO, ZERO  # The monitor's own routes lead to its hit.
        return found[condition][0]

    def _gap(self, comparison: Expr) -> Expr:
        a, b = comparison.args
        gap = abs(a - b)
        if self._dynamics.moves(comparison):
            return select(gap <= _LANDING_ERROR * (abs(a) + abs(b)), 0, gap)
        return apply("max", gap, _JUST_SHORT)


def _on_or_off(condition: Expr) -> tuple[Expr, Expr]:
    """A test of the mode or of the time gives no direction, so a route is closed while it fails."""
    return select(condition, 0, NEVER), select(condition, NEVER, 0)


def _conjunction_of(product: Expr) -> Expr | None:
    """If several factors of a product are conditions: the condition that it is not 0."""
    conditions, waiting = [], [product]
    while waiting and len(waiting) < _MOST_PRODUCTS:
        if (n := waiting.pop()).op == "mul":
            waiting += dict.fromkeys(n.args)
        elif n.op in CONDITIONS:
            conditions.append(n)
    return fold("and", conditions, ONE) if len(conditions) > 1 else None


def _disjunctive_form(condition: Expr) -> list[list[Expr]]:
    """The alternatives of a condition, each as the list of what must hold together."""
    alternatives = []
    for alternative in _operands(condition, "or"):
        factors = [_operands(factor, "or") for factor in _operands(alternative, "and")]
        if math.prod(map(len, factors)) > _MOST_PRODUCTS:
            alternatives.append(_operands(alternative, "and"))
            continue
        for chosen in itertools.product(*factors):
            alternatives.append([each for part in chosen for each in _operands(part, "and")])
    return alternatives


def _operands(condition: Expr, op: str) -> list[Expr]:
    """The operands of a chain of ``and`` or of ``or``, by De Morgan's laws where it is negated."""
    dual, found = "and" if op == "or" else "or", []
    waiting, seen = [(condition, False)], set()
    while waiting:
        n, is_negated = entry = waiting.pop()
        if entry in seen:
            continue
        seen.add(entry)
        if n.op == "not":
            waiting.append((n.args[0], not is_negated))
        elif n.op == (dual if is_negated else op):
            waiting += [(a, is_negated) for a in reversed(n.args)]
        else:
            found.append(~n if is_negated else n)
    return found
