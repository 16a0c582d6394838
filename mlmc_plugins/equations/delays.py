"""What the delays of a model mean for the accuracy of its steps."""

import itertools
from collections.abc import Iterable

from hybrid_models.expressions.expr import ZERO, Expr, Substitution, name, walk
from hybrid_models.model import Delay, Model
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.start import typical_value
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces

_NEAR = 0.1
"""Two thresholds count as one if their distances from the start differ by at most this share. The
usual steps would not tell them apart."""


def moving_delays(dynamics: Dynamics) -> list[Delay]:
    """Return the delays of variables that move between transitions. Any other is only a timer."""
    delays = dynamics.model.delays
    return [d for d in delays if any(d.of(key) in dynamics.moving for key in d.sources)]


def own_noises(model: Model) -> int:
    """Return the number of Wiener processes before the first delayed one, whose past decides it."""
    copies = {delay.of(noise).value for delay in model.delays for noise in model.noises}
    return next((k for k, noise in enumerate(model.noises) if noise in copies), len(model.noises))


def delayed_noises(dynamics: Dynamics) -> dict[Expr, tuple[Delay, Expr]]:
    """Return the delay and the source of each delayed variable whose source is noisy."""
    return {
        delay.of(key): (delay, name(key))
        for delay in dynamics.model.delays
        for key in delay.sources
        if dynamics.is_noisy(name(key))
    }


def best_order(dynamics: Dynamics, watched: WatchedSurfaces) -> float:
    """Return the weak order that the delays allow.

    Between two records of the past, each lag draws a Brownian bridge of its own. That has the right
    law by itself. But it is independent of the bridge that the path drew there when that time was
    the present, and of those of other lags, whereas in truth all are the same. For a step h:

    - The order is 1/2 if two of them watch one threshold, or if one of two watches a maximum. They
      may disagree on a crossing if the path's maximum is within √h of the threshold, which has a
      chance of order √h.
    - It is 1 if two are read otherwise, since their covariance is then wrong by the variance of a
      bridge, which is of order h. That covers different thresholds, and two lags that resets or the
      property read. It is also 1 if a threshold is watched in the present alone, since the replayed
      bridge is not conditioned on having stayed clear of it.
    - Otherwise the delays do not limit the order, and this returns 2.

    These are arguments from scaling, and not theorems. The tests of delays measure the first two.
    """
    delayed = delayed_noises(dynamics)
    if not delayed:
        return 2.0

    def lags_in(roots: Iterable[Expr]) -> set[Expr]:
        noisy = (
            x for x in walk(roots) if x in delayed or (x.op == "name" and dynamics.is_noisy(x))
        )
        return {delayed[x][0].lag if x in delayed else ZERO for x in noisy}

    watchers = lags_in([*watched.gaps, *watched.maxima])
    if len(watchers) > 1:
        present = Substitution({y: x for y, (_, x) in delayed.items()})
        thresholds = [
            (lags, abs(typical_value(dynamics, present(gap))))
            for gap in watched.gaps
            if (lags := lags_in([gap]))
        ]
        are_apart = not any(
            len(own | other) > 1 and not abs(a - b) > _NEAR * max(a, b)
            for (own, a), (other, b) in itertools.combinations_with_replacement(thresholds, 2)
        )
        return 1.0 if are_apart and not lags_in(watched.maxima) else 0.5
    readers = lags_in([*watched.read_at_events, *watched.read_at_breakpoints, *watched.followed])
    return 1.0 if ZERO in watchers or len((readers | watchers) - {ZERO}) > 1 else 2.0
