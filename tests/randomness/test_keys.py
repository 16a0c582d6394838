"""Keyed draws have the right laws, and are independent.

A p-value must be above 1e-4, and a mean within 4 standard errors.
"""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from hybrid_models.expressions.expr import const, name
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.randomness.increments import levy_areas, normals_of_time_integrals, time_integrals
from mlmc_plugins.randomness.keys import Key, Purpose, fresh_keys

N = 2_000_000
BATCH, NUMBER = Key(name("key")), name("number")
PATH = BATCH.numbered(NUMBER)
DRAWS = {
    "first normal": (lambda key: key.normals(2)[0], stats.norm),
    "second normal": (lambda key: key.normals(2)[1], stats.norm),
    "exponential": (lambda key: key.exponentials()[0], stats.expon),
    "second exponential": (lambda key: key.exponentials()[1], stats.expon),
    "precise exponential": (Key.precise_exponential, stats.expon),
    "uniform": (Key.uniform, stats.uniform),
}
each_law = pytest.mark.parametrize(("draw", "law"), DRAWS.values(), ids=DRAWS)


def drawn(expressions, n, *place):
    """Evaluate the expressions for the paths 0 to n − 1 of one batch."""
    keys = fresh_keys(1, *place).repeat(n)
    return Kernel(expressions, [[BATCH.bits], [NUMBER]], {})(keys, np.arange(float(n)))


def uniformity(u, bins=1000):
    """Return the p-value of a chi-squared test that the numbers are uniform on (0, 1)."""
    return stats.chisquare(np.bincount((u.ravel() * bins).astype(int), minlength=bins)).pvalue


def assert_independent(u, v):
    """Test that pairs of uniform draws fill a 20 × 20 grid of squares evenly."""
    assert uniformity((np.floor(u * 20) + v) / 20, bins=400) > 1e-4


@each_law
def test_law_and_moments(draw, law):
    x = drawn([draw(PATH)], N, 1)
    assert uniformity(law.cdf(x)) > 1e-4
    for k in (1, 2, 3, 4):
        error = math.sqrt((law.moment(2 * k) - law.moment(k) ** 2) / N)
        assert (x**k).mean() == pytest.approx(law.moment(k), abs=4 * error)


@each_law
def test_both_tails(draw, law):
    chances = np.array([1e-3, 1e-4, 1e-5, 1e-6])
    counts, batches = np.zeros((2, 4)), 20
    for batch in range(batches):
        x = drawn([draw(PATH)], N, 2, batch)
        counts += [
            [(x < law.ppf(p)).sum() for p in chances],
            [(x > law.isf(p)).sum() for p in chances],
        ]
    expected = chances * N * batches
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


@each_law
def test_first_paths_of_many_seeds(draw, law):
    firsts = law.cdf(np.array([drawn([draw(PATH)], 64, seed)[0] for seed in range(2000)]))
    assert uniformity(firsts) > 1e-4
    assert uniformity(firsts[:, 0], bins=50) > 1e-4
    assert_independent(firsts[:-1], firsts[1:])


@each_law
@pytest.mark.parametrize("other", [(4, 0, 0, 0), (3, 1, 0, 0), (3, 0, 1, 0), (3, 0, 0, 1)])
def test_seeds_kinds_levels_and_batches_are_independent(draw, law, other):
    assert_independent(
        *(law.cdf(drawn([draw(PATH)], N // 8, *key)) for key in [(3, 0, 0, 0), other])
    )


@each_law
def test_a_key_its_children_and_its_neighbours_are_independent(draw, law):
    child = PATH.child(Purpose.CUT)
    keys = [PATH, BATCH.numbered(NUMBER + 2**40), child, child.child(Purpose.CUT)]
    keys += [PATH.child(Purpose.CUT, 1), PATH.child(Purpose.MIDDLE)]
    rows = law.cdf(drawn([draw(key) for key in keys], N // 8, 5))
    for a, b in itertools.combinations(rows, 2):
        assert_independent(a, b)
    assert_independent(rows[0, ::2], rows[0, 1::2])


def test_the_exponentials_of_one_key_are_independent():
    assert_independent(*stats.expon.cdf(drawn(PATH.exponentials(), N // 8, 9)))


def test_the_normals_of_one_key_are_independent():
    for a, b in itertools.combinations(stats.norm.cdf(drawn(PATH.normals(4), N // 8, 6)), 2):
        assert_independent(a, b)


@pytest.mark.parametrize("increments", [(0, 0), (0.4, -0.9), (2, 1)])
def test_the_area_in_the_plane_has_levys_characteristic_function(increments):
    n, dt, length = 1_000_000, 0.3, math.hypot(*increments)
    (area,) = drawn(levy_areas(PATH, [*map(const, increments)], const(dt)), n, 8)
    for frequency in np.array([0.5, 1, 2, 4]) / area.std():
        u, cosines = frequency * dt / 2, np.cos(frequency * area)
        truth = u / math.sinh(u) * math.exp(-(length**2) / (2 * dt) * (u / math.tanh(u) - 1))
        assert cosines.mean() == pytest.approx(truth, abs=4 * cosines.std() / math.sqrt(n))


def test_iterated_integrals_have_the_right_variance_given_the_increments():
    n, dt, dW = 400_000, const(0.3), [const(0.4), const(-0.9), const(0)]
    integrals = time_integrals(normals_of_time_integrals(PATH, len(dW)), dW, dt)
    area, integral = drawn([levy_areas(PATH, dW, dt)[0], integrals[0]], n, 7)
    truths = 0.3 * (0.3 + 0.4**2 + 0.9**2) / 12, 0.3**3 / 12
    for square, truth in zip((area**2, (integral - 0.3 * 0.4 / 2) ** 2), truths, strict=True):
        assert square.mean() == pytest.approx(truth, abs=4 * square.std() / math.sqrt(n))


def test_a_precise_exponential_has_seven_good_digits_however_small():
    x, u = drawn([PATH.precise_exponential(), PATH.uniform()], N, 1)
    assert x.min() < 1e-5
    assert abs(x / -np.log(u) - 1).max() < 4 * np.finfo(np.float32).eps


def test_an_exponential_and_a_uniform_of_one_key_are_independent():
    x, u = drawn([*PATH.exponential_and_uniform()], N, 1)
    assert uniformity(u) > 1e-4
    assert_independent(u, np.exp(-x) * (1 - 1e-9))
