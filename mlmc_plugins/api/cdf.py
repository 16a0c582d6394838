"""A functional's whole distribution function, from one set of paths."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np

from hybrid_models.expressions.expr import Expr
from hybrid_models.properties.reader import parse_quantity
from mlmc_plugins.api.estimation import Question, answer
from mlmc_plugins.api.options import Options, whole
from mlmc_plugins.api.scouting import stable_level
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.errors import UsageError
from mlmc_plugins.results.distribution import Distribution
from mlmc_plugins.results.result import Result
from mlmc_plugins.sampling.quantity import of_functionals

DEFAULT_POINTS, MOST_POINTS = 41, 1000
_SCOUTS = 1000


def cdf(
    model: ModelLike,
    functional: str,
    *,
    at: Iterable[float] | float | None = None,
    points: int | None = None,
    **options: Unpack[Options],
) -> Distribution:
    """Estimate P(functional <= s) at each s in ``at``, each to the accuracy ``eps``.

    ``functional`` is a text such as ``"maximum(theta, 1)"``. Without ``at``, about ``points``
    evenly spaced values cover the bulk of the distribution. The options are those of ``check``,
    but nothing is smoothed.
    """
    session = Session(model, options, Options.__annotations__.keys() - {"smoother", "delta"})
    if session.settings.method == "paper":
        raise UsageError("the method paper estimates one point; use check, or another method")
    if at is not None and points is not None:
        raise UsageError("give at or points, not both")
    session.settings.check_method()
    if not isinstance(functional, str):
        raise UsageError(f"a functional is a text such as 'final(x, 1)', not {functional!r}")
    value, scouting, stepwise = parse_quantity(session.model, functional), 0, False
    if at is None:
        count = DEFAULT_POINTS if points is None else whole("points", points, least=2)
        at, stepwise, scouting = _bulk(session, value, _allowed(count))
    thresholds = _checked(at)
    quantity = of_functionals(session.model, [value <= s for s in thresholds], session.functional)
    texts = [f"P=? [ {_operand(functional, value)} <= {s!r} ]" for s in thresholds]
    (results,) = answer(session, [Question(texts, replace(quantity, margin=None), True)])
    results = [replace(r, cost=r.cost + scouting) for r in _monotone(results)]
    return Distribution(functional, tuple(thresholds), tuple(results), stepwise)


def _operand(text: str, value: Expr) -> str:
    return text.strip() if value.op == "call" else f"({text.strip()})"


def _checked(at: Iterable[float] | float) -> list[float]:
    values = list(at) if isinstance(at, Iterable) else [at]
    if not all(isinstance(s, numbers.Real) and math.isfinite(s) for s in values):
        raise UsageError(f"at must be finite numbers, not {at!r}")
    _allowed(len(values))
    return sorted({float(s) for s in values})


def _allowed(count: int) -> int:
    if not 0 < count <= MOST_POINTS:
        raise UsageError(f"ask for 1 to {MOST_POINTS} points, not {count}")
    return count


def _bulk(session: Session, value: Expr, count: int) -> tuple[list[float], bool, int]:
    """Points that span all but the outer half percent, whether they are a count's, and their cost.

    Their seed is fixed, so that a checkpoint finds the same points again.
    """
    sampler = session.sampler(of_functionals(session.model, [value], session.functional), seed=0)
    level, cost = stable_level(session, sampler)
    # A lone path has no spread to hide its bias in, so it takes finer steps.
    least, scouts = (5, _SCOUTS) if sampler.problem.random else (11, 1)
    values, spent = sampler.values(max(level + 2, least), scouts)
    low, high = np.quantile(values, [0.005, 0.995])
    if 0 < high - low < count - 3 and not (values % 1).any():
        return np.arange(math.floor(low) - 1.0, math.ceil(high) + 1).tolist(), True, cost + spent
    if high - low <= 1e-12 * abs(high):
        low, high = low + np.array([-0.1, 0.11]) * (abs(low) or 1)
    digits = 1 - math.floor(math.log10((high - low) / (count - 1)))
    start = round(math.floor(low * 10.0 ** (digits - 1)) / 10.0 ** (digits - 1), digits - 1)
    step = math.ceil((high - start) / (count - 1) * 10.0**digits) / 10.0**digits
    points = [round(start + i * step, digits) for i in range(count)]
    if value.op == "call" and "exit" in session.functional(value.value).declared("needs"):
        horizon = value.args[1].value
        points = [min(s, round(horizon - 10.0**-digits, digits)) for s in points]
    return points, False, cost + spent


def _monotone(results: list[Result]) -> list[Result]:
    """The nearest rising sequence. Its largest error is no greater than the raw estimates'."""
    estimates = [r.estimate for r in results if r.estimate is not None]
    if estimates == sorted(estimates):
        return results
    from scipy.optimize import isotonic_regression

    rising = isotonic_regression(estimates).x.tolist()
    return [
        replace(r, estimate=p, interval=(min(r.interval[0], p), max(r.interval[1], p)))
        for r, p in zip(results, rising, strict=True)
    ]
