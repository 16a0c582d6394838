"""The exact binomial interval agrees with SciPy's quantiles of the beta law."""

import pytest
from scipy.special import betainccinv, betaincinv

from mlmc_plugins.drivers.intervals import binomial_extent


@pytest.mark.parametrize("risk", [0.99, 0.05, 1e-6, 1e-15])
@pytest.mark.parametrize("count", [1, 2, 30, 3999, 10**6, 10**9])
def test_the_binomial_interval_is_that_of_clopper_and_pearson(count, risk):
    few = {min(k, count) for k in (0, 1, 7, 600, 1999)}
    for events in few | {count - k for k in few}:
        low = betaincinv(events, count - events + 1, risk / 2) if events else 0.0
        high = betainccinv(events + 1, count - events, risk / 2) if events < count else 1.0
        mean = events / count
        expected = pytest.approx((mean - low, high - mean), rel=1e-5, abs=1e-15)
        assert binomial_extent(mean, count, risk) == expected
