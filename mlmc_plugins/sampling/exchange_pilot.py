"""Chooses the grid cells of a coupled population, or finds that its units had better run together.

The error of holding the units' inputs over a cell shows in the corrections only if it halves with
the cell. That is so once nothing that passes between the units has a time scale below one cell. So
the cells are halved until pilot paths pass three tests, and level 1 gets those cells:

- No path is unresolved, by the signs that ``populations.resolution`` lists.
- No port changes much within a cell, compared with how much it varies over the whole path.
- The transitions that interact are not bunched in time, either within a path or across paths.

The time itself may drive a unit faster than that, by a brief pulse or a ripple. Cells of several
levels can then miss it alike. The unit's own steps resolve it, in the same way on every path.
So an exchange is added wherever one unit ends a step at the same time on the pilot's paths.
"""

from dataclasses import replace

import numpy as np

from mlmc_plugins.ledger import Tuning
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.populations.coupled import CoupledPopulation, ExchangeTrace
from mlmc_plugins.populations.exchange import SAME_INSTANT
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.pilot import PILOT_PATHS
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure

_FEWEST_CELLS = 4
"""With fewer cells, a port's variation over a path cannot be measured."""
_CELLS_TO_COUNT_EVENTS = 16
"""With fewer cells, a pilot may miss most of the events, as in an epidemic that has yet to grow."""
_EVENTS_IN_A_CELL = 3.0
"""Run together, all the units take a step at each event. With fewer events than this for each cell
of level 1, that costs less than the exchanges do."""
_COST_OF_FIRST_ORDER = 2.0
"""So many times more events are needed if the exchanges have weak order 1, as they then need finer
levels."""
_COST_OF_LEVELS = 4.0
"""And so many times more again if the whole model's steps make no error, so one level would do."""
_MOST_BUNCHING = 2.0
"""Pairs of events may share a short interval this many times as often as if they were spread evenly
over their cells."""
_CHANCE_PAIRS_IN_STANDARD_ERRORS = 4.0
"""So many more such pairs are put down to chance."""
_HALVINGS_OF_A_CELL = 24
"""Bunches are looked for down to this many halvings of a cell."""
_MOST_PARTS_OF_A_CELL = 2**16
"""Halving is taken to divide a cell no further than this."""
_PATHS_BEYOND_CHANCE = 3
"""Random events do not fall at the same instant on so many paths."""


class BetterTogether(Exception):
    """Exchanges would not resolve the coupling, or would cost more than they save."""


def with_coupling_resolved(job: Job, may_be_exact: bool, budget: Budget) -> Tuning:
    """Return the job's tuning with the timed instants, and with cells that pass the tests.

    ``may_be_exact`` says whether the model could be run whole with no error. Raises
    ``BetterTogether``, or ``CutOff`` if the budget runs out.
    """
    tuning = replace(job.tuning, coarsest=max(job.tuning.coarsest, _FEWEST_CELLS))
    least_events = _EVENTS_IN_A_CELL * (_COST_OF_FIRST_ORDER if tuning.best_order <= 1 else 1)
    least_events *= _COST_OF_LEVELS if may_be_exact else 1
    breakpoints = job.quantity.breakpoints
    if not Sampler(job).problem.random:  # One path cannot average over where events fall in a cell.
        raise BetterTogether
    has_common_steps = False
    while True:
        trace = _trace(replace(job, tuning=tuning), budget)
        instants = tuning.instants or (_instants(_timed(trace), breakpoints) if trace else ())
        cells = max(tuning.coarsest, len(instants))
        pays = trace is not None and trace.events >= least_events * cells
        if not pays and cells >= _CELLS_TO_COUNT_EVENTS:
            raise BetterTogether
        if instants and not tuning.instants:
            tuning = replace(tuning, instants=instants)
        elif trace is None or not _is_resolved(trace, breakpoints[-1] / tuning.coarsest):
            tuning = replace(tuning, coarsest=2 * tuning.coarsest)
        elif not pays:
            raise BetterTogether
        elif not has_common_steps and len(common := _ends_of_common_steps(trace)):
            has_common_steps = True
            tuning = replace(tuning, instants=_instants(np.append(instants, common), breakpoints))
        else:
            return replace(tuning, coarsest=max(tuning.coarsest / 2, job.tuning.coarsest))


def _trace(job: Job, budget: Budget) -> ExchangeTrace | None:
    """Run the pilot's paths. Return None if one fails, as it may if the cells are too long."""
    sampler = Sampler(job)
    assert isinstance(sampler.paths, CoupledPopulation)
    try:
        with np.errstate(all="ignore"):
            return sampler.paths.trace(sampler.batch("lone", 0, PILOT_PATHS), budget)
    except PathFailure:
        return None


def _timed(trace: ExchangeTrace) -> Array:
    """Return the times of the timed transitions."""
    _, times, is_timed = trace.firings.T
    return np.asarray(times[is_timed > 0])


def _ends_of_common_steps(trace: ExchangeTrace) -> Array:
    """Return the times within cells at which one and the same unit ends a step on every path.

    A few paths are enough for a time that no halving of the cell gives, since a clock has set it.
    The ends of those cells are given too. A pulse may start at one, and new instants move the grid.
    """
    units, _, times = trace.inner_steps.T
    units, paths, times = trace.inner_steps[np.lexsort((times, units))].T
    is_new = (np.diff(units, prepend=-1) > 0) | (np.diff(times, prepend=0) > SAME_INSTANT * times)
    is_met = np.zeros((np.count_nonzero(is_new), PILOT_PATHS), dtype=bool)
    is_met[np.cumsum(is_new) - 1, paths.astype(np.intp)] = True
    times = times[is_new]
    cells = np.searchsorted(trace.grid[1:-1], times)
    starts, ends = trace.grid[cells], trace.grid[cells + 1]
    parts = (times - starts) / (ends - starts) * _MOST_PARTS_OF_A_CELL
    is_by_halving = abs(parts - parts.round()) < 1 / _MOST_PARTS_OF_A_CELL
    is_common = is_met.sum(axis=1) >= np.where(is_by_halving, PILOT_PATHS, _PATHS_BEYOND_CHANCE)
    return np.concatenate([times[is_common], starts[is_common], ends[is_common]])


def _instants(times: Array, breakpoints: tuple[float, ...]) -> tuple[float, ...]:
    """Return the distinct times before the horizon, apart from those that are breakpoints."""
    found = np.unique(times[times < breakpoints[-1]])
    found = found[np.diff(found, prepend=0.0) > SAME_INSTANT * found]
    distances = abs(found[:, None] - np.array(breakpoints)).min(axis=1, initial=np.inf)
    return tuple(found[distances > SAME_INSTANT * found].tolist())


def _is_resolved(trace: ExchangeTrace, cell: float) -> bool:
    paths, times, _ = trace.firings[trace.firings[:, 2] == 0].T
    positions = times / cell
    return not (
        trace.is_unresolved
        or any(map(_is_rough, trace.ports))
        or _is_bunched(positions)
        or _is_bunched(positions + paths * np.ceil(positions.max(initial=0) + 1))
    )


def _is_rough(port: Array) -> bool:
    """Return whether a port's mean square change within a cell is above its variance over time.

    For a stationary signal, that is so if its autocorrelation over one cell is below 1/2. What the
    transitions of an exchange do is left out, since they are in their exact place.
    """
    arriving, kicked, leaving = port.swapaxes(0, 1)
    change = (arriving[1:] - leaving[:-1]) ** 2 + (kicked[1:] - arriving[1:]) ** 2
    return not change.mean() <= port.var(axis=(0, 1)).mean()


def _is_bunched(positions: Array) -> bool:
    """Return whether events, at these positions in units of cells, crowd on any shorter scale.

    If they do not, each halving of the cells halves the number of pairs that share one.
    """
    ordered = np.sort(positions)

    def pairs_sharing(length: float) -> float:
        starts = np.flatnonzero(np.diff(np.floor(ordered / length), prepend=-1, append=np.inf))
        counts = np.diff(starts)
        return float(counts @ (counts - 1) / 2)

    in_a_cell = pairs_sharing(1.0)
    for length in 0.5 ** np.arange(1, _HALVINGS_OF_A_CELL + 1):
        expected = _MOST_BUNCHING * in_a_cell * length
        if (
            pairs_sharing(length)
            > expected + _CHANCE_PAIRS_IN_STANDARD_ERRORS * (expected + 1) ** 0.5
        ):
            return True
    return False
