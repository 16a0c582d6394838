"""Long chains of ``? :`` become tables, which must mean just what the chains do."""

import numpy as np
import pytest

from hybrid_models import build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import const, name, select, walk
from mlmc_plugins import check
from mlmc_plugins.equations.staircases import with_staircases

X, Y = name("x"), name("y")
THRESHOLDS = np.random.default_rng(1).permutation(np.arange(-15, 15) / 10)
TESTS = {
    "<": lambda c: c > X,
    "<=": lambda c: c >= X,
    ">": lambda c: c < X,
    ">=": lambda c: c <= X,
    "band": lambda c: (c <= X) & ~(c + 0.25 <= X),
}


def chain(test, branch):
    found = branch(-1)
    for k, threshold in enumerate(THRESHOLDS):
        found = select(test(const(threshold)), branch(k), found)
    return found


def comparisons(expression):
    return sum(n.op in ("lt", "le") for n in walk([expression]))


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("branch", [const, lambda k: k * X + Y], ids=["numbers", "expressions"])
def test_a_staircase_equals_its_chain_even_on_the_thresholds(test, branch):
    written = chain(TESTS[test], branch)
    (stairs,) = with_staircases([written], lambda _: True)
    points = {X: np.arange(-400, 400) / 200, Y: 0.5}
    np.testing.assert_array_equal(*evaluate([stairs, written], points))
    assert comparisons(stairs) == 0


def test_a_subject_that_may_be_infinite_keeps_its_comparisons():
    written = chain(lambda c: c > 1 / X, const)
    assert with_staircases([written], lambda _: True) == [written]


def test_a_drift_with_stairs_in_time_is_integrated_exactly():
    ends, speeds = np.sqrt(np.arange(1, 41) / 40), np.cos(np.arange(40))
    stairs = "".join(f"t <= {end} ? {speed} : " for end, speed in zip(ends, speeds, strict=True))
    model = build(initial={"x": 0}, equations={"dx": f"({stairs}0) * dt"})
    found = check(model, "E=? [ final(x, 1) ]", eps=1e-3, seed=1)
    assert found.estimate == pytest.approx(np.diff(ends, prepend=0) @ speeds, abs=1e-12)


@pytest.mark.slow
def test_a_drift_with_stairs_in_a_noisy_state_has_the_right_chance_of_exit():
    """With the scale density s' = exp(-2 ∫ f / σ²), the chance is s(0.5) / s(1)."""
    speeds = 1 + np.cos(np.arange(25))
    stairs = "".join(f"x < {(k + 1) / 25} ? {speed} : " for k, speed in enumerate(speeds))
    model = build(initial={"x": 0.5}, equations={"dx": f"({stairs}0) * dt + dW"})
    density = np.exp(-2 * np.cumsum(speeds.repeat(1000)) / 25_000)
    truth = density[:12_500].sum() / density.sum()
    found = check(model, "P=? [ x > 0 U<=10 x >= 1 ]", eps=0.02, seed=1)
    assert abs(found.estimate - truth) < 4 * found.rmse <= 0.08


@pytest.mark.slow
def test_a_path_that_only_tends_to_a_threshold_of_a_staircase_is_noticed():
    """The true x = sin(t) touches 1, and each level stays a little less far below it."""
    stairs = "".join(f"x >= {k} ? {k} : " for k in range(30, 0, -1))
    equations = {"dx": "v * dt", "dv": "-x * dt", "dy": f"({stairs}0) * dt"}
    model = build(initial={"x": 0, "v": 1, "y": 0}, equations=equations)
    found = check(model, "E=? [ final(y, 3) ]", eps=1e-4, seed=1, max_cost=1e5)
    assert any("a comparison in the equation of y" in warning for warning in found.warnings)
