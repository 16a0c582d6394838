"""The reach of a step: the box of states that it may visit.

In a step of length h, each variable ranges over its course under the drift alone, widened on both
sides by σ √h, where σ² is its variance rate. One standard deviation is enough, because level l
takes steps 2^l times shorter than the h that is judged. The box ends at walls, and at thresholds at
which the path would stop.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Dependence,
    Expr,
    Substitution,
    apply,
    select,
    walk,
)
from hybrid_models.expressions.ranges import Range, hull, ranges
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.feedback import decays, with_calls

_LINKS = 3
"""The longest chain of variables that is followed, as from a force to the position that it
moves."""
_TOWARDS_A_POLE = 1e-3
"""A quotient is sampled where, by Newton's method, its divisor has this share of its value."""


class Reach:
    def __init__(
        self, dynamics: Dynamics, length: Expr, is_damped: bool, stops: Sequence[Boundary] = ()
    ) -> None:
        """With ``is_damped``, the stepper is stable, so that a fast decay ends at its target."""
        self._dynamics, self._length, self._is_damped = dynamics, length, is_damped
        self._stops, self._decays = stops, decays(dynamics)
        self._spreads: dict[tuple[Expr, int], Expr] = {}
        euler, taylor = {TIME: TIME + length}, {}
        for x, drift in dynamics.velocity.items():
            euler[x] = taylor[x] = x + drift * (self._time_felt(x) if is_damped else length)
            # The bend of a very large drift is costly, and Picard's iteration shows it as well.
            if not (is_damped or dynamics.drift_calls):
                bend = 0.5 * dynamics.rate_of_change(drift) * length * length
                taylor[x] += select(apply("isnan", bend), 0, bend)
        picard = self._picard(euler)
        self.after_euler = self._in_state(euler)
        """Gives an expression's value after one Euler step."""
        self.after_picard = self._in_state(picard)
        """Gives its value after a few Picard iterations, which show what is slow to start."""
        self.by_drift = {x: hull(x, euler[x], taylor.get(x, x), picard[x]) for x in taylor}
        """The range of each variable, and of the time, under the drift alone."""
        self.by_drift[TIME] = Range(TIME, TIME + length)

    def largest(self, expression: Expr) -> Expr:
        """Estimate the greatest size of an expression along the drift, from three of its values.

        The third is left out if it would take one more evaluation of a very large drift.
        """
        values = [expression, self.after_euler(expression)]
        if not self._dynamics.drift_calls:
            values.append(self.after_picard(expression))
        return hull(*map(abs, values)).high

    def box(self, *roots: Expr) -> dict[Expr, Range]:
        """Return the range, under drift and noise, of each variable that the expressions read."""
        box = {}
        for x in (x for x in walk(roots) if x in self._dynamics.moving):
            low, high = self.by_drift.get(x, Range(x, x))
            low, high = low - self._spread(x, _LINKS), high + self._spread(x, _LINKS)
            for stop in self._stops:
                if stop.level is not None and stop.level[0] is x:
                    place, counts = stop.level[1], stop.matters & stop.ahead
                    low = select(counts & (place < x) & (place > low), place, low)
                    high = select(counts & (place > x) & (place < high), place, high)
            bottom, top = self._dynamics.walls.get(x, (low, high))
            box[x] = Range(apply("confine", low, bottom, x), apply("confine", high, x, top))
        return box

    def enclose(self, root: Expr, box: Mapping[Expr, Range] | None = None) -> Range:
        """Return the range of an expression within a box, by default the reach."""
        return self.ranges(root, self.box(root) if box is None else box)[root]

    def ranges(self, root: Expr, box: Mapping[Expr, Range]) -> dict[Expr, Range]:
        """Return the ranges of an expression and of its moving parts, by interval arithmetic.

        Plain interval arithmetic takes each use of a variable as independent. That would find a
        pole in 1 / (x² - 2 x + 1.1), and in sin(x) / x. So a divisor's range is narrowed by the
        mean value theorem, and a quotient whose numerator may vanish is sampled instead.
        """
        dynamics, found = self._dynamics, dict(box)
        for n in (n for n in walk([root]) if n.op == "div" and dynamics.is_noisy(n.args[1])):
            numerator, divisor = n.args
            found = ranges([numerator, divisor], found, dynamics.is_noisy)
            if divisor not in found:
                continue
            found[divisor] = self._narrowed(divisor, box, found)
            if numerator in found:
                nearer = Boundary(dynamics, divisor).state_at(_TOWARDS_A_POLE * divisor)
                corners = ({x: ends[k] for x, ends in box.items()} for k in (0, 1))
                sampled = hull(n, *(Substitution(state)(n) for state in (nearer, *corners)))
                may_vanish = found[numerator].sizes.low <= 0
                plain = ranges([n], found, dynamics.is_noisy)[n]
                found[n] = Range(*map(select, [may_vanish] * 2, sampled, plain))
        return {root: Range(root, root)} | ranges([root], found, dynamics.is_noisy)

    def _in_state(self, state: Mapping[Expr, Expr]) -> Callable[[Expr], Expr]:
        """Return a function that gives an expression's value in another state."""
        short, there = with_calls(self._dynamics), Substitution(state)
        return lambda expression: there(short(expression))

    def _narrowed(self, f: Expr, box: Mapping[Expr, Range], found: Mapping[Expr, Range]) -> Range:
        """Return the part of f's range that lies within f(x) + Σ f'(box) (box - x) (Moore,
        1966)."""
        if f.op not in ("add", "sub") or any(is_jump(n) or n.op == "external" for n in walk([f])):
            return found[f]
        low = high = f
        for x, slope in self._dynamics.gradient(f).items():
            if x in box:
                slopes = ranges([slope], box, self._dynamics.is_noisy).get(slope, (slope,))
                change = hull(*(each * (end - x) for each in slopes for end in box[x]))
                low, high = low + change.low, high + change.high
        return Range(hull(found[f].low, low).high, hull(found[f].high, high).low)

    def _spread(self, x: Expr, links: int) -> Expr:
        """Return how far noise moves a variable, directly or through the others in its drift.

        Its coefficients are enclosed while the others move, as a slope shows nothing of y² at 0.
        """
        if (x, links) not in self._spreads:
            dynamics, drift = self._dynamics, self._dynamics.velocity.get(x, ZERO)
            is_noisy, others = dynamics.is_noisy(x), dict[Expr, Range]()
            coefficient = dynamics.variance_rate(x) if is_noisy else drift
            for y in walk([coefficient]) if links else ():
                if y in dynamics.moving and y is not x:
                    low, high = self.by_drift.get(y, (y, y)) if is_noisy else (y, y)
                    spread = self._spread(y, links - 1)
                    if spread is not ZERO or low is not high:
                        others[y] = Range(low - spread, high + spread)
            low, high = self.enclose(coefficient, others)
            if is_noisy:
                self._spreads[x, links] = apply("sqrt", high * self._length)
            else:
                push = ZERO if low is high else apply("max", high - drift, drift - low)
                self._spreads[x, links] = push * self._time_felt(x)
        return self._spreads[x, links]

    def _time_felt(self, x: Expr) -> Expr:
        """Return for how long a push moves x. Against a decay at the rate λ, it is h / (1 + λh)."""
        return self._length / (1 + self._length * self._decays.get(x, ZERO))

    def _picard(self, euler: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Return where each variable gets while those that drive it move too."""
        dynamics, h, ends = self._dynamics, self._length, euler
        for driven in self._driven():
            there, ends = self._in_state(ends), dict(ends)
            for x in driven:
                drift, slope = dynamics.velocity[x], dynamics.jacobian.get((x, x), ZERO)
                trapezoid, otherwise = x + 0.5 * (drift + there(drift)) * h, euler[x]
                if self._is_damped:  # A fast decay follows its moving target.
                    follows = there(x) + there(drift) * h / (1 - slope * h)
                    otherwise = select(slope < 0, follows, otherwise)
                # The trapezoid rule would overshoot where a variable feeds back quickly on itself.
                ends[x] = select(abs(slope * h) < 1, trapezoid, otherwise)
        return ends

    def _driven(self) -> Iterator[list[Expr]]:
        """Yield, for chains of 1, 2, … links, the variables that such a chain links to a new
        one."""
        uses_time = Dependence({TIME})
        reads = {x: {TIME} if uses_time(f) else set() for x, f in self._dynamics.velocity.items()}
        for x, y in self._dynamics.jacobian:
            reads[x].add(y)
        known = {x: {x} for x in reads}
        for _ in range(_LINKS):
            more = {x: known[x].union(*(known.get(y, {y}) for y in reads[x])) for x in reads}
            yield [x for x in reads if more[x] != known[x]]
            known = more
