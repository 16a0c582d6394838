"""What the delays of a model mean for the accuracy of its steps."""

from hybrid_models.expressions.expr import Expr, name, walk
from hybrid_models.model import Delay, Model
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces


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

    Between two knots, each delay draws a Brownian bridge of its own. That has the right law, but
    knows nothing of what the path itself, or another delay, drew there. The order is 1/2 if two of
    them look for crossings or maxima, or if a wall shaped the path. It is 1 if resets or the
    property read two of them, or if only the present path looks for crossings.
    """
    delayed = delayed_noises(dynamics)
    if not delayed:
        return 2.0
    read = [x for x in walk([*watched.gaps, *watched.maxima]) if x.op == "name"]
    watchers = {delayed[x][0] for x in read if x in delayed}
    watches_now = any(x not in delayed and dynamics.is_noisy(x) for x in read)
    if len(watchers) + watches_now > 1:
        return 0.5
    sampled = walk([*watched.read_at_events, *watched.read_at_breakpoints, *watched.followed])
    readers = watchers | {delayed[x][0] for x in sampled if x in delayed}
    return 1.0 if watches_now or len(readers) > 1 else 2.0
