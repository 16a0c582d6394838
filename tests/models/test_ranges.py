"""Between grid points, an expression stays within the range that its form allows."""

import math

import pytest
from known import reaches, single_mode

from mlmc_plugins import check

SAMPLES = 20_000


def estimate(text, dx="dW", steps=2):
    model = single_mode({"x": 0}, dx=dx)
    return check(model, text, method="fixed", steps=steps, samples=SAMPLES, seed=1).estimate


@pytest.mark.parametrize(
    "formula",
    [
        "maximum(min(x, 1), 1) > 1",
        "maximum(2 - 3 * max(x, -0.5), 1) > 3.5",
        "maximum(x > 1 ? 1 : (x < -1 ? -1 : x), 1) > 1",
        "minimum(x > 1 ? 1 : (x < -1 ? -1 : x), 1) < -1",
        "minimum(abs(x - 1), 1) < 0",
        "minimum((x - 1)^2, 1) < 0",
        "minimum(sqrt(max(x + 1, 0)), 1) < 0",
        "maximum(sin(3 * x), 1) > 1",
        "maximum(exp(-(x - 1)^2 / 2), 1) > 1",
        "F<=1 abs(x - 1) < 0",
    ],
)
def test_what_cannot_happen(formula):
    assert estimate(f"P=? [ {formula} ]") == 0


@pytest.mark.parametrize("formula", ["maximum(min(x, 1), 1) >= 1", "F<=1 abs(x - 1) <= 0"])
def test_the_edge_of_the_range_is_reached(formula):
    error = 0.5 / math.sqrt(SAMPLES)
    assert estimate(f"P=? [ {formula} ]") == pytest.approx(reaches(1, 1), abs=4 * error)


def test_a_drift_that_is_infinite_at_the_horizon_crosses_nothing():
    """A Brownian bridge passes 3 with probability exp(-18)."""
    assert estimate("P=? [ F<=1 x >= 3 ]", dx="-x / (1 - t) * dt + dW", steps=64) == 0
