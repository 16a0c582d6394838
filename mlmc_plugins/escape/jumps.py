"""Bounds the cumulant function K(s) = log E exp(s Y) of a random jump Y, over a box of states.

The cumulant functions of independent terms add. A term that is a draw from a common law has one in
closed form. Any other function of one draw is bounded between that draw's quantiles, and whatever
remains is bounded by its range. The bound is infinite if the tail is heavy, or is not known.
"""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from hybrid_models.expressions.distributions import split_draw
from hybrid_models.expressions.expr import ONE, ZERO, Expr, substitute, walk
from mlmc_plugins.escape.boxes import ANYTHING, Box, Interval
from mlmc_plugins.escape.polynomials import Combination, Expansion, truth_of
from mlmc_plugins.randomness.truncation import truncated_draws
from mlmc_plugins.records import Array

Cumulant = Callable[[float], float]

_CELLS = 2048
"""A law is cut into this many cells of equal chance. The bound on a mean is then too high by this
part of the jump's range, at most."""
_HALVINGS = 24
"""The last cell is halved this many times, since the far tail weighs most in E exp(s Y)."""
_DEEPEST_CHOICE = 4
"""A jump is taken apart at this many choices in a row, each of which doubles the work."""


def _of_uniform(s: float, low: float, high: float) -> Any:
    z = abs(s) * (high - low)
    return max(s * low, s * high) + (np.log(-np.expm1(-z) / z) if z else 0.0)


_CLOSED_FORMS: dict[str, Callable[..., Any]] = {
    "normal": lambda s, mean, sd: s * mean + (s * sd) ** 2 / 2,
    "uniform": _of_uniform,
    "exponential": lambda s, rate: -np.log1p(-s / rate),
    "gamma": lambda s, shape, scale: -shape * np.log1p(-s * scale),
    "laplace": lambda s, mean, scale: s * mean - np.log1p(-((s * scale) ** 2)),
    "poisson": lambda s, mean: mean * np.expm1(s),
    "binomial": lambda s, n, p: n * _log_mean_exp(np.array([1 - p, p]), np.array([0, s])),
}
"""Each is NaN where the expectation is infinite."""


class Cells(NamedTuple):
    """Bounds a random value by dividing its outcomes into cells.

    Cell k has the probability ``chances[k]``, and in it the value lies between ``low[k]`` and
    ``high[k]``. The chances sum to 1.
    """

    chances: Array
    low: Array
    high: Array


def cumulant_of(jump: Expr, expansion: Expansion, depth: int = 0) -> Cumulant:
    """Return a function that is nowhere below the jump's K(s), in any state of the box."""
    parts = _of_choice(jump, expansion, depth) if depth < _DEEPEST_CHOICE else None
    terms = [parts] if parts else _of_terms(jump, expansion)

    def bound(s: float) -> float:
        with np.errstate(all="ignore"):
            return float(np.fmin(sum(term(np.float64(s)) for term in terms), np.inf))

    return bound


def cells_of(value: Expr, box: Box) -> Cells:
    """There is only one cell, unless the value reads one draw, whose arguments are constants."""
    draws = draws_in([value])
    if len(draws) != 1 or any(a.op != "const" for a in draws[0].args):
        return Cells(np.ones(1), *map(np.atleast_1d, box.enclose(value)))
    chances, edges = _quantiles(draws[0])
    ends = box.narrowed({draws[0]: Interval(edges[:-1], edges[1:])}).enclose(value)
    return Cells(*np.broadcast_arrays(chances, *ends))


def draws_in(expressions: Iterable[Expr]) -> list[Expr]:
    return [n for n in walk(expressions) if n.op == "draw"]


def _of_choice(jump: Expr, expansion: Expansion, depth: int) -> Cumulant | None:
    """Take a jump apart at a coin or a ``? :``, if the branches are independent of the outcome."""
    for n in walk([jump]):
        is_coin = n.op == "draw" and n.value[0] == "bernoulli"
        if not (is_coin or (n.op == "select" and truth_of(n.args[0], expansion.box) is None)):
            continue
        test = n if is_coin else n.args[0]
        branches = [substitute([jump], {test: value})[0] for value in (ONE, ZERO)]
        is_two_valued = is_coin or test.op in ("lt", "le", "eq", "ne", "and", "or", "not")
        if not is_two_valued or not set(draws_in([test])).isdisjoint(draws_in(branches)):
            continue
        if is_coin:
            chances = np.clip(expansion.box.enclose(n.args[0]), 0, 1)
        else:
            cells = cells_of(test, expansion.box)
            chances = np.array([cells.chances @ cells.low, cells.chances @ cells.high])
        own = [cumulant_of(branch, expansion, depth + 1) for branch in branches]
        return lambda s: max(
            _log_mean_exp(np.array([p, 1 - p]), np.array([k(s) for k in own])) for p in chances
        )
    return None


def _of_terms(jump: Expr, expansion: Expansion) -> list[Cumulant]:
    """Terms that share a draw are not independent, so they are bounded together.

    A draw is known by its serial number, which a lognormal draw shares with its logarithm.
    """
    terms = [(expansion.written(monomial), c) for monomial, c in expansion(jump).items()]
    uses = Counter(draw.value[1] for term, _ in terms for draw in draws_in([term]))
    found, sums, rest = [], {}, ZERO
    for term, c in terms:
        if not (draws := draws_in([term])) or any(uses[draw.value[1]] > 1 for draw in draws):
            rest += c * term
        elif draws == [term] and _is_a_sum_over_the_state(term):
            sums[term] = c
        else:
            found.append(_of_term(c, term, expansion.box))
    if not sums:
        return [*found, _of_term(1, rest, expansion.box)]
    combination = Combination(expansion, [rest, *(draw.args[0] for draw in sums)])

    def of_sums(s: float) -> float:
        units = (
            _CLOSED_FORMS[draw.value[0]](c * s, 1, *(a.value for a in draw.args[1:]))
            for draw, c in sums.items()
        )
        return combination.ceiling([s, *units])

    return [*found, of_sums]


def _is_a_sum_over_the_state(draw: Expr) -> bool:
    """Whether K(s) is proportional to an argument that varies, as in poisson(2 * x)."""
    first, *others = (a.op == "const" for a in draw.args)
    return draw.value[0] in ("poisson", "binomial", "gamma") and not first and all(others)


def _of_term(factor: float, term: Expr, box: Box) -> Cumulant:
    is_a_draw = term.op == "draw" and all(a.op == "const" for a in term.args)
    if is_a_draw and term.value[0] in _CLOSED_FORMS:
        return lambda s: _CLOSED_FORMS[term.value[0]](factor * s, *(a.value for a in term.args))
    chances, low, high = cells_of(term, box)
    hazard = 0.0
    if is_a_draw and _is_log_concave(term) and low[-1] > low[-2]:
        # Its hazard rate never falls. Beyond the last edge it is therefore at least the mean rate
        # in the cell before, and the excess is smaller than an exponential draw with that rate.
        hazard = math.log(2) / (low[-1] - low[-2])

    def bound(s: float) -> float:
        s *= factor
        exponents = s * (high if s > 0 else low)
        if 0 < s < hazard:
            exponents[-1] = min(exponents[-1], s * low[-1] - math.log1p(-s / hazard))
        return _log_mean_exp(chances, exponents)

    return bound


def _is_log_concave(draw: Expr) -> bool:
    """Whether the logarithm of the law's density is concave. Truncation keeps it so."""
    law, args, _ = split_draw(draw.value[0], draw.args)
    has_a_shape = law in ("weibull", "gamma")
    return args[0].value >= 1 if has_a_shape else law in ("normal", "exponential", "laplace")


@functools.lru_cache(maxsize=64)
def _quantiles(draw: Expr) -> tuple[Array, Array]:
    """Return the chance of each cell of a draw's law, and the edges of the cells."""
    law, args, bounds = split_draw(draw.value[0], draw.args)
    inner = np.append(np.arange(1, _CELLS), _CELLS - 0.5 ** np.arange(1, _HALVINGS + 1)) / _CELLS
    settings = [*([b.value for b in bounds] or ANYTHING), *(a.value for a in args)]
    (edges,) = truncated_draws(law, np.array(np.broadcast_arrays(inner, *settings)))
    low, high = Box({}).enclose(draw)
    return np.diff([0, *inner, 1]), np.array([low, *edges, high])


def _log_mean_exp(chances: Array, exponents: Array) -> float:
    """Return log Σ chances × exp(exponents), with all its digits when the exponents are small."""
    chances, exponents = chances[chances > 0], np.fmin(exponents[chances > 0], np.inf)
    top = float(exponents.max())
    return top + float(np.log1p(chances @ np.expm1(exponents - top))) if np.isfinite(top) else top
