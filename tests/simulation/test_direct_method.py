"""Jumps that share one hazard have the law of the master equation, and studies do without them."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

from hybrid_models import build
from mlmc_plugins import check, sweep

MOST = 12


def queue_with_flushes():
    """Arrivals come singly or in pairs, and a full queue is emptied at once."""
    return build(
        parameters={"k": 5},
        initial={"n": 0},
        transitions=[
            {"rate": "0.3 * n * (n - 1)", "reset": {"n": "n - 2"}},
            {"rate": "k", "reset": {"n": "n + 1"}},
            {"when": f"n >= {MOST}", "reset": {"n": 0}},
            {"rate": "n < 9 ? 4 : 0", "reset": {"n": "n + 2"}},
            {"rate": "0.5 * n", "reset": {"n": "n - 1"}},
        ],
    )


def test_the_count_follows_the_master_equation():
    generator = np.zeros((MOST, MOST))
    for n in range(MOST):
        for rate, jump in ((0.3 * n * (n - 1), -2), (5, 1), (4 * (n < 9), 2), (0.5 * n, -1)):
            generator[n, (n + jump) % MOST] += rate
            generator[n, n] -= rate
    law = expm(1.5 * generator)[0]
    for least in (2, 5, 9):
        text = f"P=? [ final(n, 1.5) >= {least} ]"
        result = check(queue_with_flushes(), text, eps=0.002, seed=1, workers=1)
        assert result.estimate == pytest.approx(law[least:].sum(), abs=4 * result.errors.sampling)


def test_a_sweep_keeps_paths_close_over_many_jumps():
    """The slow count does not depend on k, so with a hazard of its own it is the same on each path.

    With a shared hazard, the other jumps would move its firings, and the estimates would differ.
    """
    model = build(
        parameters={"k": 20},
        initial={"fast": 0, "slow": 0},
        transitions=[
            {"rate": "k", "reset": {"fast": "fast + 1"}},
            {"rate": 1, "reset": {"slow": "slow + 1"}},
        ],
    )
    text = "P=? [ final(slow, 1) >= 1 ]"
    options = {"eps": 0.01, "seed": 1, "workers": 1}
    first, second = sweep(model, text, vary={"k": [20, 30]}, **options).results
    assert first.estimate == pytest.approx(second.estimate, rel=1e-12)
    assert first.estimate == pytest.approx(1 - math.exp(-1), abs=4 * first.errors.sampling)
