"""The text of an expression gives the right value, or a clear error."""

import math
import re

import pytest
from models.model_helpers import parse_condition, small, value

from hybrid_models import ModelError
from hybrid_models.expressions.expr import ONE, name, node, walk


def read(text):
    model = small(transition={"rate": 1, "reset": {"x": text}})
    return model, model.transitions[0].reset["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x - y / 4", 3.75),
        ("y - x - 1", 2),
        ("12 / x / k", 2),
        ("-x^2", -4),
        ("x**-1", 0.5),
        ("x^k^2", 512),
        ("+x - -y", 7),
        (".5 + 5. + 1e-1 + 2E+1", 25.6),
        ("pi + π + t", 2 * math.pi),
        ("1 < x < 3", 1),
        ("1 < x < 2", 0),
        ("x = 2 & y == 5 && k != 4", 1),
        ("x > 2 | y >= 5", 1),
        ("x > 2 || y > 5", 0),
        ("true or false and false", 1),
        ("not x > 3 and !y < 1", 1),
        ("3 * (x > 1) + (y > 1)", 4),
        ("x > 3 ? 1 : y > 3 ? 2 : 3", 2),
        ("x>3?k:max(x,y)", 5),
        ("min(y, k, 4) + abs(-x) + floor(2.5) + sqrt(4)", 9),
        ("log(exp(x)) + sin(0) + cos(0) + tan(0) + tanh(0)", 3),
        ("max(0,5)", 5),
        ("(mode == a) + 2 * (mode != 'a') + 4 * (\"a\" = mode)", 5),
        ("−x × y · 2 ÷ 4 – 1", -6),
        ("x ≤ 2 ∧ y ≥ 5 ∧ ¬(x ≠ 2) ∨ false", 1),
        ("x² + 5×10⁻¹", 4.5),
        ("x\u00a0+\u200b\n\ty", 7),
    ],
)
def test_an_expression_has_its_value(text, expected):
    model, expression = read(text)
    assert value(model, expression, "a", x=2.0, y=5.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("2x", "For a product, write '2 * x'"),
        ("2(x + 1)", "operator is missing"),
        ("k(x + 1)", "write 'k * (...)'"),
        ("1 000", "without spaces"),
        ("x > 1 AND y > 1", "lower case"),
        ("x + 0,25", "'0,25' has a comma"),
        ("max(x, 0,5)", "'0,5' has a comma"),
        ("sin(0,5)", "'0,5' has a comma"),
        ("normal(0,5, 1)", "'0,5' has a comma"),
        ("(x + 1", "never closed"),
        ("x + 1)", "closes nothing"),
        ("x +", "ends too early"),
        ("x > 1 ? 2", "without its ':'"),
        ("x * / 2", "unexpected '/' after '*'"),
        ("x => 1", "Write >="),
        ("5%", "fraction"),
        ("|x|", "abs("),
        ("[x + 1] * 2", "round brackets"),
        ("1 if x > 0 else 2", "condition ? a : b"),
        ("X + 1", "unknown name 'X'. Did you mean 'x'?"),
        ("e^x", "exp(1)"),
        ("ln(x)", "is 'log'"),
        ("np.exp(x)", "Did you mean 'exp'?"),
        ("sqrt(x, y)", "one argument"),
        ("max(x)", "maximum(expression, horizon)"),
        ("final(x, 1)", "A functional cannot be used in a reset"),
        ("mode == c", "unknown mode 'c'"),
        ("mode + 1", "can only be tested"),
        ("b", "mode == b"),
        ("'x'", "only for modes"),
        ("x & y > 1", "'x' in 'x & y > 1' is a number, not a condition"),
        ("x + dW", "'dW' in 'x + dW' cannot appear in a reset"),
        ("9^9^9^9", "must be finite"),
        ("1e999", "must be finite"),
        ("x / 0", "divides by zero"),
        ("normal(0)", "normal(mean, sd)"),
        ("normal(x, -k)", "sd >= 0"),
        ("uniform(k, 1)", "low <= high"),
        ("exponential(0)", "rate > 0"),
        ("bernoulli(k)", "0 <= p <= 1"),
        ("__import__('os')", "only for modes"),
        ("x.real", "only a component has modes"),
    ],
)
def test_a_faulty_expression_is_explained(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        read(text)


@pytest.mark.parametrize(
    ("text", "drift", "diffusion"),
    [
        ("k * dt + x * dW", 3, {"dW": 2}),
        ("dt * k + 2 * dW * x / 4", 3, {"dW": 1}),
        ("x * (dt - dW1 + k * dW_wind)", 2, {"dW1": -2, "dW_wind": 6}),
        ("-(dt + dW) / x + dW + 0", -0.5, {"dW": 0.5}),
        ("x > 1 ? k * dt : dW", 3, {"dW": 0}),
        ("(x > 1) * dt + 0 * dW", 1, {}),
    ],
)
def test_equations_are_split_by_linearity(text, drift, diffusion):
    model = small(text)
    mode = model.modes["a"]
    assert value(model, mode.drift["x"], x=2.0) == drift
    assert {w: value(model, e, x=2.0) for (_, w), e in mode.diffusion.items()} == diffusion
    assert model.noises == tuple(diffusion)


@pytest.mark.parametrize("zero", [0, "0", "0 * dt"])
def test_an_equation_may_be_zero(zero):
    assert small(zero).modes["a"].drift == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k * x + dW", "'k * x' in 'k * x + dW' has neither dt nor dW"),
        (1, "has neither dt nor dW"),
        ("dt + dW^2", "'dW^2' in 'dt + dW^2' is not linear"),
        ("dt * dW", "not linear"),
        ("x / dt", "not linear"),
        ("sqrt(dt)", "'sqrt(dt)' is not linear"),
        ("k dt", "write 'k * dt'"),
        ("dw", "Did you mean 'dW'?"),
        ("dB", "Wiener processes are"),
        ("dW(t)", "needs no brackets"),
        ("x * dy", "Only dt and the dWs"),
        ("normal(0, 1) * dt", "only start values, resets and `after`"),
    ],
)
def test_a_faulty_equation_is_explained(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        small(text)


def test_parameters_stay_names():
    assert small("k * dt").modes["a"].drift["x"] is name("k")


def test_conditions_have_the_documented_graph():
    model, x = small(), name("x")
    assert parse_condition(model, "0 < x <= 2") is (x > 0) & (x <= 2)
    assert parse_condition(model, "mode == a") is node("mode", value="a")
    assert parse_condition(model, "mode == a ? x < 1 : x < 2").op == "or"
    assert model.transitions[0].targets == {"b": ONE}


def test_each_draw_is_its_own_and_numbered_alike_on_every_load():
    for _ in range(2):
        _, expression = read("normal(0, 1) - normal(0, 1)")
        draws = [n.value for n in walk([expression]) if n.op == "draw"]
        assert draws == [("normal", 0), ("normal", 1)]
