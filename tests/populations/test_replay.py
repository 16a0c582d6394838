"""The log of the units' transitions is replayed in the order in which the whole model fires."""

import numpy as np

from mlmc_plugins.populations.replay import sums_of


def test_times_that_share_their_leading_bits_are_told_apart_unless_they_tie():
    """Beside the time 1e30, the other times all have the same leading bits."""
    log = np.array(
        [  # The path, the time, its error, the rank and the change.
            [2, 1e30, 0, 0, 7],
            [0, 2, 1e-15, 0, 1000],
            [0, 1, 1e-15, 5, 100],
            [0, 1 + 1e-15, 1e-15, 4, 10],
            [0, 0.5, 1e-15, 9, 1],
        ]
    )
    times, (sums,), _ = sums_of(log, starts=np.array([[0.0, 3, 4]]))
    assert sums.T.tolist() == [[0, 1, 11, 111, 1111], [3] * 5, [4, 11, 11, 11, 11]]
    assert times[:, 0].tolist() == [0, 0.5, 1 + 1e-15, 1 + 1e-15, 2]
    assert times[:, 1].tolist() == [0, *[np.inf] * 4]


def test_an_empty_log_leaves_the_sums_at_their_starts():
    times, sums, _ = sums_of(np.empty((0, 5)), starts=np.array([[0.5, 2]]))
    assert times.tolist() == [[0, 0]]
    assert sums.tolist() == [[[0.5, 2]]]
