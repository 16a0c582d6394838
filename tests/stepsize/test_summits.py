"""Functions of a Brownian motion that stop rising at x = 0.5, where their tangents go on."""

import math

import pytest
from known import assert_right, reaches
from scipy.integrate import quad

from hybrid_models import build
from mlmc_plugins import check

TENT, CAP = "1 - 2 * abs(x - 0.5)", "x - max(x - 0.5, 0)"
TABLES = {"peaks": {"x": [0, 0.5, 1, 1.5], "y": [0, 1, 0, 2], "outside": "hold"}}


def brownian(*transitions):
    return build(
        initial={"x": 0, "hit": 0}, equations={"dx": "dW"}, transitions=transitions, tables=TABLES
    )


@pytest.mark.parametrize(
    ("condition", "level"),
    [
        (f"{TENT} > 1.01", None),
        (f"{TENT} > 1", None),
        (f"{CAP} > 0.501", None),
        (f"{CAP} > 0.5", None),
        ("peaks(x) > 1.01", 1.2525),
        (f"{TENT} >= 1", 0.5),
        (f"{TENT} > 0.99999", 0.499995),
        ("x - 0.9 * max(x - 0.5, 0) > 0.5", 0.5),
        ("(x - 0.5)^3 >= 0", 0.5),
    ],
)
def test_a_threshold_is_reached_only_where_the_function_gets_to_it(condition, level):
    assert_right(brownian(), f"P=? [ F<=1 {condition} ]", reaches(level, 1) if level else 0, 0.01)


def test_a_guard_above_a_summit_never_fires():
    model = brownian({"when": f"hit == 0 & {TENT} > 1.01", "reset": {"hit": 1}})
    assert check(model, "P>=0.9 [ G<=1 hit == 0 ]", seed=1, workers=1).verdict == "holds"


@pytest.mark.parametrize(
    "peaking",
    [
        CAP,
        "abs(x + 0.5) - abs(x - 0.5) + min(x + 0.5, 0)",
        "x - x^2",
        "0.7 * (x + 1023) - 0.7 * max(x - 0.5, 0) - 0.7 * 1023",
        pytest.param("x - 2 * max(x - 0.5, 0)", marks=pytest.mark.slow),
    ],
)
def test_the_first_visit_to_a_summit_keeps_the_record(peaking):
    """That is the first passage. A path without one has the joint law of a maximum and its time."""

    def density(t):
        passage = 0.5 * math.exp(-0.125 / t) / math.sqrt(2 * math.pi * t**3)
        return passage + (1 - math.exp(-0.125 / t)) / (math.pi * math.sqrt(t * (1 - t)))

    truth = quad(lambda t: t * density(t), 0, 1)[0]
    assert_right(brownian(), f"E=? [ at_maximum(t, 1, {peaking}) ]", truth, 0.003)
