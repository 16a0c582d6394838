"""Compiled expressions give the same values as NumPy and Python do."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_models import build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import apply, const, name, select, total
from hybrid_models.expressions.operations import NUMPY
from mlmc_plugins.compiler.kernel import Kernel

X, Y, T, P = map(name, "xytp")
UNARY = ["neg", "abs", "floor", "not", "isnan"]
BINARY = ["add", "sub", "mul", "div", "min", "max", "lt", "le", "eq", "ne", "and", "or"]
expressions = st.recursive(
    st.sampled_from([X, Y, T, P, const(0), const(1), const(2.5)]),
    lambda inner: (
        st.builds(apply, st.sampled_from(UNARY), inner)
        | st.builds(apply, st.sampled_from(BINARY), inner, inner)
        | st.builds(select, inner, inner, inner)
    ),
    max_leaves=12,
)


def compiled_and_expected(outputs, n=37):
    """Evaluate expressions on random states, one of them NaN, by a kernel and by NumPy."""
    state, t = np.random.default_rng(0).normal(size=(2, n)), np.full(n, 0.7)
    state[0, 1] = np.nan
    with np.errstate(all="ignore"):
        expected = evaluate(outputs, {X: state[0], Y: state[1], T: t, P: 3.0})
    expected = np.array([np.broadcast_to(e, n) for e in expected])
    return Kernel(outputs, [[X, Y], [T]], {"p": 3.0})(state, t), expected


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(expressions, min_size=1, max_size=3))
def test_arithmetic_and_logic_are_exactly_numpys(outputs):
    np.testing.assert_array_equal(*compiled_and_expected(outputs))


EDGES = [0, np.inf, -np.inf, np.nan, 1e-320, 1, -1, 709.7, 710, -700, np.pi, np.pi / 2, 1e9]


@pytest.mark.parametrize("op", ["sqrt", "exp", "log", "sin", "cos", "tan", "tanh"])
def test_functions_agree_to_rounding(op):
    random = np.random.default_rng(0)
    x = np.concatenate([random.normal(size=10_000) * 10 ** random.uniform(-6, 2, 10_000), EDGES])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            Kernel([apply(op, X)], [[X]], {})(x)[0], NUMPY[op](x), rtol=1e-15
        )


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


@pytest.mark.parametrize("text", FUNCTIONS)
def test_a_function_of_the_language_agrees_with_python(text):
    model = build(initial={"x": 0}, equations={}, definitions={"f": text})
    formula = model.vocabulary.definitions["f"]
    x = np.concatenate([np.random.default_rng(1).uniform(-1, 1, 500), [-1, 0, 1, 1e-9]])
    expected = pytest.approx([FUNCTIONS[text](each) for each in x], rel=1e-13, abs=1e-15)
    assert Kernel([formula], [[X]], {})(x)[0] == expected
    assert evaluate([formula], {X: x})[0] == expected


def test_powers_agree_to_rounding_and_small_whole_ones_exactly():
    x, y = (
        a.ravel()
        for a in np.meshgrid(
            [*EDGES[:7], 0.3, -0.3, 3, -3, 17.5], [0, 1, 2, -3, 0.5, -1.7, 65, 100]
        )
    )
    x, y = x[(x != -np.inf) | (y % 1 == 0)], y[(x != -np.inf) | (y % 1 == 0)]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Kernel([X**Y], [[X], [Y]], {})(x, y)[0], x**y, rtol=1e-13)
    whole = Kernel([X**P, X**2, X**-1, X**1.5], [[X]], {"p": 5})(np.array([3.0, 4.0]))
    assert whole[:, 1].tolist() == [1024, 16, 0.25, 8]
    assert whole[0, 0] == 243


def test_more_functions_than_are_written_in_line():
    np.testing.assert_allclose(
        *compiled_and_expected([apply("sin", X * k) for k in range(150)]), rtol=1e-15
    )


def test_a_kernel_of_many_sections():
    terms = [(X * k + Y) * select(k / 300 > Y, T, P) for k in range(300)]
    outputs = [total(terms), total(terms[::-1]), *terms[::7], X, P, terms[0]]
    np.testing.assert_array_equal(*compiled_and_expected([*outputs, terms[3] > total(terms[::2])]))


def test_a_block_of_another_size_is_refused():
    with pytest.raises(ValueError, match="expected"):
        Kernel([X + Y], [[X, Y]], {})(np.zeros((3, 2)))
