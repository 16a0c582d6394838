"""Ordinary models whose steps are easily made far too short."""

from pathlib import Path

import pytest
from known import assert_right
from scipy.stats import poisson

from hybrid_models import load
from mlmc_plugins import check

HARD = Path(__file__).parents[1] / "hard"


@pytest.mark.parametrize(("shape", "truth"), [(1.2, 0.4271955), (1, poisson.sf(9, 8.76))])
def test_a_weibull_hazard_needs_few_steps_between_renewals(shape, truth):
    """The truths are from convolving the lifetimes' law, and from Poisson's law."""
    model = load(HARD / "wear.toml", {"shape": shape})
    result = assert_right(model, "P=? [ F<=8760 n >= 10 ]", truth, 0.005)
    assert result.levels[0].steps < 50


def test_a_trap_that_is_too_narrow_for_the_budget_is_named():
    """The truth is from the backward equation."""
    text = "P=? [ F<=2 x >= 1.5 ]"
    result = check(load(HARD / "notch.toml"), text, eps=0.01, max_cost=3e6, seed=1, workers=1)
    assert result.status == "budget"
    assert result.interval[0] <= 0.2387743 <= result.interval[1]
    assert "at the drift of x" in result.warnings[-1]
