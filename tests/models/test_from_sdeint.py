"""Functions that were written for sdeint give the model that they describe."""

import functools
import math
import re
from math import cos

import numpy as np
import pytest
from models.model_helpers import value
from scipy import special

from hybrid_models import ModelError, batched, build, from_sdeint, sdeint_mode
from hybrid_models.expressions.expr import ZERO, name

A = np.array([[-0.5, 2.0], [-2.0, -1.0]])
BUFFER = np.zeros(2)


def unit(y, t):
    return np.eye(2)


def assigned(y, t):
    out = np.zeros(len(y))
    out[0] = math.sin(y[1]) + cos(t)
    out[1] -= float(y[0]) ** 2
    out *= 2
    return np.exp(out / 9)


def branching(y, t):
    u, v = y
    if u > 0 and not v > 1:
        return np.array([u, 1], dtype=float)
    return assigned(y, t) if t < 1 else [min(u, v, 0), abs(v)]


def overwriting(y, t):
    y[0] = 2 * y[1]
    return y


def buffered(y, t):
    BUFFER[:] = y[::-1]
    return BUFFER


def looping(y, t):
    while abs(y[0]) > 1:
        y = y / 2
    return y


class Spring:
    stiffness = 3.0

    def __call__(self, y, t):
        return np.array([y[1], -self.stiffness * math.tanh(y[0])])


COMPILED = {
    "dot": lambda y, t: A.dot(y) + np.dot(y, A) + A @ y,
    "assigned": assigned,
    "branching": branching,
    "overwriting": overwriting,
    "where": lambda y, t: np.where(
        (y > 0) & ~(y > 1), np.sqrt(np.maximum(y, 0)), np.clip(y, -1, 2)
    ),
    "reductions": lambda y, t: y / np.linalg.norm(y) + y.sum() + np.mean(y) * y.max(),
    "truth values": lambda y, t: np.array([(y[0] > 0) * (y[1] > 0), np.sum(y > 0)]) * 1.0,
    "stacking": lambda y, t: np.concatenate([y[1:], [t]]) + np.roll(y, 1) + np.outer(y, y)[0],
    "ufuncs": lambda y, t: np.sign(y) + y % 2 + y // 2 + np.sinh(y) + np.log1p(y * y) + np.ceil(y),
    "other ufuncs": lambda y, t: np.arctan2(y, t) + special.erf(y),
    "constant algebra": lambda y, t: np.linalg.cholesky(np.array([[1, 0.5], [0.5, 1]])) @ y,
    "conversions": lambda y, t: np.asarray(y, dtype=np.float64).astype(float) + np.ones_like(y),
    "object": Spring(),
    "method": Spring().__call__,
    "partial": functools.partial(lambda y, t, k: [math.log(1 + y[0] ** 2, k), 0], k=3),
}
CALLED = {
    "buffered": buffered,
    "looping": looping,
    "sum of truth values": lambda y, t: y * ((y[0] > 0) + (y[1] > 0)),
    "solve": lambda y, t: np.linalg.solve(A + np.diag(y**2), y),
    "index": lambda y, t: A[int(y[0] > 0)] * y.sum() + np.interp(y, [0, 1], [0, 1]),
}


def assert_drift_is(model, f):
    # As many paths as variables, so that mistaking one axis for the other would go unnoticed.
    for y in np.random.default_rng(1).normal(0, 2, (5, 2, 2)):
        t = np.array([0.5, 1.5])
        drift = [model.modes["main"].drift.get(v, ZERO) for v in model.variables]
        found = [np.broadcast_to(value(model, e, "main", y0=y[0], y1=y[1], t=t), 2) for e in drift]
        expected = [np.array(f(y[:, path].copy(), t[path])) for path in range(2)]
        np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("style", COMPILED)
def test_each_style_of_function_is_compiled(style):
    model = from_sdeint(COMPILED[style], unit, [1, 2])
    assert model.warnings == ()
    assert_drift_is(model, COMPILED[style])


@pytest.mark.parametrize("style", CALLED)
def test_called_for_each_path(style):
    model = from_sdeint(CALLED[style], unit, [1, 2])
    assert "one path at a time" in model.warnings[0]
    assert_drift_is(model, CALLED[style])


def test_a_batched_function_gives_the_same_model():
    def f(y, t):
        return [np.round(y[0], 15).clip(0, 1) + y.sum(axis=0), 1.0]

    def G(y, t):
        return [[2 * np.round(y[1], 15).clip(0, 1), 0, t], [0, 1, 0]]

    model = from_sdeint(batched(f), batched(G), [1, 2])
    assert_drift_is(model, f)
    assert model.noises == ("dW1", "dW2", "dW3")
    assert all("a batch of paths at a time" in warning for warning in model.warnings)


@pytest.mark.parametrize(
    ("G", "y0"),
    [
        (lambda y, t: 2 * math.cos(y), 1),
        (lambda y, t: np.array([[2 * np.cos(y)]]), 1.0),
        (lambda y, t: np.array([[2 * np.cos(y[0])]]), np.array([1.0])),
        ([lambda y, t: 2 * np.cos(y)], [1]),
    ],
)
def test_one_variable(G, y0):
    model = from_sdeint(lambda y, t: -y, G, y0)
    assert (model.variables, model.noises, model.warnings) == (("y0",), ("dW",), ())
    assert model.modes["main"].drift == {"y0": -name("y0")}
    assert value(model, model.modes["main"].diffusion["y0", "dW"], y0=0.0) == 2


def test_a_matrix_and_its_columns_are_the_same():
    def G(y, t):
        return np.array([[y[0], 0, 1], [t, y[1], 0]])

    columns = [lambda y, t, k=k: G(y, t)[:, k] for k in range(3)]
    a, b = (from_sdeint(lambda y, t: y, g, [0, 0], variables=["u", "v"]) for g in (G, columns))
    assert a.modes["main"].diffusion == b.modes["main"].diffusion
    assert list(a.modes["main"].diffusion) == [
        ("u", "dW1"),
        ("u", "dW3"),
        ("v", "dW1"),
        ("v", "dW2"),
    ]


@pytest.mark.parametrize("same", [lambda v: v, lambda v: np.round(v, 15)])
def test_stratonovich_gains_the_ito_correction(same):
    def G(y, t):
        return np.array([[same(y[1]), y[0]], [y[0] ** 2, 0]])

    model = from_sdeint(lambda y, t: np.ones(2), G, [1, 1], calculus="stratonovich")
    drift = [value(model, e, "main", y0=2.0, y1=3.0) for e in model.modes["main"].drift.values()]
    assert drift == pytest.approx([1 + (4 + 2) / 2, 1 + 2 * 2 * 3 / 2], rel=1e-6)


def test_one_mode_of_a_hybrid_model():
    mode = sdeint_mode(lambda y, t: -y, lambda y, t: 0.5, variables="x", noises=["dW_a"])
    model = build(
        initial={"mode": "a", "count": 0, "x": 1},
        modes={"a": mode, "b": {"dx": "dW_a"}},
        transitions=[{"rate": 1, "to": "b"}],
    )
    assert (model.noises, model.modes["a"].drift) == (("dW_a",), {"x": -name("x")})


@pytest.mark.parametrize("f", [lambda y, t: -math.fabs(y), lambda y, t: np.array([-abs(y[0])])])
def test_a_lone_variable_is_passed_in_the_form_that_f_takes(f):
    model = build(initial={"x": 1}, modes={"a": sdeint_mode(f, [])})
    assert (model.modes["a"].drift, model.warnings) == ({"x": -abs(name("x"))}, ())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda y, t: y[:1]}, "that many rows"),
        ({"f": lambda y, t: 1j * y}, "real numbers"),
        ({"f": lambda t, y: y[0]}, "the function raised IndexError"),
        ({"f": A}, "f must be a function"),
        ({"G": A}, "G must be a function"),
        ({"G": lambda y, t: y}, "np.diag"),
        ({"y0": [1j, 0]}, "y0 must be a real number"),
        ({"y0": [math.nan, 0]}, "must be finite"),
        ({"variables": ["u"]}, "y0 has 2 components"),
        ({"variables": ["u", "u"]}, "once"),
        ({"calculus": "strat"}, "stratonovich"),
    ],
)
def test_faulty_arguments_are_explained(changes, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        from_sdeint(**{"f": lambda y, t: y, "G": unit, "y0": [1, 2]} | changes)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"variables": ["x", "z"]}, "'z' is not a variable"), ({"noises": ["dW"]}, "2 columns")],
)
def test_a_faulty_mode_is_explained(options, message):
    with pytest.raises(ModelError, match=message):
        build(initial={"x": 0, "y": 0}, modes={"a": sdeint_mode(lambda y, t: y, unit, **options)})
