"""Scrambled Sobol' points, and the orthogonal maps that turn them into a path's draws."""

import numpy as np
import pytest
from scipy import special, stats

from mlmc_plugins.ledger import SCRAMBLINGS
from mlmc_plugins.randomness.keys import fresh_keys
from mlmc_plugins.randomness.quasi_layout import QuasiLayout
from mlmc_plugins.randomness.sobol import scrambled_normals, sobol_points


def keys_for(dimensions, seed=1):
    return fresh_keys(dimensions * SCRAMBLINGS, seed).view(np.uint64).reshape(dimensions, -1)


def as_fractions(points):
    return sum(((points >> bit) & 1) * 2.0 ** -(bit + 1) for bit in range(32))


@pytest.mark.parametrize(("dimensions", "first"), [(4160, 0), (40, 2**19 + 2**18)])
def test_the_points_are_scipys(dimensions, first):
    """SciPy gives them in the order of the Gray code."""
    engine = stats.qmc.Sobol(dimensions, scramble=False)
    theirs = (engine.fast_forward(first) if first else engine).random(64)
    numbers = np.arange(first, first + 64)
    assert (theirs == as_fractions(sobol_points(dimensions, numbers ^ (numbers >> 1))).T).all()


def test_each_scrambling_has_one_point_in_each_elementary_box():
    """This also holds the normal quantile to a small part of the boxes' width."""
    u = special.ndtr(scrambled_normals(keys_for(2), 0, 256 * SCRAMBLINGS))
    x, y = u.reshape(2, 256, SCRAMBLINGS)
    for across in 2 ** np.arange(9):
        boxes = np.floor(x * across) * (256 // across) + np.floor(y * (256 // across))
        assert (np.sort(boxes, axis=0) == np.arange(256)[:, None]).mean() > 0.999


def test_the_quantile_is_good_to_single_precision():
    """The sorted values of one scrambling lie one in each of as many equal parts of the law."""
    count = 2**15
    z = np.sort(scrambled_normals(keys_for(1), 0, count * SCRAMBLINGS).reshape(count, -1), axis=0)
    edges = special.ndtri(np.arange(count + 1) / count)[:, None]
    assert ((edges[:-1] - 1e-6 < z) & (z < edges[1:] + 1e-6)).all()
    assert abs((z * z).mean() - 1) < 4 * (z * z).mean(axis=0).std() / SCRAMBLINGS**0.5


def test_one_point_has_independent_normal_coordinates():
    z = np.hstack([scrambled_normals(keys_for(3, seed), 320, SCRAMBLINGS) for seed in range(300)])
    assert min(stats.kstest(row, "norm").pvalue for row in z) > 1e-3
    assert abs(np.corrcoef(z) - np.eye(3)).max() < 4 / z.shape[1] ** 0.5


def test_the_scramblings_means_are_nearly_normal():
    """A linear scrambling would give a kurtosis of about the number of points here."""
    means = [
        special.ndtr(scrambled_normals(keys_for(1, seed), 0, 512 * SCRAMBLINGS))
        .reshape(512, -1)
        .mean(axis=0)
        for seed in range(30)
    ]
    assert np.var(means) == pytest.approx(1 / 12 / 512**3, rel=0.5)
    assert stats.kurtosis(np.ravel(means), fisher=False) < 6


def test_a_sample_does_not_depend_on_its_batch():
    whole = scrambled_normals(keys_for(5), 0, 500)
    assert (scrambled_normals(keys_for(5), 131, 200) == whole[:, 131:331]).all()


@pytest.mark.parametrize("direction", [(), (-2.0, 0.0, 1.0, 0.5), (0.0, 3.0)])
@pytest.mark.parametrize("sizes", [(0, 1, 1), (3, 0, 0), (0, 1, 8), (2, 3, 5), (1, 2, 22)])
def test_the_draws_are_independent_standard_normals(sizes, direction):
    layout = QuasiLayout(*sizes, direction)
    table = layout.draws(np.eye(layout.dimensions))
    starts = layout.starts
    matrix = np.vstack([table[:starts], table[2 * starts :]])
    assert len(matrix) == starts + layout.processes * layout.cells
    assert matrix @ matrix.T == pytest.approx(np.eye(len(matrix)))
    assert table[starts : 2 * starts] == pytest.approx(special.ndtr(table[:starts]))


def test_the_first_coordinate_gives_the_end_of_the_path_or_follows_the_direction():
    first = np.eye(4)[:, :1]
    assert QuasiLayout(0, 1, 4).draws(first.copy()).ravel() == pytest.approx([0.5] * 4)
    early = QuasiLayout(0, 1, 4, direction=(1.0, 1.0)).draws(first.copy()).ravel()
    assert abs(early) == pytest.approx([0.5**0.5, 0.5**0.5, 0, 0])


def test_the_draws_nearest_to_zero_keep_their_digits():
    """A payoff such as log |x| would otherwise be infinite on one path in ten million.

    The first point is 0, and these keys scramble it to the middle and to the ends of the interval.
    """
    keys = np.resize(np.array([3388565341, 1421714982, 0, 710857491], np.uint64), (1, SCRAMBLINGS))
    tail = 2.0**-33
    expected = special.ndtri([0.5 + tail, 0.5 - tail, tail, 1 - tail])
    assert scrambled_normals(keys, 0, 4)[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("cells", [256, 1024, 4096])
def test_the_increments_of_a_long_path_have_unit_variance_within_their_error_bar(cells):
    """Each mixes coordinates that lie powers of 2 apart, so their keys must be independent."""
    layout, errors = QuasiLayout(0, 1, cells), []
    for seed in range(12):
        draws = layout.draws(scrambled_normals(keys_for(cells, seed), 0, 4 * SCRAMBLINGS))
        means = (draws[[0, -1]] ** 2).reshape(2, -1, SCRAMBLINGS).mean(axis=1)
        errors += [*(means.mean(axis=1) - 1) / (means.std(axis=1, ddof=1) / SCRAMBLINGS**0.5)]
    assert abs(np.mean(errors)) < 4 / len(errors) ** 0.5
    assert np.sum(np.square(errors)) < stats.chi2.ppf(0.9999, len(errors))
