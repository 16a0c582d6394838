"""``count`` finds each time that a condition comes to hold, and refuses an infinite number."""

import math

import pytest
from scipy.stats import invgauss

from hybrid_models import build
from mlmc_plugins import SimulationError, UsageError, check

CIRCLING = build(initial={"x": 0, "y": 1}, equations={"dx": "y * dt", "dy": "-x * dt"})
SAWTOOTH = build(
    initial={"x": 0},
    equations={"dx": "dt"},
    transitions=[{"name": "drop", "when": "x >= 1", "reset": {"x": 0}}],
)
TELEGRAPH = build(
    initial={"on": 1}, equations={}, transitions=[{"rate": 1, "reset": {"on": "1 - on"}}]
)
FIRING = build(
    initial={"v": 0},
    equations={"dv": "dt + 0.5 * dW"},
    transitions=[{"when": "v >= 1", "reset": {"v": 0}}],
)
SPIKES_BY_3 = sum(invgauss.cdf(3, 0.25 / k, scale=4 * k * k) for k in range(1, 30))
"""The time of spike k is that of a drifting Brownian motion's first passage through k."""


@pytest.mark.parametrize(
    ("model", "functional", "truth"),
    [
        (CIRCLING, "count(x > 0.5, 14) + 10 * count(x > 0, 14)", 23),
        (CIRCLING, "count(x == 0, 10) + 10 * count(x != 0, 10)", 33),
        (SAWTOOTH, "count(x >= 1, 3) + 10 * count(x < 0.5, 2.5) + 100 * count(t == 1, 3)", 123),
        (SAWTOOTH, "count(x >= 1, 2, 4.5) + 10 * count(x >= 0.5, hitting_time(t >= 2.5))", 33),
        (SAWTOOTH, "count(drop, 2, 4.5) + 10 * count(drop, hitting_time(t >= 2.5))", 23),
        (TELEGRAPH, "count(on == 1, 2)", 1 - (1 - math.exp(-4)) / 4),
        (FIRING, "count(v >= 1, 3)", SPIKES_BY_3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_count_agrees_with_a_closed_form(model, functional, truth):
    found = check(model, f"E=? [ {functional} ]", eps=0.005, seed=1, workers=1)
    assert found.status == "converged"
    assert found.estimate == pytest.approx(truth, abs=4 * found.rmse + 1e-9)


def test_a_noisy_variable_that_no_guard_reads_is_refused():
    with pytest.raises(UsageError, match="two thresholds"):
        check(build(initial={"x": 0}, equations={"dx": "dW"}), "E=? [ count(x > 9, 1) ]")


@pytest.mark.parametrize("condition", ["v >= 0.5", "v > 0.5", "v == 0.5"])
def test_a_noisy_threshold_that_no_transition_leaves_is_refused(condition):
    with pytest.raises(SimulationError, match="two thresholds"):
        check(FIRING, f"E=? [ count({condition}, 3) ]", seed=1, workers=1)
