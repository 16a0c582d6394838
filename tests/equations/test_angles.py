"""A wrapped angle gives the same answer however it is written."""

from pathlib import Path

import numpy as np
import pytest
from known import assert_right, reaches, single_mode

from hybrid_models import load
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import apply, name, walk
from hybrid_models.expressions.functions import acos, asin, atan2
from mlmc_plugins.equations.angles import with_plain_angles

HARD = Path(__file__).parents[1] / "hard"
COMES_ROUND = reaches(2 * np.pi - 1.001, 1.7, drift=3, sigma=0.3)
"""The chance that the rotor, which starts at 1, comes round to within 0.001 of a whole turn."""


def test_the_plain_forms_have_the_same_values():
    u, points = name("u"), np.linspace(-10, 10, 201)
    sine, cosine = apply("sin", u), apply("cos", u)
    written = [atan2(sine, cosine), acos(cosine), asin(sine), apply("atan", apply("tan", u))]
    plain = with_plain_angles(written)
    assert all(n.op != "atan" for n in walk(plain))
    np.testing.assert_allclose(*(evaluate(e, {u: points}) for e in (plain, written)), atol=1e-9)


def test_a_narrow_band_of_an_angle_from_atan2():
    text = "P=? [ F<=1.7 abs(angle) <= 0.001 ]"
    assert_right(load(HARD / "rotor.toml"), text, COMES_ROUND, 0.005)


@pytest.mark.parametrize(
    ("angle", "transitions"),
    [
        ("mod(phi + pi, 2 * pi) - pi", []),
        ("phi", [{"when": "phi >= pi", "reset": {"phi": "phi - 2 * pi"}}]),
    ],
)
def test_a_narrow_band_of_an_angle_from_mod_or_a_reset(angle, transitions):
    model = single_mode({"phi": 1}, *transitions, dphi="3 * dt + 0.3 * dW")
    assert_right(model, f"P=? [ F<=1.7 abs({angle}) <= 0.001 ]", COMES_ROUND, 0.005)
