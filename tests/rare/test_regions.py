"""The decision tree that divides a rare event's features into regions."""

import numpy as np

from mlmc_plugins.rare.lookup import regions_of
from mlmc_plugins.rare.partition import Cut, partition

POINTS = np.random.default_rng(1).random((2, 20_000))


def test_no_region_straddles_a_given_cut_and_each_side_still_follows_the_target():
    cuts, target = [Cut(0, 0.123), Cut(1, 0.789)], 20 * POINTS.sum(axis=0)
    regions = partition(POINTS, [0, 1], cuts, target)
    found = regions_of(regions, POINTS)
    assert set(found) == set(range(regions.count))
    for feature, threshold in cuts:
        is_above = POINTS[feature] > threshold
        assert not set(found[is_above]) & set(found[~is_above])
    means = np.bincount(found, target) / np.bincount(found)
    assert np.var(target - means[found]) < 0.05 * np.var(target)


def test_a_cut_with_no_points_beyond_it_is_passed_over():
    plain, cut = (partition(POINTS, [0, 1], cuts, 20 * POINTS[0]) for cuts in ([], [Cut(1, 2.0)]))
    np.testing.assert_array_equal(cut.nodes, plain.nodes)
