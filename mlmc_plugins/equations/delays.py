"""What the delays of a model mean for the accuracy of its steps."""

from collections.abc import Iterable

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Dependence,
    Expr,
    Substitution,
    name,
    substitute,
    total,
    walk,
)
from hybrid_models.expressions.past import has_begun
from hybrid_models.model import Delay, Model
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.dynamics import Dynamics, square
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


def switches_of_the_past(dynamics: Dynamics, watched: WatchedSurfaces) -> list[Expr]:
    """Return the jumps in drifts and integrands that a delayed variable passes without noise."""
    copies = {delay.of(key) for delay in dynamics.model.delays for key in delay.sources}
    reads_the_past = Dependence(copies & dynamics.moving)
    nodes = walk([*dynamics.drift.values(), *watched.followed]) if copies else ()
    return [n for n in nodes if is_jump(n) and reads_the_past(n) and not dynamics.is_noisy(n)]


def as_at_its_source(b: Boundary) -> tuple[Boundary, Substitution] | None:
    """For a boundary in noisy variables at one lag, return that of their sources, and the way back.

    A replay's coefficients only lead to the next record. It is the sources' that say whether the
    model can get there.
    """
    delayed = delayed_noises(b.dynamics)
    if not b.normal.keys() <= delayed.keys() or len(_lags_in(b.dynamics, [b.gap])) != 1:
        return None
    sources = {y: delayed[y][1] for y in b.normal}
    present = Boundary(b.dynamics, substitute([b.gap], sources)[0], strict=b.strict)
    return present, Substitution({x: y for y, x in sources.items()})


def variance_left_out_of(copy: Expr) -> Expr:
    """Return the name of the variance rate that a source had, and that its copy's chord lacks."""
    return name(f"@variance left out of {copy.value}")


def variance_of_the_past(b: Boundary) -> Expr:
    """Return a gap's variance rate, with about as much as the chords have left out of it."""
    copies = [y for y in delayed_noises(b.dynamics) if y in b.normal]
    return b.variance + total(square(b.normal[y]) * variance_left_out_of(y) for y in copies)


def _lags_in(dynamics: Dynamics, roots: Iterable[Expr]) -> set[Expr]:
    """Return the lags at which the roots read noisy variables. That of the present is 0."""
    delayed = delayed_noises(dynamics)
    copies = {delay.of(key) for delay in dynamics.model.delays for key in delay.sources}
    names = [x for x in walk(roots) if x.op == "name"]
    is_present = any(x not in copies and dynamics.is_noisy(x) for x in names)
    return {delayed[x][0].lag for x in names if x in delayed} | ({ZERO} if is_present else set())


def is_watched(dynamics: Dynamics, watched: WatchedSurfaces, delay: Delay) -> bool:
    """Return whether a threshold, a wall or a maximum reads a noisy variable at this lag."""
    return delay.lag in _lags_in(dynamics, [*watched.gaps, *watched.maxima])


def constraints_on(
    dynamics: Dynamics, watched: WatchedSurfaces, delay: Delay
) -> dict[int, list[Boundary]]:
    """Return the surfaces that a replay at this lag must respect, by the process that moves them.

    They are the walls and thresholds of the present, and the thresholds of other lags. One of those
    is given as it will be read when the present state comes back.
    """
    surfaces = []
    for b in [*watched.noisy, *(wall.boundary for wall in watched.walls)]:
        lags = _lags_in(dynamics, [b.gap])
        if ZERO in lags:
            surfaces.append(b)
        elif len(lags) == 1 and delay.lag not in lags:
            (other,) = (each for each in dynamics.model.delays if each.lag in lags)
            now = {other.of(key): name(key) for key in other.sources}
            now |= {TIME: TIME + other.lag, has_begun(other.lag): ONE}
            surfaces.append(Boundary(dynamics, substitute([b.gap], now)[0]))
    replayed = {k for key in delay.sources for k in dynamics.rows.get(name(key), ())}
    found: dict[int, list[Boundary]] = {}
    for b in surfaces:
        for k in sorted(replayed.intersection(b.noise_coefficients)):
            found.setdefault(k, []).append(b)
    return found


def best_order(dynamics: Dynamics, watched: WatchedSurfaces) -> float:
    """Return the weak order that the delays allow.

    Between two records of the past, each lag draws a Brownian bridge of its own. That has the right
    law by itself. But it is independent of the bridge that the path drew there when that time was
    the present, and of those of other lags, whereas in truth all are the same. And near one of the
    ``constraints_on`` it, a chord takes its place. For a step h:

    - The order is 1/2 if a noisy variable is watched at two lags, of which one may be 0. A chord
      misses a crossing, or two bridges disagree on one, if the path's maximum is within √h of the
      threshold, which has a chance of order √h.
    - It is 1 if resets or the property read two lags, since the covariance of the two is then wrong
      by the variance of a bridge, which is of order h. It is also 1 if a threshold is watched in
      the present alone, since a chord lacks that variance.
    - Otherwise the delays do not limit the order, and this returns 2.

    These are arguments from scaling, and not theorems. The tests of delays measure the first two.
    """
    if not delayed_noises(dynamics):
        return 2.0
    watchers = _lags_in(dynamics, [*watched.gaps, *watched.maxima])
    if len(watchers) > 1:
        return 0.5
    read = [*watched.read_at_events, *watched.read_at_breakpoints, *watched.followed]
    readers = _lags_in(dynamics, read)
    return 1.0 if ZERO in watchers or len((readers | watchers) - {ZERO}) > 1 else 2.0
