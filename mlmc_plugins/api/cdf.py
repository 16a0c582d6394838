"""``cdf`` estimates the whole distribution function of a functional, from one set of paths."""

import functools
import math
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Unpack

from hybrid_models.expressions.expr import Expr, walk
from hybrid_models.properties.property import Property
from hybrid_models.properties.reader import parse_quantity
from mlmc_plugins.api import ranges
from mlmc_plugins.api.estimation import answer
from mlmc_plugins.api.monotone import never_falling
from mlmc_plugins.api.options import Options, whole
from mlmc_plugins.api.points import chosen_points
from mlmc_plugins.api.questions import Point, Question
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.sharing import MOST_POINTS
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.errors import UsageError
from mlmc_plugins.monitors.composition import compose
from mlmc_plugins.results.distribution import Distribution

DEFAULT_POINTS = 41
"""More points give a smoother curve and sharper quantiles, and make a longer table."""

_PAST_THE_LAST_POINT = 1 / 16
"""A path waits for its event for this share of the last point longer. If it stopped at that point,
every path without the event would seem to have only just missed it."""


def cdf(
    model: ModelLike,
    functional: str,
    *,
    at: ranges.Values | None = None,
    points: int | None = None,
    **options: Unpack[Options],
) -> Distribution:
    """Estimate P(functional <= s) at each s in ``at``, each to the accuracy ``eps``.

    ``functional`` is a text such as ``"maximum(theta, 1)"``. ``at`` may be a range such as
    ``"20.2:20.4"``, which gets ``points`` evenly spaced values. Without ``at``, about as many cover
    the bulk of the distribution. The options are those of ``check``, but nothing is smoothed.
    """
    session = Session(model, options, Options.__annotations__.keys() - {"smoother", "delta"})
    if session.settings.method == "paper":
        raise UsageError("the method paper estimates one point; use check, or another method")
    if at is not None and points is not None and not ranges.is_range(at):
        raise UsageError("give at or points, not both, unless at is a range such as 0:2")
    session.settings.check_method()
    if not isinstance(functional, str):
        raise UsageError(f"a functional is a text such as 'final(x, 1)', not {functional!r}")
    asked = session.prepared_for(parse_quantity(session.model, functional, session.functionals))
    check_parameters_are_read(session, [asked])
    if session.quantity(asked).is_long_run:
        raise UsageError(
            "a long-run value has no spread to show; for the long-run law of x, use "
            "sweep with 'S=? [ x <= c ]', and vary c"
        )
    value, given = asked.body, asked.given
    budget, chosen = session.budget(), None
    texts = functools.partial(_property_texts, functional, asked)
    count = DEFAULT_POINTS if points is None else whole("points", points, least=2)
    if isinstance(at, str):
        at = ranges.values_of("at", at, _checked_count(count))
    if at is None:
        chosen = chosen_points(session, asked, _checked_count(count), texts, budget)
        at = chosen.at
    thresholds = _sorted_points(at)
    formulas = [value <= s for s in thresholds]
    censored_at = _censoring(session, asked, thresholds[-1])
    quantity = compose(session.model, formulas, session.functional, given, censored_at=censored_at)
    kept = None if chosen is None else chosen._asdict()
    question = Question(
        [Point(text, probability=True) for text in texts(thresholds)],
        replace(quantity, signed_distance=None),
        chosen=kept,
        spent=budget.cost,
    )
    (results,) = answer(session, [question])
    stepwise = chosen is not None and chosen.stepwise
    rising = never_falling(results, [1.0] * len(results))
    return Distribution(functional, tuple(thresholds), tuple(rising), stepwise)


def _censoring(session: Session, asked: Property, last_point: float) -> dict[Expr, float]:
    """If the functional is the time of an event, return it with the time to stop waiting for that.

    The condition of a conditional question may need the time itself.
    """
    value = asked.body
    if (
        value.op != "call"
        or last_point <= 0
        or (asked.given is not None and value in walk([asked.given]))
    ):
        return {}
    is_a_time = session.functional(value.value).declared("value_is") in ("hit", "exit")
    return {value: last_point * (1 + _PAST_THE_LAST_POINT)} if is_a_time else {}


def _property_texts(functional: str, asked: Property, thresholds: Sequence[float]) -> list[str]:
    """Write the property that each point answers. ``asked`` is the parsed ``functional``."""
    operand, condition = functional.strip(), ""
    if asked.given is not None:
        operand, given = (part.strip() for part in re.split(r"\bgiven\b", functional, maxsplit=1))
        condition = f" given {given}"
    if asked.body.op != "call":
        operand = f"({operand})"
    return [f"P=? [ {operand} <= {s!r}{condition} ]" for s in thresholds]


def _sorted_points(at: Iterable[float] | float) -> list[float]:
    values = list(at) if isinstance(at, Iterable) else [at]
    if not all(isinstance(s, numbers.Real) and math.isfinite(s) for s in values):
        raise UsageError(f"at must be finite numbers, not {at!r}")
    _checked_count(len(values))
    return sorted({float(s) for s in values})


def _checked_count(count: int) -> int:
    if not 0 < count <= MOST_POINTS:
        raise UsageError(f"ask for 1 to {MOST_POINTS} points, not {count}")
    return count
