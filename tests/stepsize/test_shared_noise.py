"""Two variables with a common factor in their noise, over a horizon far longer than their scale."""

import functools
import math

import numpy as np
import pytest

from hybrid_models import build
from mlmc_plugins import check

EPS, PATHS = 0.008, 40_000
EQUATIONS = {f"d{x}": f"-dt + 0.75 * dW_c + sqrt(1 - 0.75^2) * dW_{x}" for x in "xy"}


@functools.cache
def peaks(h=0.01, horizon=8):
    """By plain simulation, with Siegmund's correction for looking only at grid points."""
    random, state, highest = np.random.default_rng(1), np.zeros((2, PATHS)), np.zeros((2, PATHS))
    for _ in range(round(horizon / h)):
        z = random.standard_normal((3, PATHS))
        state += math.sqrt(h) * (0.75 * z[0] + math.sqrt(1 - 0.75**2) * z[1:]) - h
        np.maximum(highest, state, out=highest)
    return highest + 0.5826 * math.sqrt(h)


@pytest.mark.parametrize(
    ("text", "walls", "joined"),
    [
        ("F<=1000 (x > 0.35 | y > 0.35)", {}, np.any),
        ("final(p, 1000) > 0.35 & final(q, 1000) > 0.35", {"p": "x", "q": "y"}, np.all),
        pytest.param(
            "maximum(x, 1000) > 0.35 & maximum(y, 1000) > 0.35", {}, np.all, marks=pytest.mark.slow
        ),
        # Run backwards in time, a queue's length is such a peak.
        pytest.param(
            "final(x, 60) > 0.35 & final(y, 60) > 0.35",
            {"x": 0, "y": 0},
            np.all,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_joint_extremes(text, walls, joined):
    model = build(
        initial=dict.fromkeys(["x", "y", *walls], 0),
        equations=EQUATIONS,
        walls={x: {"low": low} for x, low in walls.items()},
    )
    result = check(model, f"P=? [ {text} ]", eps=EPS, seed=1, workers=1)
    truth, error = joined(peaks() > 0.35, axis=0).mean(), 0.5 / math.sqrt(PATHS)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(truth, abs=4 * math.hypot(EPS, error))
