"""Damping by a stable stepper, which passes over fast decays and so loses what they carry.

It damps the same things on every level, so that no correction shows the loss. They are the fold of
a slow manifold, a swing in a long feedback loop, and the lag of a fast sensor.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    apply,
    fold,
    substitute,
    total,
    walk,
)
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.boundaries import INFINITY
from mlmc_plugins.equations.dynamics import square
from mlmc_plugins.equations.elimination import implicit_euler, solve
from mlmc_plugins.stepsize.criterion import (
    ALL_HALVINGS,
    LENGTH,
    LEVEL_FACTOR,
    TIME_TO_BREAKPOINT,
    Criterion,
    Limit,
)


@dataclass
class DampingByAStableStepper(Criterion):
    name = "the damping of a stable stepper"
    remedy = "put the fast variable's equilibrium in its place, or make it slower"
    most_curvature: float = 1 / 8
    """A decay rate that is passed over may change by this share on the way to its target."""
    most_slackening: float = 1 / 3
    """It may fall by this share within a step. Near a fold it goes as √(T - t), so in a step that
    ends at the fold, its slope predicts a fall of only a half. The limit must be below that."""
    most_growth: float = 5.0
    """A step may be this many times the last, so that a decay dies away within the short ones."""
    largest_loop: int = 16
    """Each step examines loops of up to this many variables, at a cost of their cube."""
    most_gain: float = 1.001
    """A shorter step may give an expression this many times the variance."""

    def __post_init__(self) -> None:
        self._last_length = self.setting.path.program.variable("last length")

    def start(self) -> None:
        self.after_choice(INFINITY)

    def after_choice(self, step: Expr) -> None:
        self.setting.path.program.assign({self._last_length: step})

    def limits(self) -> Iterator[Limit]:
        if self.setting.scheme.stability == "stable":
            yield from self.nonlinear_decays()
            yield from self.swinging_loops()
            yield from self.lost_lags()

    def nonlinear_decays(self) -> Iterator[Limit]:
        """A fast decay must be followed near a fold of its slow manifold, and in the jump from it.

        The allowed change of the rate is halved on each level. Otherwise every level would start
        to pass over the decay at the same place, and so make the same error.
        """
        dynamics, reach = self.setting.dynamics, self.setting.reach
        varying = {x: rate for x, rate in feedback.decays(dynamics).items() if dynamics.moves(rate)}
        moves = {y: reach.after_picard(y) - y for y in (*dynamics.velocity, TIME)}
        changes = derivative([*varying.values()], moves)
        grows_too_fast = self.most_growth * self._last_length * LEVEL_FACTOR < LENGTH
        for (x, decay), change in zip(varying.items(), changes, strict=True):
            (at_target,) = substitute([decay], {x: reach.after_euler(x)})
            is_curved = abs(at_target - decay) * LEVEL_FACTOR > self.most_curvature * decay
            is_nonlinear = is_curved | (-change > self.most_slackening * decay)
            is_exceeded = is_nonlinear & (decay * LENGTH > feedback.LONGEST)
            yield Limit(is_exceeded | grows_too_fast, f"the drift of {x.value}", ALL_HALVINGS)

    def swinging_loops(self) -> Iterator[Limit]:
        """A loop of three or more variables can grow or ring, though no one or two of them show it.

        An implicit Euler step multiplies the state by R = (I - h J)⁻¹. A negative entry on the
        diagonal of R shows growth that is faster than 1 / h. A 2 × 2 block whose eigenvalues are
        more imaginary than real shows a swing that is. A stable stepper would damp both.
        """
        dynamics = self.setting.dynamics
        for loop in (x for x in feedback.long_loops(dynamics) if len(x) <= self.largest_loop):
            places, h = range(len(loop)), LENGTH / feedback.LONGEST
            matrix = implicit_euler(feedback.full_jacobian(dynamics), loop, h)
            R = solve(matrix, [[ONE if i == j else ZERO for i in places] for j in places])
            swings = [R[i][i] < 0 for i in places]
            for i, j in itertools.combinations(places, 2):
                swings.append(-2 * R[i][j] * R[j][i] > square(R[i][i]) + square(R[j][j]))
            yield Limit(fold("or", swings, ZERO), f"the loop through {loop[0].value}", ALL_HALVINGS)

    def lost_lags(self) -> Iterator[Limit]:
        """Let y follow a Wiener process x with the lag τ. A step far longer than τ ends with y on
        x, and leaves nothing of x - y. The sign of this is that a shorter step would put more noise
        into something that the model or the property reads."""
        dynamics, watched = self.setting.dynamics, self.setting.watched
        always = [*watched.gaps, *watched.rates, *watched.followed, *watched.read_at_events]
        always += [g for row in dynamics.rows.values() for g in row.values()]
        always += self._nonlinear_arguments(always)
        for x, drift in dynamics.drift.items():  # A drift that is linear in a lag makes up for it.
            always += itertools.filterfalse(Dependence({x}), self._nonlinear_arguments([drift]))
        soon = [
            *watched.read_at_breakpoints,
            *self._nonlinear_arguments(watched.read_at_breakpoints),
        ]
        is_lost = self._gains_noise(always) | (
            (TIME_TO_BREAKPOINT < 2 * LENGTH) & self._gains_noise(soon)
        )
        yield Limit(is_lost, "the lag of a fast variable behind a noisy one", ALL_HALVINGS)

    def _gains_noise(self, readers: Sequence[Expr]) -> Expr:
        """Return whether a step of h / 4, or as short as the fastest decay, adds to a variance."""
        dynamics = self.setting.dynamics
        followers = [x for x in dynamics.drift if x not in dynamics.noisy]
        rates = [rate for x, rate in feedback.decays(dynamics).items() if x in followers]
        used = {e: dynamics.gradient(e).keys() & dynamics.x for e in readers}
        readers = [e for e, xs in used.items() if xs & {*followers} and len({*xs, *followers}) > 1]
        if not (rates and readers):
            return ZERO
        briefest = apply("min", LENGTH / 4, 1 / fold("max", dict.fromkeys(rates), ZERO))
        kept, *shorter = (
            self._variances(readers, followers, h) for h in (LENGTH, LENGTH / 4, briefest)
        )
        pairs = (pair for each in shorter for pair in zip(each, kept, strict=True))
        return fold("or", (new > self.most_gain * old for new, old in pairs), ZERO)

    def _variances(self, readers: Sequence[Expr], followers: Sequence[Expr], h: Expr) -> list[Expr]:
        """Return the variance that an implicit Euler step of length h puts into each reader."""
        dynamics = self.setting.dynamics
        pushes = [dynamics.noise_coefficients(dynamics.drift[y]) for y in followers]
        noises = sorted({k for push in pushes for k in push})
        matrix = implicit_euler(dynamics.jacobian, followers, h)
        moves = solve(matrix, [[h * push.get(k, ZERO) for push in pushes] for k in noises])
        found = []
        for e in readers:
            noise, slopes = dict(dynamics.noise_coefficients(e)), dynamics.gradient(e)
            for k, move in zip(noises, moves, strict=True):
                indirect = (slopes.get(y, ZERO) * dy for y, dy in zip(followers, move, strict=True))
                noise[k] = noise.get(k, ZERO) + total(indirect)
            found.append(h * total(map(square, noise.values())))
        return found

    def _nonlinear_arguments(self, roots: Sequence[Expr]) -> list[Expr]:
        """These count as read too, since the square of a lost lag has no slope to show it."""
        found = []
        for n in walk(roots):
            moving = [a for a in n.args if self.setting.dynamics.moves(a)]
            is_scaling = len(moving) == 1 and (
                n.op == "mul" or (n.op == "div" and n.args[0] in moving)
            )
            if n.op in ("lt", "le"):
                found.append(n.args[0] - n.args[1])
            elif not (is_scaling or n.op in ("add", "sub", "neg", "select")):
                found += moving
        return found
