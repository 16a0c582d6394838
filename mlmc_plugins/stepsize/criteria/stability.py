"""Stability: a step must be short beside the rates at which the model feeds back on its state.

An explicit step blows up if λ h is above about 2.8, as it would for dx = -1000 x dt and h = 0.01. A
stable stepper may pass over a decay, but must still follow growth and rotation.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Dependence,
    Expr,
    apply,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.ranges import hull
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.dynamics import square
from mlmc_plugins.stepsize.criterion import ALL_HALVINGS, FEW_HALVINGS, LENGTH, Criterion, Limit


@dataclass
class Stability(Criterion):
    name = "stability"
    remedy = (
        "if its fast part only decays, put the equilibrium in its place; or shorten the horizon"
    )
    longest: float = feedback.LONGEST
    """A rate times h may be this large."""
    noise_reach: float = 4.0
    """A rate that grows with a noisy variable is also taken so many standard deviations away. A
    long run has millions of steps, and one that lands where the drift is steep may overflow."""
    longest_far_out: float = 3.0
    """There the rate times h may be this large, at which the Runge–Kutta scheme is just
    unstable."""

    def limits(self) -> Iterator[Limit]:
        """A stepper that solves the equation need only follow what is watched between its steps."""
        solves = self.setting.scheme.stability == "solves"
        if not solves or self.setting.watched.is_needed:
            yield from self.feedback_of_the_drift()
        if not solves:
            yield from self.feedback_of_the_noise()

    def feedback_of_the_drift(self) -> Iterator[Limit]:
        for x, squared_rate in self._squared_rates():
            subject = f"the drift of {x.value}" if x.op == "name" else "a sum that units share"
            if squared_rate is not ZERO:
                yield Limit(squared_rate * LENGTH * LENGTH > self.longest**2, subject, ALL_HALVINGS)
        for x, squared_rate in self._squared_rates_far_out():
            is_unstable = squared_rate * LENGTH * LENGTH > self.longest_far_out**2
            yield Limit(is_unstable, f"the drift of {x.value}", ALL_HALVINGS)

    def feedback_of_the_noise(self) -> Iterator[Limit]:
        """The rate is Σₖ (∂gₖ / ∂x)², read clear of a root's zero, where it is infinite."""
        for x, row in self.setting.dynamics.rows.items():
            rate = total(square(slope) for slope in derivative([*row.values()], {x: ONE}))
            rate = self.setting.out_of_layers(rate)
            if rate is not ZERO:
                yield Limit(rate * LENGTH > self.longest, f"the noise of {x.value}", FEW_HALVINGS)

    def _squared_rates_far_out(self) -> Iterator[tuple[Expr, Expr]]:
        """Yield (∂f / ∂x)² on each side of x, where that is a polynomial in a noisy x.

        Such a drift may be flat where the path is, as -x³ is at 0. Other functions have scales of
        their own, which other criteria resolve.
        """
        dynamics = self.setting.dynamics
        for x in dynamics.rows if self.setting.scheme.stability != "solves" else ():
            slope, reads_x = dynamics.jacobian.get((x, x), ZERO), Dependence({x})
            if reads_x(slope) and all(map(_is_polynomial, filter(reads_x, walk([slope])))):
                distance = self.noise_reach * apply("sqrt", dynamics.variance_rate(x) * LENGTH)
                sides = (substitute([slope], {x: x + side})[0] for side in (distance, -distance))
                yield x, hull(*map(square, sides)).high

    def _squared_rates(self) -> Iterator[tuple[Expr, Expr]]:
        """Yield each rate's square, at its greatest along the drift.

        A stable stepper need follow a decay only if that has noise of its own to balance, or if it
        more than doubles within the step.
        """
        dynamics, reach = self.setting.dynamics, self.setting.reach
        stability = self.setting.scheme.stability
        rates = feedback.squared_rates if stability == "explicit" else feedback.undamped
        for x, rate in rates(dynamics):
            later = reach.after_picard(rate) if stability == "stable" else rate
            yield x, hull(rate, reach.after_euler(rate), later).high
        for x, decay in feedback.decays(dynamics).items() if stability == "stable" else ():
            if x in dynamics.noisy:
                yield x, square(decay)
            if dynamics.moves(decay):
                yield x, square(apply("max", reach.largest(decay) - 2 * decay, 0))


def _is_polynomial(n: Expr) -> bool:
    if n.op == "pow":
        return n.args[1].op == "const" and n.args[1].value >= 1 and n.args[1].value.is_integer()
    return n.op in ("name", "add", "sub", "neg", "mul")
