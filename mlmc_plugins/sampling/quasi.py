"""Randomised quasi-Monte Carlo: on which levels it is used, and the draws of a batch of samples."""

import functools
import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.ledger import SCRAMBLINGS, Ledger, Request, Stats
from mlmc_plugins.paths.batches import Batch
from mlmc_plugins.randomness.keys import fresh_keys
from mlmc_plugins.randomness.quasi_inputs import QuasiDraws, QuasiInputs
from mlmc_plugins.randomness.quasi_layout import QuasiLayout
from mlmc_plugins.randomness.sobol import scrambled_normals
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job

_MOST_DRAWS = 4096
"""A path has at most so many quasi-random increments. Later ones are plain."""
_USUAL_PATHS_COVERED = 2
"""If paths end early, the quasi-random increments cover about so many times the usual duration.
They are made before a path is run, whether or not it gets that far."""
_DRAWS_IN_A_BATCH = 2**18
"""A batch's table has about so many entries, so that it stays in the processor's cache."""
_DRAWS_IN_A_BATCH_WITH_PYTHON = 2**22
"""Paths that call Python need larger batches, to spread the overhead of each call."""
_FEWEST_IN_A_BATCH = 256
"""With fewer samples, the overhead of a batch would cost more than missing the cache does."""

_TRIAL_SAMPLES = 64 * SCRAMBLINGS
"""``auto`` judges a level once it has so many samples. With fewer, a gain may be still to come."""
_MOST_DIMENSIONS_TRIED = 256
"""With more coordinates than this, the trial costs as much as the paths. It seldom shows a gain
then, unless the pilot has found a direction that decides most of the value."""
_LEAST_GAIN = 1.1
"""Quasi-random draws cost about a tenth of a step, so they must cut the variance by this factor."""

_SIGNIFICANT_BITS = 4
"""The number of points in a scrambling is rounded up to so many binary digits. Sobol' points are
even in blocks of a power of 2, so a count with few digits is made of few blocks."""


def layout_of(job: Job, inputs: QuasiInputs, level: int, is_pair: bool) -> QuasiLayout:
    """Return the layout on a level. The coordinates of a coarser level are the first of these.

    The draws for the integrals of W are laid out as if they were further processes. They nearly
    cancel in a correction, so pairs leave them to the keys, which couple them.
    """
    starts, processes, direction = inputs.starts, inputs.processes, job.tuning.direction
    if not processes:
        return QuasiLayout(starts, 0, 0, direction)
    if inputs.has_time_integrals and is_pair:
        places = enumerate(direction[starts:])  # The integrals' weights are dropped.
        direction = *direction[:starts], *(u for k, u in places if k % (2 * processes) < processes)
    elif inputs.has_time_integrals:
        processes *= 2
    grid = job.grid
    reached = 1 << (round(math.log2(_USUAL_PATHS_COVERED * job.tuning.steps)) + level)
    cells = min(reached, sum(span.cells for span in grid.spans(level)))
    most = 2 * (_MOST_DRAWS // processes // 2)  # A coarse cell needs two.
    return QuasiLayout(starts, processes, min(cells, most), direction if cells <= most else ())


def most_in_a_batch(layout: QuasiLayout, calls_python: bool) -> int:
    draws = _DRAWS_IN_A_BATCH_WITH_PYTHON if calls_python else _DRAWS_IN_A_BATCH
    return max(draws // layout.dimensions, _FEWEST_IN_A_BATCH)


def coordinates_of(batch: Batch, layout: QuasiLayout) -> Array:
    """Return a column of standard normal coordinates for each of the batch's samples."""
    keys = _scrambling_keys(int(batch.key.view(np.uint64)[0]), layout.dimensions)
    return scrambled_normals(keys, batch.first, batch.size)


def with_draws(batch: Batch, layout: QuasiLayout, coordinates: Array) -> Batch:
    """Return the batch with the draws that these coordinates give. They may be overwritten."""
    sizes = layout.starts, layout.cells, layout.processes
    return replace(batch, quasi=QuasiDraws(layout.draws(coordinates), *sizes))


@functools.lru_cache(maxsize=16)
def _scrambling_keys(batch_key: int, dimensions: int) -> NDArray[np.uint64]:
    return fresh_keys(dimensions * SCRAMBLINGS, batch_key).view(np.uint64).reshape(dimensions, -1)


def as_quasi_random(request: Request, ledger: Ledger, job: Job, layout: QuasiLayout) -> Request:
    """Return the request for quasi-random samples, unless they have not paid on its level.

    All the points of a study must use the same draws, so there they are never given up.
    """
    stats = ledger.stats(request.kind, request.level)
    may_give_up = job.quasi == "auto" and not job.has_variants
    if stats is not None and may_give_up and not _pays(stats, len(job.quantity.payoffs)):
        return request
    if may_give_up and layout.dimensions > _MOST_DIMENSIONS_TRIED and not layout.direction:
        return request
    points = math.ceil((request.first + request.samples) / SCRAMBLINGS)
    points += -points % (1 << max(points.bit_length() - _SIGNIFICANT_BITS, 0))
    return replace(request, samples=points * SCRAMBLINGS - request.first, is_quasi_random=True)


def _pays(stats: Stats, payoffs: int) -> bool:
    """Return whether quasi-random points have cut the payoffs' variance, or may yet do so."""
    scramblings = stats.scramblings
    if scramblings is None or scramblings.count < _TRIAL_SAMPLES:
        return True
    if scramblings.count < stats.term.count - _TRIAL_SAMPLES:
        return False  # Plain samples have taken over, so there is no new evidence.
    ratios = [r for r in map(stats.variance_ratio, range(payoffs)) if r is not None]
    return _LEAST_GAIN * sum(ratios) < len(ratios)
