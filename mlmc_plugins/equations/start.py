"""Computes a typical start state in numbers, for trying a component before any path is run."""

import functools
import math
from collections.abc import Sequence

from hybrid_models.expressions.distributions import clipped, split_draw
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Array, Expr, apply, name, substitute, walk
from mlmc_plugins.equations.dynamics import MODE, Dynamics


@functools.lru_cache(maxsize=8)
def typical_start(dynamics: Dynamics) -> tuple[float, ...]:
    """Return each variable's start value, with each draw at its mean."""
    values = [dynamics.value(dynamics.model.initial[x.value]) for x in dynamics.x]
    start = dict(zip(dynamics.x, at_their_means(values), strict=True))
    confined = substitute([dynamics.confined.get(x, x) for x in dynamics.x], start)
    return tuple(map(float, evaluate(confined, _at_time_0(dynamics))))


def at_their_means(values: Sequence[Expr]) -> list[Expr]:
    """Replace each draw in the values by its mean, or by a value near that."""
    means: dict[Expr, Expr] = {}
    for n in (n for n in walk(values) if n.op == "draw"):
        law, args, bounds = split_draw(n.value[0], substitute(n.args, means))
        by_law = {"uniform": 0.5 * (args[0] + args[-1]), "exponential": 1 / args[0]}
        by_law["lognormal"] = apply("exp", args[0])
        by_law |= {"gamma": args[0] * args[-1], "weibull": args[-1]}
        by_law |= {"binomial": args[0] * args[-1], "beta": args[0] / (args[0] + args[-1])}
        means[n] = clipped(by_law.get(law, args[0]), bounds)
    return substitute(values, means)


def typical_value(dynamics: Dynamics, expression: Expr) -> float:
    """Evaluate an expression in the typical start state.

    A name that is not the model's is a monitor's hitting time, which is still infinite.
    """
    given: dict[Expr, Array | float] = {n: math.inf for n in walk([expression]) if n.op == "name"}
    given |= _at_time_0(dynamics) | dict(zip(dynamics.x, typical_start(dynamics), strict=True))
    return float(evaluate([expression], given)[0])


def _at_time_0(dynamics: Dynamics) -> dict[Expr, Array | float]:
    model = dynamics.model
    given: dict[Expr, Array | float] = {name(key): value for key, value in model.parameters.items()}
    return given | {TIME: 0.0, MODE: list(model.modes).index(model.initial_mode)}
