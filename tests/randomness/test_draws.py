"""Each distribution against SciPy's, and each function against Python's."""

import math

import numpy as np
import pytest
from scipy import stats

from hybrid_models import build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import name
from mlmc_plugins import cdf
from mlmc_plugins.compiler.kernel import Kernel

LAWS = {
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "weibull(0.7, 3)": stats.weibull_min(0.7, scale=3),
    "gamma(0.1, 2)": stats.gamma(0.1, scale=2),
    "gamma(40, 0.5)": stats.gamma(40, scale=0.5),
    **{f"poisson({mean})": stats.poisson(mean) for mean in (0.3, 29, 31, 1e7)},
}
FUNCTIONS = {
    "sign(x)": np.sign,
    "mod(x, -0.3)": lambda x: x % -0.3,
    "ceil(5 * x)": lambda x: math.ceil(5 * x),
    "round(5.1 * x)": lambda x: round(5.1 * x),
    "clip(x, -0.5, 0.2)": lambda x: min(max(x, -0.5), 0.2),
    "atan(9 * x)": lambda x: math.atan(9 * x),
    "atan2(x, 0.3)": lambda x: math.atan2(x, 0.3),
    "atan2(x, -0.3)": lambda x: math.atan2(x, -0.3),
    "atan2(x, 0 * x)": lambda x: math.atan2(x, 0),
    "asin(x)": math.asin,
    "acos(x)": math.acos,
    "sinh(9 * x)": lambda x: math.sinh(9 * x),
    "cosh(9 * x)": lambda x: math.cosh(9 * x),
    "hypot(x, 1, 2)": lambda x: math.hypot(x, 1, 2),
    "erf(7 * x)": lambda x: math.erf(7 * x),
    "log10(x + 2)": lambda x: math.log10(x + 2),
}


@pytest.mark.parametrize("draw", LAWS)
def test_law(draw):
    model, law, count = build(initial={"x": draw}, equations={}), LAWS[draw], 400_000
    at = law.ppf([0.001, 0.1, 0.3, 0.5, 0.8, 0.99, 0.9999])
    found = cdf(model, "final(x, 1)", at=at, method="fixed", steps=1, samples=count, seed=1)
    for s, result in zip(found.points, found.results, strict=True):
        p = law.cdf(s)
        assert result.estimate == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / count))


@pytest.mark.parametrize("text", FUNCTIONS)
def test_function(text):
    formula = build(initial={"x": 0}, equations={}, definitions={"f": text}).vocabulary.definitions[
        "f"
    ]
    x = np.concatenate([np.random.default_rng(1).uniform(-1, 1, 500), [-1, 0, 1, 1e-9]])
    expected = pytest.approx([FUNCTIONS[text](each) for each in x], rel=1e-13, abs=1e-15)
    assert Kernel([formula], [[name("x")]], {})(x)[0] == expected
    assert evaluate([formula], {name("x"): x})[0] == expected
