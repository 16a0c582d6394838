"""The resampling of a weighted ensemble keeps the expected weight, and spreads over the tails."""

import numpy as np
import pytest

from mlmc_plugins.rare.ensemble import Ensemble
from mlmc_plugins.rare.frames import NO_FRAME

SIZE = 200
SMALLEST_FLOAT = 5e-324


def resampled(positions, weights, seed=1):
    """Return the branches that go on, and their new weights."""
    features = np.vstack([np.ones_like(positions), np.zeros_like(positions), positions])
    ensemble = Ensemble(NO_FRAME, SIZE, 1e-16, np.random.default_rng(seed))
    chosen, factors, keys = ensemble(features, weights)
    assert len(set(keys.view(np.uint64))) == len(chosen)
    return chosen, weights[chosen] * factors


def test_the_tails_get_more_branches_and_keep_their_weight():
    positions, weights = np.linspace(0, 1, SIZE), np.ones(SIZE)
    runs = [resampled(positions, weights, seed) for seed in range(200)]
    totals = np.array([new.sum() for _, new in runs])
    assert totals.mean() == pytest.approx(SIZE, abs=4 * totals.std() / np.sqrt(len(totals)))
    chosen, new = runs[0]
    assert np.count_nonzero(chosen == SIZE - 1) > 5
    assert new[chosen == SIZE - 1].sum() == pytest.approx(1)


@pytest.mark.parametrize("weight", [0.0, SMALLEST_FLOAT, np.inf])
def test_a_branch_whose_weight_has_left_the_range_of_floats_is_dropped(weight):
    """It lies furthest out, so it would have a bin to itself."""
    positions, weights = np.linspace(0, 1, SIZE), np.ones(SIZE)
    chosen, new = resampled(np.append(positions, 2.0), np.append(weights, weight))
    without_it, new_without_it = resampled(positions, weights)
    np.testing.assert_array_equal(chosen, without_it)
    np.testing.assert_array_equal(new, new_without_it)


def test_an_ensemble_with_no_weight_left_dies_out():
    chosen, _ = resampled(np.linspace(0, 1, SIZE), np.full(SIZE, SMALLEST_FLOAT))
    assert chosen.size == 0
