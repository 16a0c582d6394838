"""Describes how the noise carries a path towards one boundary or maximum within a trial.

The formulas of ``brownian_bridge`` are for one Wiener process with unit noise. This module reduces
a gap to that case, by finding the direction in which the noise closes it and dividing by the noise.
"""

import functools

from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.expr import ZERO, Expr, apply, select, total
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, noise_direction_of
from mlmc_plugins.equations.dynamics import square, unsigned
from mlmc_plugins.equations.gap_jumps import has_jumped, tangent_gap
from mlmc_plugins.simulation.substep import Substep

_MOST_NOISE_RATIO = 16
"""The noise at one end is taken to be at most this many times that at the other, so neither is
0."""


class Approach:
    """One boundary's gap within the present trial, seen as a Brownian bridge.

    With ``follows_noise`` the noise coefficients change along the way. Otherwise they keep their
    values from the start of the trial.
    """

    def __init__(self, boundary: Boundary, substep: Substep, follows_noise: bool) -> None:
        self.boundary, self._substep, self._follows_noise = boundary, substep, follows_noise
        self._coefficients = boundary.noise_coefficients
        if follows_noise:  # Only their ratios count, so a sum serves for the mean of the ends.
            ends = zip(
                self._coefficients.items(),
                substep.all_at_end([*self._coefficients.values()]),
                strict=True,
            )
            self._coefficients = {k: a if a is b else a + b for (k, a), b in ends}

    @functools.cached_property
    def unit_vector(self) -> dict[int, Expr]:
        """The direction in which the Wiener processes close the gap fastest."""
        if len(self._coefficients) == 1:
            return {k: select(a > 0, -1, 1) for k, a in self._coefficients.items()}
        length = apply("sqrt", total(map(square, self._coefficients.values())))
        return {k: a * select(length > 0, -1 / length, 0) for k, a in self._coefficients.items()}

    @functools.cached_property
    def noise_direction(self) -> Expr:
        """The number of the signed Wiener process that is nearest to ``unit_vector``."""
        return noise_direction_of(self._coefficients)

    @functools.cached_property
    def distances(self) -> tuple[Expr, Expr]:
        """The distances d0 and d1 at the start and at the end, in units of the noise on the way.

        This is Lamperti's transform ∫ d(gap) / σ, with σ² taken to be linear in the gap. That is
        exact for a sphere, and for a square-root diffusion.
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
            least = 1 / _MOST_NOISE_RATIO
            start, end = apply("max", start, least * end), apply("max", end, least * start)
        return gap * (1 / start), end_gap * (1 / end)

    @property
    def rise(self) -> Expr:
        """The amount by which the gap closes in the trial, in units of the noise."""
        at_end, gap = self._substep.at_end, self.boundary.gap
        sigma = 0.5 * (self.sigma + at_end(self.sigma)) if self._follows_noise else self.sigma
        return (gap - at_end(gap)) / sigma

    @property
    def sigma(self) -> Expr:
        """The gap's noise σ, which is the root of its variance rate."""
        coefficients = [*self.boundary.noise_coefficients.values()]
        return (
            abs(unsigned(coefficients[0]))
            if len(coefficients) == 1
            else apply("sqrt", self.boundary.variance)
        )

    @functools.cached_property
    def variance_slope(self) -> Expr:
        """The derivative of σ² in the gap, as the noise widens the gap."""
        boundary, dynamics = self.boundary, self.boundary.dynamics
        if len(boundary.noise_coefficients) == 1:
            ((k, a),) = boundary.noise_coefficients.items()
            return 2 * derivative([a], dynamics.columns[k])[0]
        (change,) = derivative([boundary.variance], dynamics.shock(boundary.noise_coefficients))
        return change * (1 / boundary.variance)

    @property
    def feedback(self) -> Expr:
        """The slope of the distance's own drift, from the Lie bracket of drift and noise."""
        boundary, dynamics = self.boundary, self.boundary.dynamics
        responses = dynamics.noise_coefficients(boundary.rate)
        brackets = {
            k: responses.get(k, ZERO) - dynamics.rate_of_change(a)
            for k, a in boundary.noise_coefficients.items()
        }
        slope = total(a * brackets[k] for k, a in boundary.noise_coefficients.items()) * (
            1 / boundary.variance
        )
        return select(abs(slope) < INFINITY, slope, 0)

    @property
    def _mean_sigma(self) -> Expr:
        """The mean of σ here and σ on the boundary, which gives ∫ d(gap) / σ if σ² is linear."""
        if self.variance_slope is ZERO:
            return self.sigma
        there = self.boundary.variance - self.boundary.gap * self.variance_slope
        return 0.5 * (self.sigma + apply("sqrt", select(there > 0, there, 0)))
