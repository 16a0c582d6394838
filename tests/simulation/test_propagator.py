"""The matrices of an exact linear step agree with independent solutions, however hard A is."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import name
from mlmc_plugins.simulation.linear_part import _scalar_propagator
from mlmc_plugins.simulation.linear_systems import LinearStep, LinearSystem
from mlmc_plugins.simulation.propagator import BeyondPrecision, propagator


def solved(Z, G):
    """Return e^Z, φ₁, φ₂ and the covariance of the noise's effect, for a step of length 1."""
    Z, G = np.array(Z, float), np.array(G, float)
    exponential, phi1, phi2, residual = (m[0] for m in propagator(Z[None], G[None]))
    factor = np.hstack([phi1 @ G, residual])
    return exponential, phi1, phi2, factor @ factor.T


@pytest.mark.parametrize(
    "Z",
    [
        np.zeros((3, 3)),
        [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[-2, 5, 0], [0, -2, 5], [0, 0, -2]],
        [[0, 40, 0], [-40, -1, 0], [1, 0, 3]],
        np.random.default_rng(0).normal(size=(3, 3)) * 2,
    ],
    ids=["zero", "nilpotent", "defective", "ringing and unstable", "dense"],
)
def test_it_agrees_with_van_loans_exponentials(Z):
    Z, G = np.array(Z, float), np.array([[0, 0], [1, 0], [0.5, 2]])
    identity, zero = np.eye(3), np.zeros((3, 3))
    phis = expm(np.block([[Z, identity, zero], [zero, zero, identity], [zero, zero, zero]]))
    noise = expm(np.block([[-Z, G @ G.T], [zero, Z.T]]))
    expected = *np.hsplit(phis[:3], 3), noise[3:, 3:].T @ noise[:3, 3:]
    for found, truth in zip(solved(Z, G), expected, strict=True):
        assert found == pytest.approx(truth, rel=1e-10, abs=1e-11)


def test_the_units_of_the_variables_do_not_matter():
    Z, G = np.array([[0, 6, 0], [-6, -1, 1], [0, 0, -3]]), np.array([[0], [0], [1]])
    units = np.array([1e-20, 1, 1e15])[:, None]
    plain, scaled = solved(Z, G), solved(units * Z / units.T, units * G)
    assert scaled[0] / units * units.T == pytest.approx(plain[0], rel=1e-12, abs=0)
    assert scaled[3] / units / units.T == pytest.approx(plain[3], rel=1e-12, abs=0)


def test_a_slow_decay_survives_beside_a_fast_one():
    exponential, _, _, covariance = solved([[-1e15, 1e15], [0, -1]], [[0], [1]])
    assert exponential[:, 1] == pytest.approx(math.exp(-1), rel=1e-13)
    assert covariance == pytest.approx(-math.expm1(-2) / 2, rel=1e-12)


def test_tiny_entries_keep_their_digits():
    assert solved([[-100, 0], [1, 0]], [[0], [0]])[0][0, 0] / math.exp(-100) == pytest.approx(1)
    chain = solved(1e-3 * np.eye(20, k=-1), np.zeros((20, 0)))[0]
    assert chain[-1, 0] / (1e-57 / math.factorial(19)) == pytest.approx(1, rel=1e-12)


def test_a_conserved_sum_gets_no_noise():
    residual = propagator(np.array([[[-7.0, 3], [7, -3]]]), np.array([[[1.0], [-1]]])).residual[0]
    assert abs(residual.sum(axis=0)).max() < 1e-14 < residual[0, 0]


@pytest.mark.parametrize("Z", [[[-1e14 - 1, 1e14], [1e14, -1e14]], [[1000, 0], [1, 0]]])
def test_a_step_that_floating_point_cannot_take_is_refused(Z):
    with np.errstate(all="ignore"), pytest.raises(BeyondPrecision):
        solved(Z, [[1], [0]])


def test_the_closed_form_of_one_variable_agrees_with_the_matrices():
    z = np.array([0, *np.geomspace(1e-9, 50, 80), *-np.geomspace(1e-9, 1e12, 160)])
    _, *closed = evaluate(_scalar_propagator(name("z")), {name("z"): z})
    for found, truth in zip(
        closed, propagator(z[:, None, None], np.ones((len(z), 1, 1))), strict=True
    ):
        assert found == pytest.approx(truth.ravel(), rel=1e-11, abs=0)


@pytest.mark.parametrize("kinds", [1, 3, 100])
def test_each_path_of_a_batch_gets_its_own_length_and_coefficients(kinds):
    rotation = LinearSystem(2, 0, 2, matrix=((0, 1, 0), (1, 0, 1)), diffusion=())
    h, speed = np.random.default_rng(0).random((2, kinds))[:, np.arange(100) % kinds]
    x = np.arange(100.0)
    ends = LinearStep(rotation, 0)(np.array([h, speed, -speed, x, 0 * x]))
    assert ends == pytest.approx(x * np.array([np.cos(speed * h), -np.sin(speed * h)]))
