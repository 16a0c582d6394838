"""Choosing how long grid cells and stages are.

Splitting cannot help with what happens within one stage, so a stage must be short enough for a path
to gain only a little depth in it. Shorter stages cost more, however, and give a noisier design.
"""

import math

import numpy as np

from mlmc_plugins.ledger import Tuning
from mlmc_plugins.rare.passes import Layout, PassRunner
from mlmc_plugins.rare.stages import DEEP, Stages

MOST_STAGES_PER_PATH = 2**15
"""With more, a pass could afford too few paths."""
_FEWEST_STAGES_PER_PATH = 32
"""The first layout has at least this many stages, so that a path can gain its depth in steps."""
_MOST_STAGES_BY_FIRINGS = 500
"""A stage has enough random transitions that a usual path has at most this many stages by them."""

_PLAIN_PATHS = 400
"""This many plain paths are run to try a layout."""
_MOST_DOUBLINGS = 10
"""The number of grid cells is doubled at most this often."""
_NEGLIGIBLE_SHIFT = 0.25
"""A grid is fine enough if halving its cells moves no final value by this share of its spread."""
_SIGNIFICANCE_IN_STANDARD_ERRORS = 4.0
"""A shift counts only if it is also this large beside its sampling error."""
_ROUNDING = 1e-10
"""A spread below this share of a feature's size is only rounding error."""

_CLIMB_TIMES_PER_STAGE = 2.0
"""Stages of equal length last at most this many times σ² / μ². See ``rare.stage_end``."""
_CLIMBING_SHARE = 0.2
"""That is the σ² / μ² of the quickest climb that this share of the paths comes near."""
_CLIMB_TIMES_PER_SHORT_STAGE = 0.5
"""If stages are shortened only within climbs, they last this many times σ² / μ² there."""
_LEAST_SAVING = 4.0
"""Stages of unequal length give a poorer score, so they must be this many times fewer."""
_MOST_SHORTFALL = 4
"""Splitting is given up if it would need this many times more stages than a path may have."""

_GREATEST_GAIN = 1.3
"""Stages are halved if the noise gains more depth than this in one. A gain g adds about exp(2 g) to
a tree's relative variance."""
_LARGE_FALL = 1.3
"""A path that loses this much depth in one stage has fallen back."""
_MANY_FALL = 0.38
"""Stages are halved if more than this share of the deep ones fall back."""
_NEARLY_ALL_FALL = 0.8
"""They are quartered if more than this share do."""
_ENOUGH_PER_UNIT_OF_DEPTH = 2.0
"""Falls do not count if the approach already has this many stages for each unit of depth."""
_CHEAP_STAGES = 128
"""With fewer stages on a path than this, halving them costs little."""
_STRICTNESS_IF_CHEAP = 2.0
"""The limits on falls are then this many times stricter. Long stages give the trees' sums a heavy
tail, which no pilot is large enough to see."""


class TooBrief(Exception):
    """The event may come about in far less time than any stage could last."""


def first_layout(runner: PassRunner, tuning: Tuning, horizon: float) -> Layout:
    """Choose a layout from plain paths alone. May raise ``TooBrief``."""
    doublings = math.ceil(math.log2(_FEWEST_STAGES_PER_PATH / tuning.coarsest))
    cells = tuning.coarsest * 2.0 ** max(doublings, tuning.lowest)
    layout = Layout(
        cells,
        cells_per_stage=2 ** max(math.floor(math.log2(cells / _FEWEST_STAGES_PER_PATH)), 0),
        firings=math.ceil(tuning.events / _MOST_STAGES_BY_FIRINGS) or 1,
        climb=math.inf,
    )
    # A score that is learnt where the steps' error is as large as the noise suits no finer level.
    stages = _plain_stages(runner, layout)
    for _ in range(0 if tuning.exact else _MOST_DOUBLINGS):
        finer = layout._replace(cells=2 * layout.cells, cells_per_stage=2 * layout.cells_per_stage)
        coarse, stages = stages, _plain_stages(runner, finer)
        if not _final_values_differ(coarse, stages):
            break
        layout = finer
    return _suited_to_climbs(runner, layout, stages, horizon)


def _suited_to_climbs(runner: PassRunner, layout: Layout, plain: Stages, horizon: float) -> Layout:
    """Shorten the stages within climbs alone if that saves much, and otherwise shorten them all."""
    climb_rate = np.sort(plain.climb_rates)[-math.ceil(_CLIMBING_SHARE * _PLAIN_PATHS)]
    equal_stages = horizon * climb_rate / _CLIMB_TIMES_PER_STAGE
    if _LEAST_SAVING * layout.stages < equal_stages < _LEAST_SAVING**2 * MOST_STAGES_PER_PATH:
        unequal = layout._replace(climb=_CLIMB_TIMES_PER_SHORT_STAGE)
        affordable = min(equal_stages / _LEAST_SAVING, MOST_STAGES_PER_PATH)
        if _plain_stages(runner, unequal).per_path < affordable:
            return unequal
    if equal_stages > _MOST_SHORTFALL * MOST_STAGES_PER_PATH:
        raise TooBrief
    factor = max(min(equal_stages, MOST_STAGES_PER_PATH) / layout.stages, 1)
    return layout.shorter(2 ** math.ceil(math.log2(factor)))


def shorter_if_needed(layout: Layout, stages: Stages, has_noise: bool) -> Layout | None:
    """Return a layout with shorter stages if deep paths gain much in one, or if many fall back."""
    may_shorten = layout.stages < MOST_STAGES_PER_PATH
    if (
        has_noise
        and may_shorten
        and stages.chance
        and stages.depth_gained_by_noise > _GREATEST_GAIN
    ):
        return layout.shorter(2)

    is_on_its_way = stages.depths > DEEP
    if stages.chance:
        is_on_its_way &= np.isin(np.arange(len(stages)), stages.approach)
    parents = stages.parents[stages.unfinished]
    tries = stages.unfinished[is_on_its_way[parents] & (parents >= 0)]
    falls = stages.depths[stages.parents[tries]] - stages.depths[tries] > _LARGE_FALL
    # A fall by a single transition is one that no shorter stage could divide.
    by_time = np.sum(falls & (stages.firings[tries] < 1))
    by_firings = np.sum(falls & (stages.firings[tries] > 1))
    share = (by_time + by_firings) / max(len(tries), 1)

    is_cheap = layout.stages < _CHEAP_STAGES and layout.climb == math.inf
    strictness = _STRICTNESS_IF_CHEAP if is_cheap else 1.0
    if share * strictness <= _MANY_FALL:
        return None
    if stages.chance and stages.per_unit_of_depth > strictness * _ENOUGH_PER_UNIT_OF_DEPTH:
        return None
    factor = 4 if share > _NEARLY_ALL_FALL else 2
    if by_firings > by_time:
        return layout._replace(firings=max(layout.firings // factor, 1))
    return layout.shorter(factor) if may_shorten else None


def _plain_stages(runner: PassRunner, layout: Layout) -> Stages:
    room = MOST_STAGES_PER_PATH * _FEWEST_STAGES_PER_PATH
    return runner.run(layout, runner.unsplit(layout), _PLAIN_PATHS, room).stages


def _final_values_differ(coarse: Stages, fine: Stages) -> bool:
    """Say whether the final value of some random feature has another mean or spread."""
    a, b = (np.delete(stages.features, stages.unfinished, axis=1) for stages in (coarse, fine))
    spread = np.maximum(a.std(axis=1), b.std(axis=1))
    shift = abs(a.mean(axis=1) - b.mean(axis=1)) + abs(a.std(axis=1) - b.std(axis=1)) / 2
    is_random = spread > _ROUNDING * abs(a).max(axis=1)
    by_chance = _SIGNIFICANCE_IN_STANDARD_ERRORS * math.sqrt(2 / _PLAIN_PATHS)
    return bool((is_random & (shift > max(_NEGLIGIBLE_SHIFT, by_chance) * spread)).any())
