"""Each distribution that a model can draw from agrees with SciPy's."""

import math

import numpy as np
import pytest
from scipy import stats

from hybrid_models import ModelError, build
from mlmc_plugins import SimulationError, cdf, check
from mlmc_plugins.randomness.truncation import truncated_draws

LAWS = {
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=math.e),
    "weibull(0.7, 3)": stats.weibull_min(0.7, scale=3),
    "gamma(0.1, 2)": stats.gamma(0.1, scale=2),
    "gamma(40, 0.5)": stats.gamma(40, scale=0.5),
    **{f"poisson({mean})": stats.poisson(mean) for mean in (0.3, 29, 31, 1e7)},
    **{
        f"binomial({n}, {p})": stats.binom(n, p)
        for n, p in [(3, 0.4), (50, 0.9), (62, 0.5), (1000, 0.96), (10**9, 0.3)]
    },
    "binomial(1e18, 5e-18)": stats.poisson(5),
    "binomial(1e18, 5e-17)": stats.poisson(50),
    "binomial(1e18, 0.5)": stats.norm(5e17, 5e8),
    "beta(2, 5)": stats.beta(2, 5),
    "laplace(1, 2)": stats.laplace(1, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "rayleigh(3)": stats.rayleigh(scale=3),
    "chi_square(3)": stats.chi2(3),
    "truncated(truncated(normal(1, 2), 0, 9), -1, 5)": stats.truncnorm(-0.5, 2, 1, 2),
    "truncated(normal(0, 1), 100, 1e300)": stats.truncnorm(100, np.inf),
    "truncated(exponential(2), 5000, 5001)": stats.truncexpon(2, 5000, 0.5),
}


@pytest.mark.parametrize("draw", LAWS)
def test_a_draw_has_its_distribution(draw):
    model, law, count = build(initial={"x": draw}, equations={}), LAWS[draw], 400_000
    at = law.ppf([0.001, 0.1, 0.3, 0.5, 0.8, 0.99, 0.9999])
    found = cdf(model, "final(x, 1)", at=at, method="fixed", steps=1, samples=count, seed=1)
    for s, result in zip(found.points, found.results, strict=True):
        p = law.cdf(s)
        assert result.estimate == pytest.approx(p, abs=4 * math.sqrt(p * (1 - p) / count))


def test_a_beta_draw_with_tiny_shapes_does_not_underflow():
    model = build(initial={"x": "beta(0.0001, 0.0003)"}, equations={})
    found = check(model, "E=? [ final(x, 1) ]", method="fixed", steps=1, samples=100_000, seed=1)
    assert found.estimate == pytest.approx(0.25, abs=4 * found.errors.sampling)


@pytest.mark.parametrize(
    ("name", "args", "law", "intervals"),
    [
        ("normal", (1, 2), stats.norm(1, 2), [(-50, -49), (0, 4)]),
        ("lognormal", (0, 2), stats.lognorm(2), [(-1, 1e-9), (0.5, 3), (1e9, 1e300)]),
        ("laplace", (1, 2), stats.laplace(1, 2), [(-90, -80), (0, 4), (200, 210)]),
        ("cauchy", (1, 2), stats.cauchy(1, 2), [(-1e6, -1e5), (0, 4), (1e5, 1e6)]),
        ("weibull", (2, 3), stats.weibull_min(2, scale=3), [(-1, 1e-9), (1, 4), (60, 61)]),
        ("exponential", (2,), stats.expon(scale=0.5), [(-1, 1), (100, 101)]),
        ("uniform", (1, 3), stats.uniform(1, 2), [(0, 2), (1.5, 9)]),
        ("gamma", (3, 2), stats.gamma(3, scale=2), [(-1, 1e-9), (2, 9), (900, 1e300)]),
        ("beta", (2, 30), stats.beta(2, 30), [(-1, 0.1), (0.9, 2)]),
        ("poisson", (4,), stats.poisson(4), [(-3, 2.5), (0.5, 1e300), (90, 95)]),
        ("binomial", (90, 0.5), stats.binom(90, 0.5), [(0, 2), (40, 47), (87.5, 200)]),
        ("bernoulli", (0.3,), stats.bernoulli(0.3), [(0, 1), (0.5, 2)]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_truncated_draw_is_the_quantile_of_the_conditional_law(name, args, law, intervals):
    u, is_whole = np.linspace(0.013, 0.987, 20), hasattr(law, "pmf")
    for low, high in intervals:
        (x,) = truncated_draws(name, np.array(np.broadcast_arrays(u, low, high, *args)))
        tail = law.sf if low > law.median() else law.cdf
        ends = tail([np.ceil(low) - 1 if is_whole else low, high])
        shares = (tail([x - 1, x]) - ends[0]) / (ends[1] - ends[0])
        if is_whole:
            assert np.all((shares[0] < u) & (u <= shares[1]))
        else:
            assert shares[1] == pytest.approx(u, abs=1e-8)


@pytest.mark.parametrize(
    ("draw", "complaint"),
    [
        ("binomial(2.5, 0.5)", "needs a whole number n"),
        ("beta(0, 1)", "both above 0"),
        ("truncated(2 * normal(0, 1), 0, 1)", "must be a draw and nothing more"),
        ("truncated(normal(0, 1), 1, 0)", "needs low <= high"),
        ("truncated(rayleigh(1), -2, 0)", "no chance"),
        ("truncated(poisson(1), 0.2, 0.8)", "no chance"),
        ("student(3)", "functions are: abs, .* tanh. The draws are: bernoulli, .* weibull."),
    ],
)
def test_an_impossible_draw_is_refused(draw, complaint):
    with pytest.raises(ModelError, match=complaint):
        build(initial={"x": draw}, equations={})


@pytest.mark.parametrize("draw", ["binomial(y, 0.5)", "truncated(gamma(1, 1), -9, -y)"])
def test_arguments_that_turn_out_impossible_end_the_run(draw):
    model = build(initial={"y": "uniform(1, 2)", "x": draw}, equations={})
    with pytest.raises(SimulationError, match="its draws' arguments"):
        check(model, "E=? [ final(x, 1) ]", seed=1, workers=1)


def test_the_name_of_a_draw_is_free_for_a_parameter():
    model = build(parameters={"beta": 3}, initial={"x": "beta * beta(beta, 1)"}, equations={})
    found = check(model, "E=? [ final(x, 1) ]", eps=0.01, seed=1, workers=1)
    assert found.estimate == pytest.approx(2.25, abs=4 * found.rmse)


def test_the_mean_of_a_cauchy_draw_does_not_converge():
    model = build(initial={"x": "cauchy(0, 1)"}, equations={})
    found = check(model, "E=? [ final(x, 1) ]", eps=0.5, max_cost=2e6, seed=1, workers=1)
    assert found.status == "budget"


@pytest.mark.slow
def test_a_rare_value_of_a_draw_by_rejection_is_found():
    model = build(initial={"x": "beta(2, 5)"}, equations={})
    found = check(model, "P=? [ final(x, 1) > 0.97 ]", rel_eps=0.1, seed=1, workers=1)
    assert found.status == "converged"
    assert found.estimate == pytest.approx(stats.beta(2, 5).sf(0.97), abs=4 * found.rmse)
