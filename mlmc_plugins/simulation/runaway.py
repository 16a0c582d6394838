"""Noticing a count that runs away, so that its jumps come ever faster and its path never ends.

Many jumps prove nothing, as a large stable population has them too. But once a count is large it
follows its mean jump (the law of large numbers), so its future can be read from the rates. With
the rates λ_i and the jumps Δ_i, the state after n more jumps is about

    x + n Σ λ_i Δ_i / Σ λ_i,    and they take the time ∫ dn / Σ λ_i.

A path has run away if this gives more jumps before the horizon than any run could take, and nothing
on the way would stop it. Python checks that whenever the run pauses, so it adds nothing to a step.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Array, Expr, name, walk
from mlmc_plugins.equations.conditions import Condition
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.equations.start import at_their_means
from mlmc_plugins.simulation.failure import NO_STEP_HELPS, PathFailure
from mlmc_plugins.simulation.jumps import rates_of
from mlmc_plugins.simulation.path import Path

_JUMPS_AHEAD = np.append(0, np.geomspace(1, 1e11, 100))
"""The numbers of further jumps at which the rates are read. The last would take a path hours."""


class RunawayCheck:
    """Looks at the paths of one batch each time that its cost has doubled."""

    first_cost = 2**21
    """The path-steps before the first look. Most batches end sooner, and are never looked at."""
    most_paths = 16
    """The number of long-lived paths that one look examines."""
    large_count = 1e3
    """A variable follows its mean jump once it is this many times as large as its jumps."""
    least_rate_growth = 100.0
    """The total rate must grow by this factor. A rate that is high but steady is no fault."""
    brief_share_of_horizon = 1e-4
    """Variables that move between jumps are taken to be constant for this share of the horizon."""

    def __init__(
        self,
        path: Path,
        conditions: Sequence[Condition],
        parameters: Mapping[str, float],
        horizon: float,
    ) -> None:
        """``conditions`` are the guards and the goals, any of which might stop the growth."""
        self._path, self._conditions, self._horizon = path, conditions, horizon
        self._parameters = parameters
        self._next_cost = self.first_cost
        self._earlier: Mapping[Expr, Array] = {}

    def look(self, cost: int, read_lanes: Callable[[], Mapping[Expr, Array]]) -> None:
        """Raise ``PathFailure`` if a path that the last look also saw has run away."""
        if cost < self._next_cost:
            return
        self._next_cost = 2 * cost
        earlier, lanes, number = self._earlier, read_lanes(), self._path.number
        self._earlier = lanes
        if not earlier:
            return
        has_moved = np.any([lanes[x] != earlier[x] for x in self._path.dynamics.x if x in lanes], 0)
        long_lived = np.flatnonzero(has_moved & (lanes[number] == earlier[number]))
        for lane in long_lived[: self.most_paths]:
            state = {name(key): value for key, value in self._parameters.items()}
            state |= {variable: float(values[lane]) for variable, values in lanes.items()}
            with np.errstate(all="ignore"):
                message = self._diagnose(state)
            if message is not None:
                raise PathFailure(message, NO_STEP_HELPS, int(state[number]))

    @functools.cached_property
    def _rates_and_jumps(self) -> tuple[dict[int, Expr], dict[tuple[int, Expr], Expr]]:
        """The rates λ_i, and the mean jump Δ_i of each variable that a transition i resets."""
        dynamics = self._path.dynamics
        rates = rates_of(dynamics)
        return rates, {
            (i, name(v)): at_their_means([dynamics.value_at_event(value)])[0] - name(v)
            for i in rates
            for v, value in dynamics.model.transitions[i].reset.items()
        }

    def _diagnose(self, state: Mapping[Expr, float]) -> str | None:
        """Return the error message if the path runs away from this state."""
        dynamics, (rates, jumps) = self._path.dynamics, self._rates_and_jumps
        transitions = dynamics.model.transitions
        holds = [c.given(lambda boundary: boundary.holds) for c in self._conditions]
        nodes = walk([*rates.values(), *jumps.values(), *holds])
        read = {n for n in nodes if n.op == "name"}
        # Python code may refuse a state that no path has come to.
        if not read <= state.keys() or any(n.op == "external" for n in nodes):
            return None

        now = _evaluated([*rates.values(), *jumps.values()], state)
        small = {
            x
            for (_, x), jump in jumps.items()
            if x in dynamics.walls or not abs(state[x]) >= self.large_count * abs(now[jump][0])
        }
        large = {x: mean[0] for x, mean in _mean_jumps(rates, jumps, now).items() if x not in small}
        if not large:
            return None

        line = {x: state[x] + _JUMPS_AHEAD * mean for x, mean in large.items()}
        ahead = _evaluated([*rates.values(), *jumps.values(), *holds], {**state, **line})
        later_jumps = _mean_jumps(rates, jumps, ahead)
        total_rate = np.sum([ahead[rate] for rate in rates.values()], axis=0)
        waits = np.diff(_JUMPS_AHEAD) / total_rate[:-1]
        time_left = self._horizon - state[TIME]
        if not dynamics.moving.isdisjoint(read):
            time_left = min(time_left, self.brief_share_of_horizon * self._horizon)
        growth = [e for (i, x), jump in jumps.items() if x in large for e in (rates[i], jump)]
        held_fixed = set(walk([*growth, *holds])) - large.keys()
        upsetting = [
            rate
            for i, rate in rates.items()
            if (transitions[i].targets and MODE in held_fixed)
            or not held_fixed.isdisjoint(map(name, transitions[i].reset))
        ]
        runs_away = (
            all((ahead[rate] >= 0).all() for rate in rates.values())
            and all((later_jumps[x] * mean >= 0).all() for x, mean in large.items())
            and all(np.ptp(ahead[condition]) == 0 for condition in holds)
            and total_rate[-1] >= self.least_rate_growth * total_rate[0]
            and waits.sum() < time_left
            and sum(ahead[rate][:-1] @ waits for rate in upsetting) < 1
        )
        if not runs_away:
            return None
        fastest = max(rates, key=lambda i: ahead[rates[i]][-1])
        drivers = [x for x in walk([rates[fastest]]) if x in large] or [*large]
        x = max(drivers, key=lambda x: abs(large[x] / state[x]))
        advice = (
            f"If {x.value} is a count, make the rate 0 where too few are left, as n * (n - 1) does "
            "for a reaction that takes two"
            if state[x] < 0
            else f"Give the growth a limit, or end it with a `when` on {x.value}, or ask about a "
            "shorter time"
        )
        return (
            f"{x.value} runs away: it is {state[x]:.6g} at t = {state[TIME]:.6g}, and "
            f"{transitions[fastest].label} fires ever faster, so that the path would need more "
            f"than {_JUMPS_AHEAD[-1]:.0e} jumps to reach t = {self._horizon:.6g}. {advice}"
        )


def _evaluated(
    expressions: Sequence[Expr], given: Mapping[Expr, Array | float]
) -> dict[Expr, Array]:
    """Evaluate the expressions, with one value for each entry of ``_JUMPS_AHEAD``."""
    values = evaluate(expressions, given)
    return {
        e: np.broadcast_to(value, _JUMPS_AHEAD.shape)
        for e, value in zip(expressions, values, strict=True)
    }


def _mean_jumps(
    rates: Mapping[int, Expr], jumps: Mapping[tuple[int, Expr], Expr], values: Mapping[Expr, Array]
) -> dict[Expr, Array]:
    """Return Σ λ_i Δ_i / Σ λ_i for each variable that a spontaneous transition resets."""
    total_rate = np.sum([values[rate] for rate in rates.values()], axis=0)
    means: dict[Expr, Array] = {}
    for (i, x), jump in jumps.items():
        means[x] = means.get(x, 0) + values[rates[i]] * values[jump] / total_rate
    return means
