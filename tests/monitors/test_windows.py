"""Functionals over a window or until a hit, and averages over time, agree with closed forms."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import binom, norm, poisson

from hybrid_models import ModelError, build
from mlmc_plugins import Functional, UsageError, cdf, check, hookimpl, sensitivity, simulate

BROWNIAN = build(initial={"x": 0}, equations={"dx": "dW"})
DRIFTING = build(parameters={"mu": 1}, initial={"x": 0}, equations={"dx": "mu * dt + dW"})
OU = build(initial={"x": 1}, equations={"dx": "-x * dt + dW"})
SAWTOOTH = build(
    initial={"x": 0}, equations={"dx": "dt"}, transitions=[{"when": "x >= 1", "reset": {"x": 0}}]
)
ARRIVALS = build(initial={"n": 0}, equations={}, transitions=[{"rate": 1, "reset": {"n": "n + 1"}}])
FAILING = build(
    indices={"i": 6},
    initial={"up[i]": 1},
    equations={},
    transitions=[{"rate": "up[i]", "reset": {"up[i]": 0}}],
)


def stays_below(level):
    """Return the chance that Brownian motion stays below the level from time 1 to time 2."""
    return quad(lambda x: norm.pdf(x) * (1 - 2 * norm.sf(level - x)), -9, level)[0]


def assert_right(found, truth):
    assert found.status == "converged"
    assert found.estimate == pytest.approx(truth, abs=4 * found.rmse + 1e-9)


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (OU, "E=? [ integral(x^2, 1, 3) ]", 1 + (math.exp(-2) - math.exp(-6)) / 4),
        (OU, "E=? [ average(x, 2) ]", (1 - math.exp(-2)) / 2),
        (BROWNIAN, "P=? [ maximum(x, 1, 2) < 1 ]", stays_below(1)),
        (BROWNIAN, "E=? [ integral(x^2, hitting_time(abs(x) >= 1)) ]", 1 / 6),
        (
            DRIFTING,
            "P=? [ minimum(x, hitting_time(x >= 1)) > -0.5 ]",
            math.expm1(-1) / math.expm1(-3),
        ),
        (SAWTOOTH, "E=? [ maximum(x, 1, 1.5) + 10 * minimum(x, 1.25, 1.5) ]", 3.5),
        (SAWTOOTH, "E=? [ integral(1 / t, 1, 2) ]", math.log(2)),
        (ARRIVALS, "E=? [ average(n, hitting_time(n >= 2)) ]", 0.5),
        (FAILING, "E=? [ integral(sum(up[i] for i), 1, 2) ]", 6 * (math.exp(-1) - math.exp(-2))),
        (FAILING, "P=? [ maximum(sum(up[i] for i), 1, 2) <= 2 ]", binom.cdf(2, 6, math.exp(-1))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_functional_sees_only_its_part_of_the_path(model, text, truth):
    assert_right(check(model, text, eps=0.005, seed=1, workers=1), truth)


@pytest.mark.slow
def test_a_rare_maximum_in_a_window_is_found_by_splitting():
    found = check(ARRIVALS, "P=? [ maximum(n, 1, 2) >= 14 ]", rel_eps=0.2, seed=1, workers=1)
    assert found.rare
    assert_right(found, poisson.sf(13, 2))


def test_the_distribution_of_a_maximum_in_a_window():
    found = cdf(BROWNIAN, "maximum(x, 1, 2)", at=[-1, 0, 2], eps=0.005, seed=1, workers=1)
    for level, result in zip(found.points, found.results, strict=True):
        assert_right(result, stays_below(level))


@pytest.mark.parametrize(
    ("functional", "truth"), [("integral(x, 1, 3)", 4), ("integral(1, hitting_time(x >= 1))", -1)]
)
def test_a_derivative_of_an_integral_over_part_of_a_path(functional, truth):
    found = sensitivity(DRIFTING, f"E=? [ {functional} ]", of="mu", eps=0.05, seed=1, workers=1)
    assert_right(found[0], truth)


def test_a_picture_shows_the_threshold_only_within_the_window():
    (boundary,) = simulate(BROWNIAN, "P=? [ maximum(x, 1, 2) < 1 ]", paths=1, seed=1).boundaries
    assert (boundary.t[0], boundary.t[-1]) == (1, 2)


def test_a_checkpoint_tells_windows_apart(tmp_path):
    options = {"eps": 0.1, "seed": 1, "workers": 1, "checkpoint": tmp_path / "run.json"}
    check(ARRIVALS, "E=? [ integral(n, 1, 2) + final(n, 1) ]", **options)
    with pytest.raises(UsageError, match="checkpoint"):
        check(ARRIVALS, "E=? [ integral(n, 2) + final(n, 1) ]", **options)


@dataclass(frozen=True)
class Rise(Functional):
    """The change of the expression, times a factor."""

    takes_window = True
    arguments = ("factor",)

    def start(self, first):
        return first.value.copy()

    def update(self, state, segment):
        return state

    def finish(self, state, last):
        return (last.value - state) * last.args[0]


class Peak(Functional):
    """The greatest value at the end of a step."""

    def start(self, first):
        return first.value.copy()

    def update(self, state, segment):
        return np.maximum(state, segment.end)

    def finish(self, state, last):
        return state


class Plugin:
    @hookimpl
    def mlmc_functionals(self):
        return {"rise": Rise(), "average": Peak(), "count": Peak(), "beta": Peak()}


@pytest.mark.parametrize(
    ("functional", "truth"),
    [
        ("rise(x, 0.25, 0.75, 10) + 100 * rise(x, hitting_time(x >= 0.5), 1)", 55),
        ("average(x, 0.5) + count(x, 0.5) + beta(2, 1) + builtin:average(x, 0.5)", 3.25),
    ],
)
def test_a_plugin_can_take_windows_and_keeps_its_names(functional, truth):
    assert_right(check(SAWTOOTH, f"E=? [ {functional} ]", plugins=[Plugin()], workers=1), truth)


def test_an_average_at_some_times_says_that_it_is_no_window():
    found = check(SAWTOOTH, "E=? [ average(x, 0.75, 3) ]", workers=1)
    assert_right(found, 0.5)
    assert "the mean of the values at 3 evenly spaced times up to 0.75" in str(found)


@pytest.mark.parametrize(
    ("functional", "complaint"),
    [
        ("integral(x, 2, 1)", "needs 0 <= start < end"),
        ("integral(x, x, 1)", "start must be made of numbers"),
        ("final(x, 1, 2)", "takes 2 arguments"),
        ("final(x, hitting_time(x > 1))", "at_hit"),
        ("integral(x, hitting_time(x > 1), 2)", "cannot take a hitting time there"),
        ("integral(x, 1, hitting_time(x > 1))", "can only replace a horizon"),
        ("integral(x, hitting_time(x))", "must be a condition"),
        ("average(x, 0)", "must be positive"),
        ("final(besselj(x), 1)", "The functions are: abs, .*, tanh"),
        ("besselj(x, 1)", "count.* The functions are: abs, .*, tanh"),
    ],
)
def test_a_faulty_call_is_refused(functional, complaint):
    with pytest.raises((ModelError, UsageError), match=complaint):
        check(BROWNIAN, f"E=? [ {functional} ]")
