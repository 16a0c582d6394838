"""The estimates of a distribution function rise, and its paths go no further than they must."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from hybrid_models import build
from mlmc_plugins import cdf, check
from mlmc_plugins.api.monotone import never_falling


def test_estimates_are_replaced_by_their_isotonic_regression():
    result = check("brownian", "P=? [ final(x, 1) <= 0 ]", eps=0.1, seed=1)
    noisy = np.linspace(0, 1, 200) + 0.1 * np.random.default_rng(1).standard_normal(200)
    found = never_falling([replace(result, estimate=p) for p in noisy.tolist()], [1.0] * 200)
    assert [r.estimate for r in found] == pytest.approx(isotonic_regression(noisy).x)


@pytest.mark.parametrize("time", ["hitting_time(dead == 1)", "exit_time(dead == 0, 1000)"])
def test_a_path_ends_soon_after_the_last_point(time):
    """There is an event in each unit of time, and the mean wait for death is 100."""
    model = build(
        initial={"n": 0, "dead": 0},
        transitions=[{"rate": 1, "reset": {"n": "1 - n"}}, {"rate": 0.01, "reset": {"dead": 1}}],
    )
    found = cdf(model, time, at=[4, 10], eps=0.001, seed=1, workers=1)
    for s, result in zip(found.points, found.results, strict=True):
        assert result.status == "converged"
        assert result.estimate == pytest.approx(1 - math.exp(-s / 100), abs=4 * result.rmse)
    assert result.cost < 15 * sum(level.samples for level in result.levels)


def test_a_condition_on_the_time_sees_it_beyond_the_last_point():
    model = build(initial={"dead": 0}, transitions=[{"rate": 1, "reset": {"dead": 1}}])
    text = "hitting_time(dead == 1) given hitting_time(dead == 1) < 2"
    (result,) = cdf(model, text, at=1, eps=0.01, seed=1, workers=1).results
    assert result.estimate == pytest.approx(math.expm1(-1) / math.expm1(-2), abs=4 * result.rmse)


def test_a_time_that_is_exactly_the_last_point_counts():
    clock = build(initial={"c": 0}, equations={"dc": "dt"})
    found = cdf(clock, "hitting_time(c >= 0.1 + 0.2)", at=[0.29, 0.3], workers=1)
    assert [result.estimate for result in found.results] == [0, 1]
