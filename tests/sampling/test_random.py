"""The law of the random numbers. A p-value is held to 1e-4, and a mean to 4 standard errors."""

import math

import numpy as np
import pytest
from mlmc_plugins.sampling.noise import draw_area
from mlmc_plugins.sampling.random import LANES, Stream
from scipy import stats

N = 2_000_000


def keyed(stream, rows, n):
    return stream.keyed(rows, np.arange(float(n)), np.zeros(n), np.zeros(n))


DRAWS = [(Stream.normal, stats.norm), (Stream.exponential, stats.expon), (keyed, stats.uniform)]
each_law = pytest.mark.parametrize(("draw", "law"), DRAWS, ids=["normal", "exponential", "keyed"])


def uniformity(u, bins=1000):
    return stats.chisquare(np.bincount((u.ravel() * bins).astype(int), minlength=bins)).pvalue


def assert_independent(u, v):
    assert uniformity((np.floor(u * 20) + v) / 20, bins=400) > 1e-4


@each_law
def test_law_and_moments(draw, law):
    x = draw(Stream(1), 1, N)
    assert uniformity(law.cdf(x)) > 1e-4
    for k in (1, 2, 3, 4):
        error = math.sqrt((law.moment(2 * k) - law.moment(k) ** 2) / N)
        assert (x**k).mean() == pytest.approx(law.moment(k), abs=4 * error)


@each_law
def test_both_tails(draw, law):
    stream, chances = Stream(2), np.array([1e-3, 1e-4, 1e-5, 1e-6])
    counts, batches = np.zeros((2, 4)), 20
    for batch in range(batches):
        x = draw(Stream(2, batch) if draw is keyed else stream, 1, N)
        counts += [
            [(x < law.ppf(p)).sum() for p in chances],
            [(x > law.isf(p)).sum() for p in chances],
        ]
    expected = chances * N * batches
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


@each_law
def test_first_draws_of_many_streams(draw, law):
    firsts = law.cdf(np.array([draw(Stream(seed), 1, 2 * LANES)[0] for seed in range(4000)]))
    assert uniformity(firsts) > 1e-4
    assert uniformity(firsts[:, 0], bins=50) > 1e-4
    assert_independent(firsts[:-1], firsts[1:])


@each_law
@pytest.mark.parametrize("other", [(4, 0, 0, 0), (3, 1, 0, 0), (3, 0, 1, 0), (3, 0, 0, 1)])
def test_seeds_kinds_levels_and_batches_are_independent(draw, law, other):
    a, b = (law.cdf(draw(Stream(*key), 1, N // 8)) for key in [(3, 0, 0, 0), other])
    assert_independent(a, b)


@each_law
@pytest.mark.parametrize("lag", [1, LANES, 2 * LANES])
def test_draws_within_a_stream_are_independent(draw, law, lag):
    u = law.cdf(draw(Stream(5), 1, 2**19)).reshape(-1, 2, lag)
    assert_independent(u[:, 0], u[:, 1])


def test_keyed_draws_depend_on_the_key_alone():
    stream = Stream(6)
    before = keyed(stream, 2, 100_000)
    stream.normal(1, 10)
    assert (keyed(stream, 2, 100_000) == before).all()
    assert_independent(*before)


def test_levy_areas_have_the_right_variance_given_the_increments():
    n, dt = 400_000, 0.3
    dW = np.array([[0.4], [-0.9], [0.0]]).repeat(n, axis=1)
    square = draw_area(Stream(7), dW, dt)[0, 1] ** 2
    truth = dt * (dt + 0.4**2 + 0.9**2) / 12
    assert square.mean() == pytest.approx(truth, abs=4 * square.std() / math.sqrt(n))
