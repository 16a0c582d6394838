"""Run these with the package installed: components are found by name, as users will find them."""

import math

import numpy as np

from hybrid_models import build
from mlmc_plugins import check
from mlmc_plugins.testing import check_coupling, check_functional, check_smoother, check_stepper


def greatest_fall(times, values):
    return np.max(np.maximum.accumulate(values) - values)


def greatest_relative_fall(times, values):
    return np.max(1 - values / np.maximum.accumulate(values))


def test_drawdown():
    check_functional("example:drawdown", reference=greatest_fall)
    check_functional("example:relative_drawdown", reference=greatest_relative_fall)


def test_trapezoid():
    check_stepper("example:trapezoid")
    check_stepper("example:trapezoid(weight=1)")


def test_mirror():
    """W(1) has variance 1, and the mean of W(1) and -W(1) has none."""
    check_coupling("example:mirror")
    model, n = build(initial={"x": 0}, modes={"free": {"dx": "dW"}}), 10_000
    options = {"method": "fixed", "steps": 4, "samples": n, "seed": 1, "workers": 1}
    plain, mirrored = (
        check(model, "E=? [ final(x, 1) ]", coupling=coupling, **options)
        for coupling in ("brownian", "example:mirror")
    )
    assert abs(plain.levels[0].variance - 1) < 4 * math.sqrt(2 / n)
    assert mirrored.levels[0].variance < 1e-20
    assert abs(mirrored.estimate) < 1e-10
    adaptive = check(model, "E=? [ final(x, 1) ]", coupling="example:mirror", eps=0.01, seed=1)
    assert adaptive.errors.sampling < 1e-10


def test_sine():
    check_smoother("example:sine")


def test_the_mean_drawdown_of_brownian_motion():
    model = build(initial={"x": 0}, modes={"free": {"dx": "dW"}})
    result = check(model, "E=? [ drawdown(x, 1) ]", eps=0.005, seed=1, workers=1)
    assert abs(result.estimate - math.sqrt(math.pi / 2)) < 4 * 0.005
