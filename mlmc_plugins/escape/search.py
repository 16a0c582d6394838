"""Finds the region and the θ that give a gap its best bound.

A proof may fail near the goal, where a wall or a guard acts, and hold from some level on. A higher
level may also allow a larger θ, as it does if a reserve earns interest. The bound is then
w exp(−θ (u − level)), since a path must pass the level on its way to the goal.
"""

import bisect
import functools
import math
from typing import NamedTuple

import numpy as np

from mlmc_plugins.escape.form import Form, Regime
from mlmc_plugins.escape.generator import Gap, Proof, Region

_OCTAVES_OF_THETA = 50
"""θ lies between 2 to the minus and to the plus of this, which leaves room for any units."""
_BISECTIONS = 12
"""This many narrow the 100 octaves to a fortieth of one, and so find θ to within 2%."""
_LEVELS = [2.0**k for k in range(-30, 41)]
"""The levels that are tried. They run from 1e-9 to 1e12, since the gap's units are not known.
Doubling is fine enough, as a level that is twice too high only makes paths go twice as far."""
_LEVELS_OF_A_LOGARITHM = [level for level in _LEVELS if level <= 2.0**7]
"""A logarithm of 128 is a factor of 4e55. With twice that, a path would have been given up for its
size before it came to the level."""
_TIMES = [0.0, *(2.0**k for k in range(41))]
"""The times from which a proof is tried, for a model whose drift or rates favour an escape only
later. The last is 1e12, which few paths could reach."""
_USUAL_EXPONENT = 12.0
"""Levels are compared by the gap at which the bound falls to exp(−this), where paths will end.
That is 6e-6, which is near the 2e-5 at which they end for the default eps."""
_SMALL_SHARE = 1 / 16
"""A level below this share of that gap is too near the lowest one to be worth trying. Each
try costs a search for θ, and so small a move of the level seldom allows a much larger one."""


class Certificate(NamedTuple):
    """A proof, and the region in which it holds."""

    level: float
    since: float
    proof: Proof

    @property
    def distance(self) -> float:
        exponent = _USUAL_EXPONENT + math.log(max(self.proof.weights.values()))
        return self.level + exponent / self.proof.theta


def certificates_of(form: Form, gap: Gap) -> list[Certificate | None]:
    """Return the best certificate for a path that is in each of the regimes, if there is one."""
    if _meets_a_wall(form, gap):
        return [None] * len(form.regimes)
    region = functools.cache(functools.partial(Region, form, gap))
    largest = functools.cache(_with_largest_theta)
    levels = _LEVELS_OF_A_LOGARITHM if gap.is_logarithmic else _LEVELS

    def best_from(start: Regime) -> Certificate | None:
        def at(level: float, since: float) -> Certificate | None:
            own = region(level, since)
            proof = largest(own, own.reachable(start))
            return proof and Certificate(level, since, proof)

        since, first = 0.0, 0
        if not at(levels[0], since):
            # What holds in a region holds in any smaller one.
            if not at(levels[-1], _TIMES[-1]):
                return None
            since = _TIMES[bisect.bisect(_TIMES, False, key=lambda t: bool(at(levels[-1], t)))]
            first = bisect.bisect(levels, False, key=lambda level: bool(at(level, since)))
        best, far = at(levels[first], since), at(levels[-1], since)
        for level in levels[first + 1 :]:
            if not (best and far) or level + far.distance - far.level >= best.distance:
                break
            if level >= _SMALL_SHARE * best.distance or level <= 2 * best.level:
                other = at(level, since)
                best = other if other and other.distance < best.distance else best
        return best

    with np.errstate(all="ignore"):
        return [*map(best_from, form.regimes)]


def _with_largest_theta(region: Region, regimes: tuple[Regime, ...]) -> Proof | None:
    """The left side is convex in θ, and is 0 at θ = 0. So the θ that serve form an interval."""
    low, high, best = -float(_OCTAVES_OF_THETA), float(_OCTAVES_OF_THETA), None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if proof := region.proof(2.0**middle, regimes):
            low, best = middle, proof
        else:
            high = middle
    return best


def _meets_a_wall(form: Form, gap: Gap) -> bool:
    """Whether a wall can push the gap down. One on the goal's side only pushes it up.

    If the gap escapes to 0, that wall counts too if it could push the variable below 0.
    """
    for key, slope in gap.slopes:
        if key in form.model.walls:
            ceiling = form.box.enclose(form.numeric(form.model.walls[key].high))
            if gap.escapes_to_zero and ceiling.low < 0:
                return True
            wall = form.numeric(form.model.walls[key][slope > 0])
            end = 0.0 if gap.escapes_to_zero else slope * math.inf
            if wall.op != "const" or slope * wall.value < slope * end:
                return True
    return False
