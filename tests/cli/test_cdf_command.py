"""These tests cover the distribution functions and quantiles of ``cdf``."""

import math
from pathlib import Path
from statistics import NormalDist

from cli.cli_helpers import QUICK, mlmc

from hybrid_models import build
from mlmc_plugins import cdf, load_results


def test_the_maximum_of_the_thermostat():
    points = "--at 20.5,20.26,20.3,20.35 --eps 0.003 --seed 1 --workers 1 --json"
    done = mlmc(f"cdf thermostat 'maximum(theta, 1)' {points}")
    assert (done.status, done.json["points"]) == (0, [20.26, 20.3, 20.35, 20.5])
    Path("cdf.json").write_text(done.out)
    truths = [0.22411, 0.72126, 0.92365, 0.99861]
    for result, truth in zip(load_results("cdf.json"), truths, strict=True):
        assert abs(result.estimate - truth) < 4 * 0.003


def test_a_normal_law_and_its_quantiles():
    law, eps = NormalDist(0.3, 1), 0.003
    found = cdf("brownian", "final(x, 1)", points=50, eps=eps, seed=1, workers=1)
    assert len(found.points) == 50
    assert law.cdf(found.points[0]) < 0.02 < 0.98 < law.cdf(found.points[-1])
    for s, result in zip(found.points, found.results, strict=True):
        assert abs(result.estimate - law.cdf(s)) < 4 * eps
    for level in (0.1, 0.5, 0.9):
        truth, (estimate, (low, high)) = law.inv_cdf(level), found.quantile(level)
        assert abs(estimate - truth) < 4 * eps / law.pdf(truth)
        assert -math.inf < low < estimate < high < math.inf


def test_noisy_estimates_still_rise():
    noisy = {"method": "fixed", "steps": 1, "samples": (100, 20), "coupling": "independent"}
    found = cdf("gbm", "final(S, 1)", seed=1, workers=1, **noisy)
    estimates = [result.estimate for result in found.results]
    assert estimates == sorted(estimates)
    assert all(r.interval[0] <= r.estimate <= r.interval[1] for r in found.results)


def test_the_points_of_a_deterministic_model_straddle_its_value():
    decay = build(initial={"x": 1}, modes={"m": {"dx": "-3 * x * dt"}})
    found = cdf(decay, "final(x, 1)", points=2, workers=1)
    assert found.points[0] < math.exp(-3) < found.points[1]
    assert [result.estimate for result in found.results] == [0, 1]


def test_a_quantile_beyond_the_points():
    line = f"cdf brownian 'final(x, 1)' --at −1,0 --quantiles 0.99 {QUICK}"
    assert "outside the points" in mlmc(line).out
    (quantile,) = mlmc(f"{line} --json").json["quantiles"]
    assert quantile == {"level": 0.99, "estimate": None, "interval": [0, None]}


def test_a_count_gets_whole_points_and_quantiles():
    counter = build(
        initial={"n": 0}, modes={"m": {}}, transitions=[{"rate": 3, "reset": {"n": "n + 1"}}]
    )
    found = cdf(counter, "final(n, 1)", eps=0.01, seed=1, workers=1)
    assert found.points[:3] == (-1, 0, 1)
    assert [found.quantile(level).estimate for level in (0.5, 0.87)] == [3, 5]
