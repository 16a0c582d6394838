"""These types of option read numbers in the forms that people type and paste.

They check only the form. The package ``api`` checks whether a value is in range.
"""

import contextlib
import math
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    _NumberType = click.ParamType[float]
else:
    _NumberType = click.ParamType  # It takes a type argument only from click 8.4 on.


class Number(_NumberType):
    """A finite number, which may have a typographic minus sign."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        from hybrid_models.expressions.spelling import plain

        return self.read(plain(value))

    def read(self, text: str) -> Any:
        with contextlib.suppress(ValueError):
            if math.isfinite(number := float(text)):
                return number
        self.fail(f"{text!r} is not a finite number, such as 0.001 or 1e-3.")


class Count(Number):
    """A whole number, which may be written with an exponent, as in ``1e6``."""

    def read(self, text: str) -> Any:
        with contextlib.suppress(ValueError):
            return int(text)
        with contextlib.suppress(ValueError):
            if float(text).is_integer():
                return int(float(text))
        self.fail(f"{text!r} is not a whole number, such as 1000 or 1e6.")


class CommaSeparated(Number):
    """A list of numbers of one type, with commas between them."""

    def __init__(self, each: Number) -> None:
        self._each = each

    def read(self, text: str) -> Any:
        return tuple(self._each.read(part.strip()) for part in text.split(","))


NUMBER = Number()
COUNT = Count()
NUMBERS = CommaSeparated(NUMBER)
COUNTS = CommaSeparated(COUNT)
