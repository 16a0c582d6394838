"""The jitter of a fast variable behind a noisy one, which a stable stepper loses.

Let y follow a Wiener process x with a lag τ. A step much longer than τ ends with y on x. That is
nearly right for y, but leaves nothing of x - y. In general, the noise that a step puts into a
quantity should grow with its length. Where a shorter step would put in more, this one is too long.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from hybrid_models.expressions.expr import ZERO, Dependence, Expr, apply, fold, total, walk
from mlmc_plugins.equations.dynamics import Dynamics, square
from mlmc_plugins.equations.elimination import implicit_euler, solve
from mlmc_plugins.equations.feedback import decays

_SHORTER = 4.0
"""The step to compare with. By this factor, one that passes is at most twice the lag."""
_CLEARLY = 1.001
"""More than rounding could make of two equal variances."""


def loses_a_lag(dynamics: Dynamics, readers: Sequence[Expr], length: Expr) -> Expr:
    """Whether a shorter step would put more noise into one of the readers."""
    followers = [x for x in dynamics.drift if x not in dynamics.noisy]
    rates = [rate for x, rate in decays(dynamics).items() if x in followers]
    seen = [e for e in dict.fromkeys(readers) if _may_cancel(dynamics, e, followers)]
    if not (rates and seen):
        return ZERO
    brief = length / _SHORTER
    lengths = length, brief, apply("min", brief, 1 / fold("max", dict.fromkeys(rates), ZERO))
    kept, *shorter = (_variances(dynamics, seen, followers, each) for each in lengths)
    return fold("or", (other[e] > _CLEARLY * kept[e] for other in shorter for e in seen), ZERO)


def with_arguments(dynamics: Dynamics, readers: Sequence[Expr]) -> list[Expr]:
    """And what they take functions of. The square of a lag that is lost has no slope to show it."""
    return [*readers, *_arguments(dynamics, readers)]


def read_by_coefficients(dynamics: Dynamics) -> Iterator[Expr]:
    """The noise's sizes, and what the drifts take functions of.

    A lag is made up for in a drift that is linear in it, and in the drift that closes it.
    """
    yield from with_arguments(dynamics, [e for column in dynamics.columns for e in column.values()])
    for x, drift in dynamics.drift.items():
        is_own = Dependence({x})
        yield from (a for a in _arguments(dynamics, [drift]) if not is_own(a))


def _arguments(dynamics: Dynamics, roots: Iterable[Expr]) -> Iterator[Expr]:
    """Of each operation that is not linear in what moves. A comparison's is a difference."""
    for n in walk(roots):
        moving = [a for a in n.args if dynamics.moves(a)]
        is_scaling = len(moving) == 1 and (n.op == "mul" or (n.op == "div" and n.args[0] in moving))
        if n.op in ("lt", "le"):
            yield n.args[0] - n.args[1]
        elif not (is_scaling or n.op in ("add", "sub", "neg", "select")):
            yield from moving


def _may_cancel(dynamics: Dynamics, e: Expr, followers: Sequence[Expr]) -> bool:
    """The noise in a lone follower, taken by itself, only grows with the step."""
    used = dynamics.gradient(e).keys() & dynamics.x
    return not used.isdisjoint(followers) and len({*used, *followers}) > 1


def _variances(
    dynamics: Dynamics, readers: Sequence[Expr], followers: Sequence[Expr], length: Expr
) -> Mapping[Expr, Expr]:
    """What an implicit Euler step puts into each."""
    pushes = [dynamics.noise_coefficients(dynamics.drift[y]) for y in followers]
    noises = sorted({k for push in pushes for k in push})
    matrix = implicit_euler(dynamics.jacobian, followers, length)
    moves = solve(matrix, [[length * push.get(k, ZERO) for push in pushes] for k in noises])
    by_noise = {
        k: dict(zip(followers, move, strict=True)) for k, move in zip(noises, moves, strict=True)
    }
    found = {}
    for e in readers:
        loadings, gradient = dict(dynamics.noise_coefficients(e)), dynamics.gradient(e)
        for k, move in by_noise.items():
            indirect = total(slope * move[y] for y, slope in gradient.items() if y in move)
            loadings[k] = loadings.get(k, ZERO) + indirect
        found[e] = length * total(map(square, loadings.values()))
    return found
