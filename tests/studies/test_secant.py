"""The secant through two points of a parabola, whose own crossing is known."""

import math

import pytest

from mlmc_plugins.studies.secant import Point, Secant


def on_the_parabola(at, is_known=True):
    """Return an exact point of a parabola that meets the bound at 0."""
    y = at + 0.1 * at**2
    return Point(at, y, 0.0, 0.0, 0.0, int(math.copysign(1, y)), is_known)


PAIR = Secant(on_the_parabola(-0.4), on_the_parabola(0.6))
SHIFT = abs(on_the_parabola(PAIR.crossing).y / PAIR.slope)
"""Newton's step from the line's crossing to the parabola's."""


def error_bar(points):
    return sum(term.bound for term in PAIR.error_terms(points, 0.0))


def test_an_outer_point_measures_the_bend():
    points = [*PAIR, on_the_parabola(3)]
    assert error_bar(points) == pytest.approx(SHIFT)
    assert PAIR.likely_error(points) == error_bar(points)


@pytest.mark.parametrize("at", [-0.5, 0.2, 0.9])
def test_a_near_point_sharpens_the_guess_but_not_the_error_bar(at):
    points = [*PAIR, on_the_parabola(3, is_known=False)]
    with_it = sorted([*points, on_the_parabola(at)], key=lambda point: point.at)
    assert PAIR.likely_error(with_it) == pytest.approx(SHIFT)
    assert error_bar(with_it) == error_bar(points)
