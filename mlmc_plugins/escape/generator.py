"""Proves that V = w exp(−θ u) is a supermartingale, in the region where a gap u is above a level.

The weight w depends on the regime. Let u have the drift f and the variance rate v, and let each
transition change it by Δ and lead to a regime with the weight w′. By Dynkin's formula it is enough
that, in every state of the region,

    w (−θ f + θ² v / 2) + Σ rate × (E[w′ exp(−θ Δ)] − w) ≤ 0,

and that E[w′ exp(−θ Δ)] ≤ w for each forced transition that can fire there. ``timers`` has one more
term. The region has no upper end in u or in the time, and any other variable may be anywhere.
"""

import functools
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, apply, name, names, total
from hybrid_models.model import Transition
from mlmc_plugins.escape import timers
from mlmc_plugins.escape.boxes import Interval
from mlmc_plugins.escape.form import Form, Regime
from mlmc_plugins.escape.jumps import Cells, Cumulant, cells_of, cumulant_of
from mlmc_plugins.escape.polynomials import Combination, Expansion, truth_of

Weights = Mapping[Regime, float]


class Gap(NamedTuple):
    """u = offset + Σ slope × variable, or u = offset + slope × log(variable) for one variable.

    The time counts as a variable. The goal can hold only where u ≤ 0.
    """

    slopes: tuple[tuple[str, float], ...]
    offset: float
    is_logarithmic: bool = False

    @property
    def escapes_to_zero(self) -> bool:
        """Whether u grows as a variable falls to 0.

        The region then ends at 0, so a proof must also show that the variable cannot pass it.
        """
        return self.is_logarithmic and self.slopes[0][1] < 0


class Proof(NamedTuple):
    """The numbers with which the inequality holds."""

    theta: float
    weights: Weights
    """The least is 1."""
    growth: Mapping[Expr, tuple[float, float]]
    """The rate γ and the ceiling R of each timer, by its due time."""


class _Jump(NamedTuple):
    cumulant: Cumulant
    """That of Δ."""
    targets: Weights
    """For each next regime, a number that is not below its chance."""

    def gain(self, theta: float, weights: Weights, own: float) -> float:
        """Bound E[w′ exp(−θ Δ)] − w."""
        after = [weights.get(regime, 0.0) for regime in self.targets]
        mean = min(max(after), sum(map(operator.mul, self.targets.values(), after)))
        return mean * float(np.expm1(self.cumulant(-theta))) + (mean - own) if mean else -own


class Region:
    """The states in which a gap is at least ``level``, from the time ``since`` on."""

    def __init__(self, form: Form, gap: Gap, level: float, since: float) -> None:
        self.form, self.gap = form, gap
        known = {TIME: Interval(since, math.inf)}
        if len(gap.slopes) == 1 and gap.slopes[0][0] != "t":
            ((key, slope),) = gap.slopes
            ends = np.sort([(level - gap.offset) / slope, slope * math.inf])
            known[name(key)] = Interval(*(np.exp(ends) if gap.is_logarithmic else ends))
        self.expansion = Expansion(form.box.narrowed(known))
        self._inequality = functools.cache(lambda regime: _Inequality(self, regime))

    def reachable(self, start: Regime) -> tuple[Regime, ...]:
        """Return the regimes that a path can come to without leaving the region."""
        found, waiting = {start}, [start]
        while waiting:
            new = self._inequality(waiting.pop()).successors - found
            found |= new
            waiting += new
        return tuple(sorted(found))

    def proof(self, theta: float, regimes: Sequence[Regime]) -> Proof | None:
        """Try to prove the inequality, with equal weights and then with the best that are found."""
        rows = [*map(self._inequality, regimes)]
        if not all(row.stays_defined for row in rows):
            return None
        growth = {}
        for due in dict.fromkeys(due for row in rows for due in row.timed):
            own = [row.timed.get(due) for row in rows]
            timed = [*filter(None, own)]
            if None in own:  # A timer that stops and starts counts as any other forced transition.
                if any(k(-theta) > 0 for k, _ in timed):
                    return None
                continue
            ceiling = max(timers.ceiling_of(waits) for _, waits in timed)
            gamma = max(timers.rate_of_growth(k(-theta), waits, ceiling) for k, waits in timed)
            growth[due] = gamma, ceiling
        gamma, weights = sum(gamma for gamma, _ in growth.values()), dict.fromkeys(regimes, 1.0)
        if all(row.holds(theta, gamma, weights) for row in rows):
            return Proof(theta, weights, growth)
        if (found := _weights(rows, theta, gamma)) and all(
            row.holds(theta, gamma, found) for row in rows
        ):
            return Proof(theta, found, growth)
        return None


class _Inequality:
    """The inequality of one regime."""

    def __init__(self, region: Region, regime: Regime) -> None:
        form, gap, self._expansion = region.form, region.gap, region.expansion
        self.regime, self._form, self._gap = regime, form, gap
        self._here = form.within(regime)
        motion = self._motion()
        # If the logarithm could reach −∞, the variable could go on below 0, out of the region.
        falls = gap.escapes_to_zero
        ends = [self._expansion.box.enclose(self._expansion.simplified(e)) for e in motion if falls]
        self.stays_defined = bool(np.isfinite(ends).all())
        self._spontaneous: list[_Jump] = []
        self._forced: list[_Jump] = []
        self.timed: dict[Expr, tuple[Cumulant, Cells]] = {}
        rates = [rate for t in form.model.transitions if (rate := self._add(t)) is not None]
        self._sum = Combination(self._expansion, [*motion, ONE, *rates])
        self.successors = {r for jump in self._spontaneous + self._forced for r in jump.targets}

    def holds(self, theta: float, gamma: float, weights: Weights) -> bool:
        own = weights[self.regime]
        return all(
            jump.gain(theta, weights, own) <= 0 for jump in self._forced
        ) and self._sum.is_never_positive(self._factors(theta, gamma, weights))

    def coefficient(self, theta: float, gamma: float, regime: Regime) -> float:
        """Bound the coefficient of one regime's weight in the left side."""
        if regime != self.regime and regime not in self.successors:
            return 0.0
        return self._sum.ceiling(self._factors(theta, gamma, {regime: 1.0}))

    def _factors(self, theta: float, gamma: float, weights: Weights) -> list[float]:
        own = weights.get(self.regime, 0.0)
        gains = (jump.gain(theta, weights, own) for jump in self._spontaneous)
        return [-theta * own, theta**2 / 2 * own, gamma * own, *gains]

    def _motion(self) -> tuple[Expr, Expr]:
        """Return f and v, by Itô's formula."""
        model, slopes = self._form.model, self._gap.slopes
        mode = model.modes[self.regime.mode]
        drift = total(c * (ONE if v == "t" else mode.drift.get(v, ZERO)) for v, c in slopes)
        noises = [
            total(c * mode.diffusion.get((v, k), ZERO) for v, c in slopes) for k in model.noises
        ]
        if not self._gap.is_logarithmic:
            return self._here(drift), self._here(total(g**2 for g in noises))
        ((key, sign),) = slopes
        variance = total((g / name(key)) ** 2 for g in noises)
        return self._here(drift / name(key) - sign / 2 * variance), self._here(variance)

    def _add(self, transition: Transition) -> Expr | None:
        """Take note of a transition that can change V, and return its rate if it has one."""
        form, box = self._form, self._expansion.box
        watched = [*(v for v, _ in self._gap.slopes), *form.components]
        is_idle = not transition.targets and not any(v in transition.reset for v in watched)
        if is_idle or not self._can_fire(transition):
            return None
        at_reset = form.within(self.regime, knows_the_mode=not transition.targets)
        change = at_reset(self._change(transition.reset))
        reset = {name(v): at_reset(value) for v, value in transition.reset.items()}
        jump = _Jump(cumulant_of(change, self._expansion), self._targets(transition, reset))
        if transition.rate is not None:
            self._spontaneous.append(jump)
            return self._not_below_zero(self._here(transition.rate))
        read = names([] if transition.when is None else [transition.when])
        rivals = (t for t in form.model.transitions if t is not transition and read & {*t.reset})
        changing = {v for t in rivals if self._can_fire(t) for v in t.reset}
        due = timers.due_time(transition, changing | form.moving | {*form.components})
        if due is not None and [*jump.targets] == [self.regime] and due not in self.timed:
            wait = timers.next_wait(form.numeric(due), reset, change)
            waits = None if wait is None else cells_of(self._expansion.simplified(wait), box)
            if waits is not None and (waits.low >= 0).all():
                self.timed[due] = jump.cumulant, waits
                return None
        self._forced.append(jump)
        return None

    def _not_below_zero(self, rate: Expr) -> Expr:
        """Clip a rate that may be negative, which would make a harmful jump count as a help."""
        is_valid = Combination(self._expansion, [rate]).is_never_positive([-1.0])
        return rate if is_valid else apply("max", rate, 0)

    def _can_fire(self, transition: Transition) -> bool:
        triggers = (e for e in (transition.when, transition.rate) if e is not None)
        return self.regime.mode in transition.sources and all(
            truth_of(self._here(trigger), self._expansion.box) is not False for trigger in triggers
        )

    def _change(self, reset: Mapping[str, Expr]) -> Expr:
        """Return Δ, or something that is never above it."""
        terms = []
        for key, slope in self._gap.slopes:
            if key in reset:
                new, old = self._without_its_limit(reset[key], slope), name(key)
                terms.append(
                    slope * (apply("log", new / old) if self._gap.is_logarithmic else new - old)
                )
        return total(terms)

    def _without_its_limit(self, new: Expr, slope: float) -> Expr:
        """Drop a limit that can only raise the gap, such as the 0 of ``max(0, x - claim)``."""
        if new.op != ("max" if slope > 0 else "min"):
            return new
        value, limit = new.args[::-1] if self._here(new.args[0]).op == "const" else new.args
        may_pass_zero = self._expansion.box.enclose(self._form.numeric(limit)).low < 0
        return new if self._gap.escapes_to_zero and may_pass_zero else value

    def _targets(self, transition: Transition, reset: Mapping[Expr, Expr]) -> Weights:
        chances = {mode: self._here(p) for mode, p in transition.targets.items()}
        options: list[Sequence[int]] = []
        for (key, size), now in zip(self._form.components.items(), self.regime.parts, strict=True):
            new = reset.get(name(key), ONE * now)
            options.append([int(new.value)] if new.op == "const" else range(size))
        # Chances that sum to a little less than 1 must not seem to lose paths.
        known = all(p.op == "const" for p in chances.values())
        whole = sum(p.value for p in chances.values()) if known and chances else 1.0
        return {
            Regime(mode, parts): p.value / whole if p.op == "const" else 1.0
            for mode, p in (chances or {self.regime.mode: ONE}).items()
            for parts in itertools.product(*options)
            if p is not ZERO
        }


def _weights(rows: Sequence[_Inequality], theta: float, gamma: float) -> Weights | None:
    """Return weights that may satisfy the inequalities, which read A w ≤ 0.

    A is not negative off its diagonal. So if all its eigenvalues have negative real parts, then the
    solution of A w = −|diag A| is positive. Near the largest θ it is close to the Perron vector.
    """
    regimes = [row.regime for row in rows]
    if len(rows) == 1:
        return None
    A = np.array([[row.coefficient(theta, gamma, regime) for regime in regimes] for row in rows])
    A -= np.diag(~A.any(axis=1))  # A regime in which nothing moves may have any weight.
    if not np.isfinite(A).all() or not np.linalg.det(A):
        return None
    w = np.linalg.solve(A, -abs(A.diagonal()))
    return dict(zip(regimes, (w / w.min()).tolist(), strict=True)) if (w > 0).all() else None
