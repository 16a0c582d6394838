"""The moments of smoothed payoffs are those of their columns, however a batch is divided."""

import numpy as np
import pytest
from scipy.stats import moment

from mlmc_plugins.api.options import CheckOptions
from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import Tuning
from mlmc_plugins.monitors.payoff import Payoff

WIDTHS = (0.5, 0.25, 0.125)


@pytest.mark.parametrize("count", [100, 20_000])
def test_the_moments_of_smoothed_pairs(count):
    session = Session("ou", {"smoother": "linear"}, CheckOptions.__annotations__)
    quantity = session.quantity(session.read("P=? [ final(x, 1) <= 0 ]"))
    payoff = Payoff(quantity, session.model, session.smoother, Tuning(1, uniform=True))
    rng = np.random.default_rng(1)
    fine = rng.standard_normal((1, count))
    coarse = fine + 0.3 * rng.standard_normal((1, count))

    def columns(x):
        smooth = np.clip(0.5 - x / np.array(WIDTHS)[:, None] / 2, 0, 1)
        return np.vstack([x <= 0, smooth, (x <= 0) - smooth])

    expected = columns(fine) - columns(coarse), columns(fine), columns(coarse)
    numbers = np.arange(count)
    *moments, scramblings = payoff.moments([fine], [coarse], WIDTHS, numbers)
    means = [expected[0][:, r::64].mean(axis=1) for r in range(64)]
    np.testing.assert_allclose(scramblings.means, np.transpose(means), atol=1e-12)
    for found, values in zip(moments, expected, strict=True):
        sums = [count * moment(values, k, axis=1) for k in (2, 3, 4)]
        rows = [values.mean(axis=1), *sums, values.min(axis=1), values.max(axis=1)]
        assert found.count == count
        np.testing.assert_allclose(found.table, rows, rtol=1e-9, atol=1e-12)
