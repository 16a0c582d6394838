"""The line through two points of a parabola, whose own crossing is known."""

import math

import pytest
from mlmc_plugins.drivers.crossings import Line, Point


def on_the_parabola(at, is_known=True):
    """It meets the bound at 0."""
    y = at + 0.1 * at**2
    return Point(at, y, 0.0, 0.0, 0.0, int(math.copysign(1, y)), is_known)


PAIR = Line(on_the_parabola(-0.4), on_the_parabola(0.6))
SHIFT = abs(on_the_parabola(PAIR.crossing).y / PAIR.slope)
"""Newton's step from the line's crossing to the parabola's."""


def test_an_outer_point_measures_the_bend():
    points = [*PAIR, on_the_parabola(3)]
    assert PAIR.errors(points).rmse == pytest.approx(SHIFT)
    assert PAIR.doubt(points) == PAIR.errors(points).rmse


@pytest.mark.parametrize("at", [-0.5, 0.2, 0.9])
def test_a_near_point_sharpens_the_guess_but_not_the_error_bar(at):
    points = [*PAIR, on_the_parabola(3, is_known=False)]
    with_it = sorted([*points, on_the_parabola(at)], key=lambda point: point.at)
    assert PAIR.doubt(with_it) == pytest.approx(SHIFT)
    assert PAIR.errors(with_it) == PAIR.errors(points)
