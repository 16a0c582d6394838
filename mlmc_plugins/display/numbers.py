"""This module writes numbers for people, with as many digits as their errors justify."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

_MOST_DIGITS = 14
"""No more than this many digits follow the first one, as double precision has no more to show."""

_SMALL = 1e-4
"""A value below this is given a relative error. One this near to 1 is written as 1 less a value."""

_LEAST_RELATIVE_ERROR = 0.001
"""A smaller relative error is written as an absolute one, because three digits would hide it."""

_ROUGH_RELATIVE_ERROR = 0.03
"""With a larger relative error, an estimate gets two significant digits and not three."""

_LEAST_PLAIN_EXPONENT = -4
"""A number whose first digit has a lower power of ten is written with an exponent."""

_LONGEST_PLAIN_INTEGER = 5
"""A whole number with more digits is written with an exponent."""

_EXACT = Context(prec=1000)
"""This has enough digits for any double, so that only the rounding that is asked for happens."""


@dataclass(frozen=True)
class Digits:
    """The format that an estimate shares with its error and the ends of its interval."""

    last: int | None
    """The power of ten of the last digit, or None if there is no finite error to decide it."""
    exponent: int = 0
    """The power of ten that is written after the digits, unless it is 0."""

    @classmethod
    def of(cls, value: float, error: float) -> "Digits":
        """Choose the format whose last digit is the second significant digit of the error."""
        if not 0 < error < math.inf:
            return cls(None)
        first = _decimal(max(abs(value), error)).adjusted()
        last = max(_decimal(error).adjusted() - 1, first - _MOST_DIGITS)
        return cls(last, 0 if first >= _LEAST_PLAIN_EXPONENT and last <= 0 else first)

    def write(self, value: float, rounding: str = ROUND_HALF_EVEN) -> str:
        if self.last is None or not math.isfinite(value):
            return brief(value, 6)
        rounded = _decimal(value).quantize(Decimal(1).scaleb(self.last), rounding, _EXACT)
        text = f"{(rounded or abs(rounded)).scaleb(-self.exponent, _EXACT):f}"
        return f"{text}e{self.exponent}" if self.exponent else text


def measured(estimate: float | None, interval: tuple[float, float]) -> tuple[str, str]:
    """Write an estimate as ``estimate ± radius``, and its interval as ``[low, high]``.

    The radius is the distance to the further end of the interval. The ends are rounded outwards, so
    the printed interval contains the true one.
    """
    low, high = interval
    radius = high - low if estimate is None else max(estimate - low, high - estimate)
    if estimate is not None and 0 < 1 - estimate < _SMALL and high <= 1 and radius < _SMALL:
        text, _ = measured(1 - estimate, (1 - high, 1 - low))
        near, far = (f"1 − {brief(1 - end, 2)}" if end < 1 else "1" for end in (high, low))
        return "1 − " + (text if text.endswith("%") else f"({text})"), f"[{far}, {near}]"
    digits = Digits.of(high if estimate is None else estimate, radius)
    ends = f"[{digits.write(low, ROUND_FLOOR)}, {digits.write(high, ROUND_CEILING)}]"
    if estimate is None:
        return "none", ends
    if radius == math.inf:
        return f"{brief(estimate, 4)}, error unbounded", ends
    if 0 < radius < abs(estimate) < _SMALL and radius > _LEAST_RELATIVE_ERROR * abs(estimate):
        figures = 2 if radius > _ROUGH_RELATIVE_ERROR * abs(estimate) else 3
        return f"{brief(estimate, figures)} ± {brief(100 * radius / abs(estimate), 2)}%", ends
    return f"{digits.write(estimate)} ± {digits.write(radius)}", ends


def rounded(estimate: float, interval: tuple[float, float]) -> str:
    """Write the estimate alone, with the digits that its interval justifies."""
    radius = max(estimate - interval[0], interval[1] - estimate)
    return Digits.of(estimate, radius).write(estimate)


def brief(value: float | None, digits: int = 3) -> str:
    """Write a value with this many significant digits and a short exponent, or a dash for None."""
    if value is None:
        return "-"
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    if exponent and 0 < int(exponent) < _LONGEST_PLAIN_INTEGER:
        return f"{float(f'{mantissa}e{exponent}'):.0f}"
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def assignments(values: Mapping[str, float]) -> str:
    """Write values of parameters, as in ``a = 1, b = 2``."""
    return ", ".join(f"{name} = {brief(value, 15)}" for name, value in values.items())


def percent(share: float) -> str:
    return f"{100 * share:.12g}%"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in ``1 step`` or ``1,024 steps``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _decimal(value: float) -> Decimal:
    return Decimal(repr(float(value)))
