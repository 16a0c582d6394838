"""Each distribution that a model can draw from agrees with SciPy's."""

import math

import pytest
from scipy import stats

from hybrid_models import build
from mlmc_plugins import cdf

LAWS = {
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "weibull(0.7, 3)": stats.weibull_min(0.7, scale=3),
    "gamma(0.1, 2)": stats.gamma(0.1, scale=2),
    "gamma(40, 0.5)": stats.gamma(40, scale=0.5),
    **{f"poisson({mean})": stats.poisson(mean) for mean in (0.3, 29, 31, 1e7)},
}


@pytest.mark.parametrize("draw", LAWS)
def test_a_draw_has_its_distribution(draw):
    model, law, count = build(initial={"x": draw}, equations={}), LAWS[draw], 400_000
    at = law.ppf([0.001, 0.1, 0.3, 0.5, 0.8, 0.99, 0.9999])
    found = cdf(model, "final(x, 1)", at=at, method="fixed", steps=1, samples=count, seed=1)
    for s, result in zip(found.points, found.results, strict=True):
        p = law.cdf(s)
        assert result.estimate == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / count))
