"""Reading the names and the values of the parameters that a study varies."""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable
from typing import TypeAlias

from hybrid_models import Model
from hybrid_models.expressions.spelling import plain, plain_name
from hybrid_models.messages import quote, suggest
from mlmc_plugins.errors import UsageError

Values: TypeAlias = Iterable[float] | float | str
"""A parameter's values are numbers, or a text such as ``"1,2,5"``, or ``"1:5"`` for a range."""

_DIGITS = 12
"""A range's points are rounded to so many digits, so that one is 20.4 and not
20.400000000000002."""


def parameter_of(model: Model, name: object) -> str:
    """Return the model's name for a parameter or an array of them, or raise ``UsageError``."""
    key = plain_name(str(name))
    if key not in model.parameters and not any(p.startswith(f"{key}[") for p in model.parameters):
        advice = suggest(key, model.parameters, "parameters")
        if key in model.variables:
            advice = "That is a variable; make its start value a parameter."
        raise UsageError(f"{model.name} has no parameter {quote(key)}. {advice}")
    return key


def split(names: str) -> list[str]:
    """Split a list of names at the commas that are not within an entry's brackets."""
    return re.split(r",(?![^\[]*\])", plain_name(names).replace(" ", ""))


def is_range(given: Values) -> bool:
    return isinstance(given, str) and ":" in given


def values_of(name: str, given: Values, points: int) -> list[float]:
    """Return the values that are listed, or ``points`` evenly spaced ones of a range."""
    if is_range(given):
        low, high = ends_of(name, given)
        return [
            float(f"{low + (high - low) * k / (points - 1):.{_DIGITS}g}") for k in range(points)
        ]
    if values := _numbers(name, given, ","):
        return values
    raise UsageError(f"give {name} at least one value")


def ends_of(name: str, given: Values) -> tuple[float, float]:
    """Return the two ends of a range, in the order given."""
    ends = _numbers(name, given, ":")
    if len(ends) != 2 or ends[0] == ends[1]:
        raise UsageError(
            f"the range of {name} needs two different ends and no step, as in {name}=0.5:2; "
            "points says how many values a sweep takes"
        )
    return ends[0], ends[1]


def _numbers(name: str, given: Values, separator: str) -> list[float]:
    parts = plain(given).split(separator) if isinstance(given, str) else given
    with contextlib.suppress(ValueError, TypeError):
        values = [float(parts)] if isinstance(parts, numbers.Real) else [*map(float, parts)]  # type: ignore[arg-type]
        if all(map(math.isfinite, values)):
            return values
    raise UsageError(
        f"the values of {name} must be finite numbers, as in {name}=1,2,5 or the range {name}=1:5, "
        f"and not {quote(str(given))}"
    )
