"""How long cells and legs should be. Splitting cannot help with what happens within one leg."""

import math

import numpy as np

from mlmc_plugins.ledger import Tuning
from mlmc_plugins.rare.legs import DEEP, Legs
from mlmc_plugins.rare.passes import Layout, Passes

MOST_LEGS = 2**15
"""On a path."""
_FEWEST_LEGS, _MOST_STOPS_AT_FIRINGS = 32, 500
_PATHS, _MOST_DOUBLINGS = 400, 10
_SHIFT, _ERRORS = 0.25, 4.0
"""A level resolves the model if the next moves no final value by this share of its spread."""
_PACES_A_LEG, _OF_THE_PATHS = 2.0, 0.2
"""Even legs may last so many times the quickest climb that this share of the paths is near."""
_CLIMB, _MUST_SAVE = 0.5, 4.0
"""Or else legs are that short in climbs alone. Uneven legs give a poorer score, so they must be so
many times fewer."""
_FALL, _MANY, _NEARLY_ALL, _LEGS_AN_E_FOLD = 1.3, 0.38, 0.8, 2.0
"""Legs are halved if many of them fall back by so many e-folds, and quartered if nearly all do;
unless the way to the event already has so many to the e-fold."""
_STEEP = 1.3
"""A leg in which the noise gains g e-folds adds about exp(2 g) to a tree's relative variance."""
_CHEAP_LEGS, _STRICTER = 128, 2.0
"""With fewer legs, halving costs little, and both limits are so many times stricter. Long legs make
the trees' tails heavy, which no pilot is large enough to see."""


class TooBrief(Exception):
    """The event may come about in far less time than any leg could be."""


def first_layout(passes: Passes, tuning: Tuning, horizon: float) -> Layout:
    """A score that is learnt where the steps' error is as large as the noise suits no finer
    level."""
    cells = tuning.coarsest * 2.0 ** max(
        math.ceil(math.log2(_FEWEST_LEGS / tuning.coarsest)), tuning.lowest
    )
    stride = 2 ** max(math.floor(math.log2(cells / _FEWEST_LEGS)), 0)
    layout = Layout(cells, stride, math.ceil(tuning.events / _MOST_STOPS_AT_FIRINGS) or 1, math.inf)

    def plain(layout: Layout) -> Legs:
        return passes.run(layout, passes.unsplit(layout), _PATHS, MOST_LEGS * _FEWEST_LEGS).legs

    legs = plain(layout)
    for _ in range(0 if tuning.exact else _MOST_DOUBLINGS):
        finer = layout._replace(cells=2 * layout.cells, cells_a_leg=2 * layout.cells_a_leg)
        if not _differ(legs, legs := plain(finer)):
            break
        layout = finer
    even = horizon * np.sort(legs.paces)[-math.ceil(_OF_THE_PATHS * _PATHS)] / _PACES_A_LEG
    if _MUST_SAVE * layout.legs < even < _MUST_SAVE**2 * MOST_LEGS:
        uneven = layout._replace(climb=_CLIMB)
        if plain(uneven).per_path < min(even / _MUST_SAVE, MOST_LEGS):
            return uneven
    if even > 4 * MOST_LEGS:
        raise TooBrief
    return layout.shorter(2 ** math.ceil(math.log2(max(min(even, MOST_LEGS) / layout.legs, 1))))


def shorter(layout: Layout, legs: Legs, has_noise: bool) -> Layout | None:
    """If the paths that are on their way gain much within a leg, or many fall back."""
    if has_noise and legs.chance and legs.steepness > _STEEP and layout.legs < MOST_LEGS:
        return layout.shorter(2)
    leads_on = legs.depths > DEEP
    if legs.chance:
        leads_on &= np.isin(np.arange(len(leads_on)), legs.climbs)
    tries = legs.stops[leads_on[legs.parents[legs.stops]] & (legs.parents[legs.stops] >= 0)]
    falls, firings = (
        legs.depths[legs.parents[tries]] - legs.depths[tries] > _FALL,
        legs.firings[tries],
    )
    by_time, by_firings = np.sum(falls & (firings < 1)), np.sum(falls & (firings > 1))
    share = (by_time + by_firings) / max(len(tries), 1)
    strictness = _STRICTER if layout.legs < _CHEAP_LEGS and layout.climb == math.inf else 1.0
    if share * strictness <= _MANY:
        return None
    if legs.chance and legs.per_e_fold > strictness * _LEGS_AN_E_FOLD:
        return None
    factor = 4 if share > _NEARLY_ALL else 2
    if by_firings > by_time:
        return layout._replace(firings=max(layout.firings // factor, 1))
    return layout.shorter(factor) if layout.legs < MOST_LEGS else None


def _differ(coarse: Legs, fine: Legs) -> bool:
    a, b = (np.delete(legs.features, legs.stops, axis=1) for legs in (coarse, fine))
    spread = np.maximum(a.std(axis=1), b.std(axis=1))
    shift = abs(a.mean(axis=1) - b.mean(axis=1)) + abs(a.std(axis=1) - b.std(axis=1)) / 2
    is_random = spread > 1e-10 * abs(a).max(axis=1)
    return bool((is_random & (shift > max(_SHIFT, _ERRORS * math.sqrt(2 / _PATHS)) * spread)).any())
