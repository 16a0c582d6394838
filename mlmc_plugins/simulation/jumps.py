"""Times the spontaneous transitions, by the next reaction method (Anderson, 2007).

Each transition draws a standard exponential amount E of *hazard*, and fires at the time τ for which

    ∫ λ(t) dt = E,    from its last firing to τ,

where λ is its rate. The amount is keyed by how often the transition has fired. So fine and coarse
paths draw the same amounts, and their jump times converge together.

A few hazards are variables, which every substep spends. Many are kept in a ``jump_queue``. A path
that is coupled to no other does without most of them, by the ``direct_method``.

An exponential amount has no memory, so a forced transition may *renew* the hazards, which is to
draw them afresh, without changing the path's law. Two paths whose forced transitions come at
slightly different times then jump equally long after them, and so on the same side of the next.
"""

import functools
import math
from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    select,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.rounding import without_residue
from mlmc_plugins.equations.boundaries import INFINITY, walls_of
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.simulation.cubic import Cubic
from mlmc_plugins.simulation.direct_method import DirectMethod
from mlmc_plugins.simulation.failure import OVERSHOOT
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.jump_queue import LEAST_HAZARD, JumpQueue
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.tabulation import Tabulation

NONE = const(-1)
"""This stands in place of the number of a transition or of a boundary, where there is none."""


def rates_of(dynamics: Dynamics) -> dict[int, Expr]:
    """Return each rate by its transition's number. It is 0 outside the modes that it leaves."""
    return {
        i: select(dynamics.within(transition.sources), _rate(dynamics, transition.rate), 0)
        for i, transition in enumerate(dynamics.model.transitions)
        if transition.rate is not None
    }


def key_of_firing(path: Path, purpose: Purpose, transition: Expr, firings: Expr) -> Key:
    """Return the key of a transition that has fired so many times before, with a single hash."""
    return path.key.child(purpose, transition + len(path.dynamics.model.transitions) * firings)


def _rate(dynamics: Dynamics, expression: Expr) -> Expr:
    """Prepare a rate. One such as ``0.3 - x`` is 0, and not just below, once x is three tenths."""
    rate, precision = dynamics.value_in_equation(expression), dynamics.precision
    if not dynamics.moves(rate):
        sums = (n for n in walk([rate]) if n.op in ("add", "sub"))
        if not precision.carriers.isdisjoint(walk(sums)):
            rate = without_residue(rate, precision.error(rate))
    return dynamics.within_walls(rate)


class Jumps:
    """Keeps the hazard that each spontaneous transition has left, and finds the next to fire."""

    def __init__(
        self, path: Path, inputs: RandomInputs, tabulation: Tabulation, scheme: Scheme
    ) -> None:
        self._inputs = inputs
        self._path, new = path, path.program.variable
        self.rates = rates_of(path.dynamics)
        queued = tabulation.rates.members
        self._queue = JumpQueue(path.program, tabulation) if queued else None
        others = {i: rate for i, rate in self.rates.items() if i not in queued}
        first_order, moves = scheme.first_order_events, path.dynamics.moves
        self._steady = {i: rate for i, rate in others.items() if first_order or not moves(rate)}
        """The rates that keep their value through a substep, or are taken to."""
        self._varying = {i: rate for i, rate in others.items() if i not in self._steady}
        shared = self._steady if tabulation.is_uncoupled else {}
        # The first of the transitions that share a hazard lends it its keys.
        key = functools.partial(key_of_firing, path, Purpose.HAZARD, const(min(shared, default=0)))
        self._direct = DirectMethod(path.program, shared, key) if shared else None
        self._hazards = {i: new("hazard") for i in others if i not in shared}
        self.renewed = [*self._hazards] if scheme.renews_hazards else []
        """The transitions whose hazards each forced transition renews."""
        self.needs_firings = len(shared) < len(self.rates)
        """Whether any hazard is keyed by how often its transition has fired."""
        inputs.each_hazard = self._each_hazard
        self._next, self._wait = new("next jump"), new("wait")
        self._searched = new("jumps searched")
        self.due = new("due") if self.rates else NONE
        """The number of the transition whose hazard the last substep used up."""
        self.variables = [*self._hazards.values(), self._next, self._wait, self._searched]

    @property
    def _own_steady(self) -> list[tuple[int, Expr]]:
        """The steady rates whose hazards are variables of their own."""
        return [(i, rate) for i, rate in self._steady.items() if i in self._hazards]

    def start(self) -> None:
        self._path.program.assign({h: self._draw(const(i)) for i, h in self._hazards.items()})
        if self._direct:
            self._direct.start()
        if self._queue:
            self._queue.start(self._draw)

    def resume(self, hazards: Mapping[int, Expr]) -> None:
        """Replace the hazards of a clone, which has no queue."""
        self._path.program.assign({self._hazards[i]: hazard for i, hazard in hazards.items()})

    def forget(self) -> None:
        """Clear ``due`` after an event."""
        self._path.program.assign({self.due: NONE})

    def after_firing(self, transition: Expr, firings: Expr) -> None:
        """Give a transition that has now fired so many times its next hazard, if it has a rate."""
        if not self.rates:
            return
        program = self._path.program
        are_all_jumps = len(self.rates) == len(self._path.dynamics.model.transitions)
        with program.when(ONE if are_all_jumps else apply("eq", transition, self.due)):
            new = program.let(self._draw(transition, firings))
            hazards = self._hazards.items()
            program.assign({h: select(apply("eq", transition, i), new, h) for i, h in hazards})
            if self._direct:
                self._direct.renew()
            if self._queue:
                self._queue.renew(transition, new)
        if self._queue:
            self._queue.note_firing(transition)

    def renew(self, firings: Mapping[int, Expr]) -> None:
        """Give each of these transitions the hazard that it draws after so many firings."""
        draws = {self._hazards[i]: self._draw(const(i), count) for i, count in firings.items()}
        self._path.program.assign(draws)

    def _draw(self, transition: Expr, firings: Expr = ZERO) -> Expr:
        key = key_of_firing(self._path, Purpose.HAZARD, transition, firings)
        return self._inputs.hazard(transition, firings, key.precise_exponential())

    def _each_hazard(self) -> Iterator[tuple[Expr, Expr]]:
        yield from ((const(i), hazard) for i, hazard in self._hazards.items())
        if self._queue:
            yield from self._queue.each_hazard()

    def foresee(self, substep: Substep) -> None:
        """End the substep at the first jump of steady rate, whose time is known before the step."""
        if not self.rates:
            return
        self._refuse_improper({const(i): r for i, r in self._steady.items()}, self._varying)
        waits = {const(i): self._hazards[i] / abs(rate) for i, rate in self._own_steady}
        if self._direct:
            waits.update([self._direct.first()])
        if self._queue:
            self._queue.update(lambda i, rate: self._refuse_improper({i: rate}, {}))
            waits.update([self._queue.first()])
        wait, first = substep.dt, NONE
        for i, own in waits.items():
            wait, first = select(own < wait, own, wait), select(own < wait, i, first)
        self._path.program.assign({self._wait: wait, self._next: first, self._searched: 0})
        substep.shorten(self._wait)

    def search(self, substep: Substep, mirrored: Mapping[Expr, Expr]) -> None:
        """Shorten the trial to the first jump of varying rate. A substep is searched only once."""
        program = self._path.program
        courses = {i: self._course(i, substep, mirrored) for i in self._varying}
        with program.when(~self._searched if courses else ZERO):
            program.assign({self._searched: 1})
            for i, left in courses.items():
                with program.when((left.end <= 0) & (left.end < left.start)):
                    wait = program.let(left.root_before(program, ONE) * substep.dt)
                    with program.when((wait < substep.wanted) | (self._next < 0)):
                        program.assign({self._wait: wait, self._next: i})
                        substep.shorten(wait, tilt=self._tilt(i, substep, wait))

    def spend(self, substep: Substep, mirrored: Mapping[Expr, Expr]) -> None:
        """Take the substep's integral of each rate from its hazard, and set ``due``."""
        left = {i: self._hazards[i] - rate * substep.dt for i, rate in self._own_steady}
        left |= {i: self._course(i, substep, mirrored).end for i in self._varying}
        changes = {self._hazards[i]: apply("max", LEAST_HAZARD, e) for i, e in left.items()}
        if self._direct:
            self._direct.advance(substep.dt)
        if self._queue:
            self._queue.advance(substep.dt)
        if self.rates:  # Another event may have come first.
            changes[self.due] = select(substep.dt >= self._wait, self._next, NONE)
        self._path.program.assign(changes)

    def _course(self, i: int, substep: Substep, mirrored: Mapping[Expr, Expr]) -> Cubic:
        """Return the course of the hazard that is left, with the rate integrated by Simpson's rule.

        A rate that depends on the noise has the trapezoid rule, which has weak order 2 where
        Simpson's rule along the chord would not. Where a rate is infinite at an instant, or
        improper at the end of a trial that may not stand, the value at the other end serves. No
        wall has pushed the trial's end yet, so ``mirrored`` stands for it.
        """
        dynamics, rate, dt = self._path.dynamics, self.rates[i], substep.dt
        (end,) = substitute([substep.at_end(rate)], mirrored)
        start = select(rate < INFINITY, rate, end)
        end = select(end < INFINITY, apply("max", end, 0), start)
        mean = 0.5 * (start + end)
        if not dynamics.is_noisy(rate):
            halfway = {TIME: TIME + 0.5 * dt}
            for x, x_end in substep.end.items():
                drift = dynamics.drift.get(x, ZERO)
                halfway[x] = 0.5 * (x + x_end) + 0.125 * dt * (drift - substep.at_end(drift))
            for wall in walls_of(dynamics):  # The free drift does not bend a path that one holds.
                chord = 0.5 * (wall.x + substep.end[wall.x])
                halfway[wall.x] = select(wall.is_resting, chord, halfway[wall.x])
            (middle,) = substitute([rate], halfway)
            mean = select((middle >= 0) & (middle < INFINITY), (mean + 2 * middle) * (1 / 3), mean)
            if any(n.op in ("div", "pow") for n in walk([rate])):
                mean = self._from_a_pole(rate, middle, end, mean)
        return Cubic(self._hazards[i], self._hazards[i] - mean * dt, -start * dt, -end * dt)

    def _from_a_pole(self, start: Expr, middle: Expr, end: Expr, otherwise: Expr) -> Expr:
        """Return the mean of a rate that is infinite at the start, as s^-p is: end / (1 - p).

        The power p is read from the values at the middle and the end. No halving would do instead,
        as most of the integral may lie within the first 1e-12 of the step.
        """
        program = self._path.program
        mean = program.local("mean rate", otherwise)
        with program.when(start >= INFINITY):
            power = apply("log", middle / end) / math.log(2)
            program.assign({mean: select(abs(power) < 1, end / (1 - power), mean)})
        return mean

    def _tilt(self, i: int, substep: Substep, wait: Expr) -> dict[int, Expr]:
        """Return ∇ log(rate) in W, bounded. A jump is likelier where noise raises its rate."""
        dynamics, rate, share = self._path.dynamics, self.rates[i], wait / substep.dt
        there = rate + share * (substep.at_end(rate) - rate)
        scale = there * there + share * (1 - share) * substep.dt * dynamics.variance_rate(rate)
        tilts = {k: a * there / scale for k, a in dynamics.noise_coefficients(rate).items()}
        return {k: select(abs(tilt) < INFINITY, tilt, 0) for k, tilt in tilts.items()}

    def _refuse_improper(self, steady: Mapping[Expr, Expr], varying: Mapping[int, Expr]) -> None:
        """End the run if a rate is negative or NaN, or if a steady rate is infinite."""
        proper = {i: (rate >= 0) & (rate < INFINITY) for i, rate in steady.items()}
        proper |= {const(i): rate >= 0 for i, rate in varying.items()}
        rates = dict(zip(proper, [*steady.values(), *varying.values()], strict=True))
        # Two comparisons serve all the steady rates, since a NaN or an infinity spoils their sum.
        least = functools.reduce(lambda a, b: select(b < a, b, a), steady.values(), ZERO)
        tests = [least >= 0, total(steady.values()) < INFINITY, *(r >= 0 for r in varying.values())]
        labels = [transition.label for transition in self._path.dynamics.model.transitions]
        with self._path.program.when(~fold("and", tests, ONE)):
            culprit, value = NONE, ZERO
            for i, is_proper in proper.items():
                culprit, value = select(is_proper, culprit, i), select(is_proper, value, rates[i])

            def explain(state: str, i: float, rate: float) -> str:
                return f"{labels[int(i)]} has the rate {rate:.6g}, at {state}"

            self._path.fail_with_cause(
                ONE,
                explain,
                [value],
                OVERSHOOT,
                *(culprit, value),
                otherwise="A rate must be finite and not negative; max(…, 0) mends a negative one",
            )
