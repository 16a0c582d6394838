"""Gathers everything that a model and a quantity ask a path to watch for within a substep."""

from mlmc_plugins.equations.boundaries import walls_of
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.guards import guards_of
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.monitors.functionals import running_maxima_of
from mlmc_plugins.monitors.monitors import goals_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.monitors.sojourns import edges_of
from mlmc_plugins.simulation.jumps import rates_of


def watched_surfaces_of(dynamics: Dynamics, quantity: Quantity) -> WatchedSurfaces:
    """Return the guards, goals, rates, walls and expressions that the path must watch."""
    followed_calls = [call for call in quantity.calls if call.is_followed]
    followed = [(call, expression) for call in followed_calls for expression in call.expressions]
    maxima = (
        maximum
        for call in followed_calls
        for own in running_maxima_of(dynamics, call)
        for maximum in own.values()
    )
    sampled = [call for call in quantity.calls if not call.is_followed]
    at_breakpoints = [e for call in sampled if call.monitor is None for e in call.expressions]
    at_events = [e for call in sampled if call.monitor is not None for e in call.expressions]
    for transition in dynamics.model.transitions:
        at_events += [*transition.reset.values(), *transition.targets.values()]
    return WatchedSurfaces(
        guards=guards_of(dynamics),
        goals=goals_of(dynamics, quantity),
        rates=[*rates_of(dynamics).values()],
        followed=[dynamics.value(expression) for _, expression in followed],
        exact_degrees=[call.functional.declared("exact_degree") for call, _ in followed],
        maxima=[*dict.fromkeys(maxima)],
        walls=walls_of(dynamics),
        sojourns=edges_of(dynamics, quantity),
        read_at_breakpoints=[*map(dynamics.resolve, at_breakpoints)],
        read_at_events=[*map(dynamics.resolve, at_events)],
    )
