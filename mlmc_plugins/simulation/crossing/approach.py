"""How the noise carries a path towards one boundary, or up to one peak, within a trial."""

import functools

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import ZERO, Expr, apply, select, total
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, noise_direction_of
from mlmc_plugins.equations.dynamics import square, unsigned
from mlmc_plugins.equations.gap_jumps import has_jumped, tangent_gap
from mlmc_plugins.simulation.substep import Substep

_MOST_CHANGE = 16
"""The factor by which the noise may differ between the ends, so that it is 0 at neither."""


class Approach:
    """With ``follows_noise``, the noise changes along the way. Otherwise it is the start's."""

    def __init__(self, boundary: Boundary, substep: Substep, follows_noise: bool) -> None:
        self.boundary, self._substep, self._follows_noise = boundary, substep, follows_noise
        self._loadings = boundary.noise_coefficients
        if follows_noise:  # The mean of both ends, but for a factor.
            ends = zip(
                self._loadings.items(), substep.all_at_end([*self._loadings.values()]), strict=True
            )
            self._loadings = {k: a if a is b else a + b for (k, a), b in ends}

    @functools.cached_property
    def direction(self) -> dict[int, Expr]:
        """The unit vector in which the Wiener processes close the gap fastest."""
        if len(self._loadings) == 1:
            return {k: select(a > 0, -1, 1) for k, a in self._loadings.items()}
        length = apply("sqrt", total(map(square, self._loadings.values())))
        return {k: a * select(length > 0, -1 / length, 0) for k, a in self._loadings.items()}

    @functools.cached_property
    def heading(self) -> Expr:
        return noise_direction_of(self._loadings)

    @functools.cached_property
    def distances(self) -> tuple[Expr, Expr]:
        """At the start and at the end, in units of the noise on the way to the boundary.

        This is Lamperti's ∫ d(gap) / σ, with σ² taken to be linear in the gap. That is exact for
        a sphere, and for a square-root diffusion.
        """
        gap, at_end = self.boundary.gap, self._substep.at_end
        end_gap = select(
            has_jumped(self.boundary, at_end), tangent_gap(self.boundary, at_end), at_end(gap)
        )
        if not self._follows_noise:
            return gap * (1 / self.sigma), end_gap * (1 / self.sigma)
        start = self._mean_sigma
        end = at_end(start)
        if end is not start:
            least = 1 / _MOST_CHANGE
            start, end = apply("max", start, least * end), apply("max", end, least * start)
        return gap * (1 / start), end_gap * (1 / end)

    @property
    def rise(self) -> Expr:
        """How much the gap closes in the trial, in units of the noise."""
        at_end, gap = self._substep.at_end, self.boundary.gap
        sigma = 0.5 * (self.sigma + at_end(self.sigma)) if self._follows_noise else self.sigma
        return (gap - at_end(gap)) / sigma

    @property
    def sigma(self) -> Expr:
        loadings = [*self.boundary.noise_coefficients.values()]
        return (
            abs(unsigned(loadings[0]))
            if len(loadings) == 1
            else apply("sqrt", self.boundary.variance)
        )

    @functools.cached_property
    def variance_slope(self) -> Expr:
        """How the variance rate changes with the gap, as the noise widens it."""
        boundary, dynamics = self.boundary, self.boundary.dynamics
        if len(boundary.noise_coefficients) == 1:
            ((k, a),) = boundary.noise_coefficients.items()
            return 2 * derivative([a], dynamics.columns[k])[0]
        (change,) = derivative([boundary.variance], dynamics.shock(boundary.noise_coefficients))
        return change * (1 / boundary.variance)

    @property
    def feedback(self) -> Expr:
        """The slope of the distance's drift in the distance: the Lie bracket of drift and noise."""
        boundary, dynamics = self.boundary, self.boundary.dynamics
        answers = dynamics.noise_coefficients(boundary.rate)
        brackets = {
            k: answers.get(k, ZERO) - dynamics.rate_of_change(a)
            for k, a in boundary.noise_coefficients.items()
        }
        slope = total(a * brackets[k] for k, a in boundary.noise_coefficients.items()) * (
            1 / boundary.variance
        )
        return select(abs(slope) < INFINITY, slope, 0)

    @property
    def _mean_sigma(self) -> Expr:
        if self.variance_slope is ZERO:
            return self.sigma
        there = self.boundary.variance - self.boundary.gap * self.variance_slope
        return 0.5 * (self.sigma + apply("sqrt", select(there > 0, there, 0)))
