"""The methods ``fixed`` and ``paper``, which are Algorithms 3, 5 and 6 of the paper."""

import math

import pytest
from known import Phi

from mlmc_plugins import UsageError, check

MAXIMUM = "P=? [ maximum(theta, 1) <= limit ]"


def test_fixed_levels_estimate_the_finest_grid():
    samples = [200_000, 100_000, 50_000]
    result = check(
        "thermostat", method="fixed", steps=4, samples=samples, crossing="project", seed=1
    )
    assert [(k.steps, k.samples) for k in result.levels] == [*zip([4, 8, 16], samples, strict=True)]
    assert result.estimate == pytest.approx(0.8813, abs=4 * result.errors.sampling)
    assert (result.rmse, result.errors.bias, result.delta) == (None, None, None)


def test_fixed_smooths_when_given_delta():
    """Half of the atom at the threshold is lost."""
    text = "P=? [ final(max(x, 0), 1) <= 0 ]"
    result = check("brownian", text, method="fixed", steps=1, samples=10**5, delta=1e-4, seed=1)
    assert result.estimate == pytest.approx(Phi(-0.3) / 2, abs=4 * result.errors.sampling)


def test_algorithm_6_meets_its_own_tests_and_warns():
    eps = 2**-4
    result = check("thermostat", MAXIMUM, method="paper", eps=eps, seed=1)
    assert (result.status, result.settings["crossing"]) == ("unverified", "project")
    assert result.errors.smoothing <= eps / 2
    assert result.errors.sampling <= eps / 4 * 1.01  # It divides by N, and the result by N - 1.
    assert math.log2(result.delta) in range(-15, -2)
    assert "far too small" in result.warnings[0]


def test_the_error_shares_of_algorithm_6_can_be_set():
    result = check("gbm", method="paper", eps=0.05, split=(9, 10, 1), smoother="none", seed=1)
    assert result.errors.sampling <= 0.05 / 20 * 1.01


@pytest.mark.parametrize(
    "options", [{"method": "paper"}, {"method": "fixed", "steps": 1, "samples": 9}]
)
def test_neither_method_gives_a_verdict(options):
    with pytest.raises(UsageError, match="no verdict"):
        check("brownian", "P>0.5 [ G<=1 x < 1 ]", **options)
