"""The estimates of a distribution function are made to rise, as SciPy's regression would."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from mlmc_plugins import check
from mlmc_plugins.api.cdf import _monotone


def test_estimates_are_replaced_by_their_isotonic_regression():
    result = check("brownian", "P=? [ final(x, 1) <= 0 ]", eps=0.1, seed=1)
    noisy = np.linspace(0, 1, 200) + 0.1 * np.random.default_rng(1).standard_normal(200)
    found = _monotone([replace(result, estimate=p) for p in noisy.tolist()])
    assert [r.estimate for r in found] == pytest.approx(isotonic_regression(noisy).x)
