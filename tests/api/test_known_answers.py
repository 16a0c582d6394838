"""These tests run the known answers at a loose eps, and a small study of the error bar."""

import math

import pytest
from benchmarks.calibration import CASES, coverage, rmse, trials
from quick import some_quick

from mlmc_plugins import check


@pytest.mark.parametrize("name", some_quick(CASES, range(0, len(CASES), 4)))
def test_it_converges_to_the_truth(name):
    (trial,) = trials(name, 4, seeds=[1])
    assert trial.converged
    assert trial.error < 4


@pytest.mark.slow
def test_the_error_bar_holds_over_many_seeds():
    """A mean square of n normal errors has a relative standard error of √(2 / n)."""
    names = ["01-thermostat", "16-brownian", "19-gbm", "20-gbm", "24-levy_area", "kink"]
    names += ["rare-large-corrections", "rare-large-jump"]
    found = [
        t for i, name in enumerate(names) for t in trials(name, 10, range(25 * i, 25 * i + 25))
    ]
    assert rmse(found) ** 2 < 1 + 3 * math.sqrt(2 / len(found))
    assert coverage(found) > 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(found))


def test_the_thermostat_at_the_default_eps():
    result = check("thermostat", seed=1, workers=1)
    errors = result.errors
    assert result.estimate == pytest.approx(0.7212604, abs=0.004)
    assert result.rmse == math.hypot(errors.smoothing + errors.bias, errors.sampling) <= 0.001
    assert result.estimate == pytest.approx(sum(level.mean for level in result.levels))
    assert sum(level.cost for level in result.levels) < result.cost <= 2e7
