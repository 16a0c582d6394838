"""These are a few random models. tests/benchmarks/random_models.py runs many more."""

import numpy as np
import pytest
from generated import linear, studies, trial
from quick import some_quick

ONE_EACH = len(trial.FAMILIES)
QUICK = [seed for seed in range(0, ONE_EACH, 2) if trial.family_of(seed) is not studies.resonance]
SEEDS = some_quick(range(4 * ONE_EACH), QUICK)


@pytest.mark.parametrize("seed", SEEDS)
def test_it_converges_to_the_exact_answer(seed):
    question = trial.question_of(seed)
    found = trial.estimate(question, seed)
    if found.result.status == "budget" and question.may_stay_open:
        assert found.is_covered
        return
    assert found.result.status == ("decided" if found.truth is None else "converged")
    assert found.error <= 4


@pytest.mark.parametrize("seed", some_quick(range(8), [0]))
def test_the_first_pairs_to_cross_do_not_verify_the_bias(seed):
    """One path in 20 oscillates. Three levels damp all of those too much, and the fourth most."""
    found = trial.estimate(linear.ringing(np.random.default_rng(600303)), seed)
    assert found.result.status == "converged"
    assert found.error < 4


def test_a_first_level_far_from_the_threshold_does_not_justify_smoothing():
    """One step misses by more than δ. The true spread is far below δ, which smooths all to ½."""
    found = trial.estimate(linear.gaussian(np.random.default_rng(1000558)), 1)
    assert found.result.status == "converged"
    assert found.error < 4
