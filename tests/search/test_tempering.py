"""Tempering leads widely spread draws back to their law given the payoff."""

import numpy as np
import pytest
from scipy import stats

from mlmc_plugins.search.subset import Population
from mlmc_plugins.search.tempering import Tempering


def tempered(payoff, seed):
    def run(normals, keys):
        return Population(normals, keys, np.empty((0, len(keys))), payoff(normals)[None])

    return Tempering(run, 4, np.arange(3), np.random.default_rng(seed)).search(500)


def test_the_paths_and_the_estimate_are_those_of_the_cause_that_matters():
    """The small value is the likelier of the two, and adds a ten-thousandth as much."""

    def payoff(z):
        return 1e9 * (z[0] > 3) * (z[1] < -3) * (z[2] > 3) + 1e3 * (z[1] > 5)

    found = [tempered(payoff, seed) for seed in range(10)]
    truth, estimates = 1e9 * stats.norm.sf(3) ** 3, [each.contribution for each in found]
    # About 120 of the first paths meet the cause, which is too many for caution to take a fifth.
    error = 4 * stats.sem(estimates)
    assert 0.8 * truth - error < np.mean(estimates) < truth + error
    beyond = stats.truncnorm.mean(3, np.inf)
    means = np.array([each.population.normals.mean(axis=1) for each in found])
    assert (abs(means.mean(axis=0) - [beyond, -beyond, beyond, 0]) < 4 * stats.sem(means)).all()


@pytest.mark.parametrize("place", [0, 3])
def test_a_payoff_that_is_out_of_reach_is_not_found(place):
    """Only the first three numbers are spread."""
    assert tempered(lambda z: 1.0 * (z[place] > (60, 6)[place > 0]), 1) is None
