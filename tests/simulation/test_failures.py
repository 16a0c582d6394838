"""A path that cannot go on names the cause, and the advice that it gives works."""

import math
from pathlib import Path

import pytest
from known import assert_right, single_mode

from hybrid_models import build, load
from mlmc_plugins import check
from mlmc_plugins.errors import SimulationError

HARD = Path(__file__).parents[1] / "hard"


def error_of(model, text):
    with pytest.raises(SimulationError) as raised:
        check(model, text, seed=1, workers=1, max_cost=1e8)
    return str(raised.value)


def test_a_rate_that_is_zero_over_zero():
    message = error_of(load(HARD / "clamp.toml"), "E=? [ final(open, 5) ]")
    assert "0/0, where v = -55" in message
    assert "max(" not in message


def test_the_advice_for_zero_over_zero_works(tmp_path):
    text = (HARD / "clamp.toml").read_text()
    mended = text.replace('alpha = "', 'alpha = "abs(v + 55) < 1e-9 ? 0.1 : ')
    (tmp_path / "mended.toml").write_text(mended)
    total_rate = 0.1 + 0.125 * math.exp(-1 / 8)
    truth = (1 - math.exp(-5 * total_rate)) / total_rate
    assert_right(load(tmp_path / "mended.toml"), "E=? [ final(open, 5) ]", truth, 0.02)


@pytest.mark.parametrize(
    ("x", "formula", "cause", "advice", "mended", "value"),
    [
        (0, "sin(x) / x", "0/0", "? limit :", "abs(x) < 1e-9 ? 1 : sin(x) / x", 1),
        (0, "x * log(x)", "0*inf", "x > 0 ? x * log(x) : 0", "x > 0 ? x * log(x) : 0", 0),
        (800, "exp(x) / exp(x + 1)", "inf/inf", "exp(a - b)", "exp(x - (x + 1))", math.exp(-1)),
        (0, "1 / x - 1 / sin(x)", "inf-inf", "limit", "x == 0 ? 0 : 1 / x - 1 / sin(x)", 0),
        (-1, "sqrt(x)", "square root of a negative", "sqrt(max(x, 0))", "sqrt(max(x, 0))", 0),
        (-1, "x^1.5", "power of a negative", "max(x, 0)^p", "max(x, 0)^1.5", 0),
        (-1, "log(x)", "log of a negative", "max(x, 1e-9)", "log(max(x, 1e-9))", math.log(1e-9)),
    ],
)
def test_each_cause_has_its_own_advice(x, formula, cause, advice, mended, value):
    def with_reset(expression):
        return single_mode({"x": x, "y": 9}, {"when": "t >= 1 & y > 8", "reset": {"y": expression}})

    message = error_of(with_reset(formula), "E=? [ final(y, 2) ]")
    assert cause in message
    assert advice in message
    assert_right(with_reset(mended), "E=? [ final(y, 2) ]", value, 1e-6)


@pytest.mark.parametrize(
    ("equation", "guard", "text"),
    [
        ("x / x * dt", "y > 9", "E=? [ final(y, 1) ]"),
        ("dt", "y > x / x", "E=? [ final(y, 1) ]"),
        ("dt", "y > 9", "P=? [ F<=1 y > x / x ]"),
        ("dt", "y > 9", "E=? [ integral(x / x, 1) ]"),
    ],
)
def test_the_cause_is_named_wherever_the_expression_is(equation, guard, text):
    model = single_mode({"x": 0, "y": 0}, {"when": guard, "reset": {"y": 0}}, dy=equation)
    assert "0/0, where x = 0" in error_of(model, text)


def test_a_count_that_goes_negative_and_runs_away():
    message = error_of(load(HARD / "last_molecule.toml"), "E=? [ final(X, 3) ]")
    assert message.startswith("X runs away")
    assert "n * (n - 1)" in message


def step(rate, variable, change):
    return {"rate": rate, "reset": {variable: f"{variable} + {change}"}}


@pytest.mark.parametrize("rate", ["20 * X", "X * (X - 1)"])
def test_the_count_that_runs_away_is_told_from_the_others(rate):
    model = single_mode({"Y": 0, "X": 2}, step(1, "Y", 1), step("Y", "Y", -1), step(rate, "X", 1))
    assert error_of(model, "E=? [ final(X + Y, 3) ]").startswith("X runs away")


@pytest.mark.parametrize(
    "transitions",
    [
        [step("20 * X * (1 - X / 1e8)", "X", 1)],
        [step("20 * X", "X", 1), {"when": "X >= 1e8", "reset": {"X": 0}}],
        [step(1e8, "X", 1)],
    ],
)
def test_growth_that_is_limited_or_steady_is_not_refused(transitions):
    model = build(initial={"X": 1}, transitions=transitions)
    result = check(model, "E=? [ final(X, 3) ]", seed=1, workers=1, max_cost=1e7)
    assert result.status == "budget"
