"""Do arithmetic on numbers and parameters so that it gives the result that the modeller means.

In binary floating point 0.07 * 100 is 7.000000000000001, and a count that starts there never comes
down to 0. So where the operands and the exact result are decimals that a float can stand for, the
operation is done in decimal. ``rounding`` has the rule for values that are only known on a path.
"""

import decimal
import math
import sys

UNIT_ROUNDOFF = sys.float_info.epsilon / 2
"""One operation changes its result by at most this share (Higham, 2002, section 2.1)."""
RELATIVE_ERROR = 4 * UNIT_ROUNDOFF
"""A number, a parameter or a variable is taken to be known to within this share of its size. That
allows for the few operations that went into it."""

_DECIMAL_OPERATIONS = {
    "add": decimal.Context.add,
    "sub": decimal.Context.subtract,
    "mul": decimal.Context.multiply,
    "div": decimal.Context.divide,
}
_HOLDS_FOR_EQUAL_SIDES = {"lt": 0.0, "le": 1.0, "eq": 1.0, "ne": 0.0}


def as_meant(op: str, operands: list[float], result: float) -> float:
    """Correct the floating-point ``result`` of an operation on constants.

    Sides that differ only by rounding compare as equal, short decimals are computed exactly, and a
    product, a quotient or the argument of ``floor`` that is within rounding of a whole number is
    that number.
    """
    if not all(map(math.isfinite, (*operands, result))):
        return result
    if all(operand.is_integer() for operand in operands):
        return result
    if op in _HOLDS_FOR_EQUAL_SIDES and _are_equal(*operands):
        return _HOLDS_FOR_EQUAL_SIDES[op]
    if op in _DECIMAL_OPERATIONS and (exact := _in_decimal(op, operands)) is not None:
        return exact
    if op in ("mul", "div", "floor"):
        value = operands[0] if op == "floor" else result
        if _are_equal(value, round(value)):
            return float(round(value))
    return result


def _are_equal(a: float, b: float) -> bool:
    return abs(a - b) <= RELATIVE_ERROR * abs(a) + RELATIVE_ERROR * abs(b)


def _in_decimal(op: str, operands: list[float]) -> float | None:
    """Compute in decimal, or return None if that needs more digits than a float is sure to keep."""
    context = decimal.Context(prec=sys.float_info.dig, traps=[])
    a, b = (context.create_decimal(repr(operand)) for operand in operands)
    result = _DECIMAL_OPERATIONS[op](context, a, b)
    return None if context.flags[decimal.Inexact] else float(result)
