"""Finding the operation that made a value NaN or infinite, and saying how to mend it.

A path that fails hands Python the inputs of the expression at fault. The expression is evaluated
again with NumPy, and the bad value is followed down to the first operation that produced it. The
advice depends on that operation: ``max(x, 0)`` mends a square root, but neither a log nor 0/0.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import NAN, TIME, Array, Expr, walk
from hybrid_models.expressions.operations import NUMPY
from hybrid_models.model import Model

_MOST_NAMES_SHOWN = 4

_ZERO_BY_ZERO = (
    "0/0",
    "Give the quotient's limit at that point, as in abs(d) < 1e-9 ? limit : n / d",
)
_BY_ZERO = ("a division by 0", "Keep the divisor away from 0, as in n / max(d, 1e-9)")
_ZERO_TIMES_INFINITY = "Give the product's limit at that point, as in x > 0 ? x * log(x) : 0"
_TWO_INFINITIES = (
    "Rewrite the expression so that its terms stay finite, as exp(a - b) does for exp(a) / exp(b), "
    "or give its limit at that point with ? :"
)
_NEGATIVE_ROOT = (
    "the square root of a negative number",
    "Keep its argument at 0 or above, by [walls] or as in sqrt(max(x, 0))",
)
_NEGATIVE_POWER = (
    "a fractional power of a negative number",
    "Keep its base at 0 or above, by [walls] or as in max(x, 0)^p, or write sign(x) * abs(x)^p",
)
_POSITIVE_LOG = "Keep its argument above 0, by a wall above 0 or as in log(max(x, 1e-9))"
_OVERFLOW = (
    "an overflow, as a value has grown beyond 1e308",
    "Check the model for growth without bound. If it has none, but its drift grows faster than "
    "linearly, try the stepper tamed",
)
_PYTHON = (
    "a Python function of the model, which returned that value",
    "Make it return a finite number in this state",
)


def inputs_of(expressions: Sequence[Expr]) -> list[Expr]:
    """Return the nodes whose values ``explain_cause`` needs from the path."""
    return [n for n in walk(expressions) if n.op not in NUMPY and n.op not in ("const", "table")]


def explain_cause(
    model: Model, expressions: Sequence[Expr], inputs: Mapping[Expr, float]
) -> str | None:
    """Say why the first bad expression is bad and what to change, or return None if none is.

    An expression is bad if it is NaN or infinite, or if it is a test for NaN that holds.
    """
    # Single numbers get decimal arithmetic, which a path applies to parameters only.
    given: dict[Expr, Array | float] = {
        n: value if n.value in model.parameters else np.array([value])
        for n, value in inputs.items()
    }
    nodes = walk(expressions)
    values = {n: float(np.ravel(v)[0]) for n, v in zip(nodes, evaluate(nodes, given), strict=True)}
    for expression in expressions:
        if expression.op == "isnan":
            (expression,) = expression.args
        if not math.isfinite(values[expression]):
            origin = _origin(expression, values)
            if (found := _cause_and_advice(origin, values)) is not None:
                return f"The cause is {found[0]}{_where(model, origin, values)}. {found[1]}"
    return None


def _origin(n: Expr, values: Mapping[Expr, float]) -> Expr:
    """Follow a NaN or an infinity down to the operation that made it."""
    while True:
        operands: Sequence[Expr] = n.args
        if n.op == "select":
            operands = [n.args[1] if values[n.args[0]] else n.args[2]]
            if operands[0] is NAN:  # This stands for a comparison with a NaN.
                operands = [test.args[0] for test in walk(n.args[:1]) if test.op == "isnan"]
        is_alike = math.isnan if math.isnan(values[n]) else math.isinf
        source = next((a for a in operands if is_alike(values[a])), None)
        if source is None:
            return n
        n = source


def _cause_and_advice(origin: Expr, values: Mapping[Expr, float]) -> tuple[str, str] | None:
    if origin.op == "external":
        return _PYTHON
    if not origin.args:
        return None
    first, last = values[origin.args[0]], values[origin.args[-1]]
    if math.isinf(values[origin]):
        if origin.op == "log":
            return "the log of 0", _POSITIVE_LOG
        divides_by_zero = (origin.op == "div" and last == 0) or (origin.op == "pow" and first == 0)
        return _BY_ZERO if divides_by_zero else _OVERFLOW
    infinite = [_origin(a, values) for a in origin.args if math.isinf(values[a])]
    if not infinite:
        return {
            "div": _ZERO_BY_ZERO,
            "sqrt": _NEGATIVE_ROOT,
            "pow": _NEGATIVE_POWER,
            "log": ("the log of a negative number", _POSITIVE_LOG),
        }.get(origin.op)
    deeper = _cause_and_advice(infinite[0], values)
    if deeper is None or origin.op not in ("add", "sub", "mul", "div"):
        return deeper
    if origin.op == "mul" and deeper is _BY_ZERO:
        return _ZERO_BY_ZERO
    form = {"mul": "0*inf", "div": "inf/inf"}.get(origin.op, "inf-inf")
    cause = f"{form}, in which the infinity comes from {deeper[0]}"
    if deeper is _OVERFLOW:
        return cause, f"{_TWO_INFINITIES}. {deeper[1]}"
    return cause, _ZERO_TIMES_INFINITY if origin.op == "mul" else _TWO_INFINITIES


def _where(model: Model, origin: Expr, values: Mapping[Expr, float]) -> str:
    """Name the variables and parameters that the operation reads, if they are few."""
    known = {*model.variables, *model.parameters, TIME.value}
    read = [n for n in walk([origin]) if n.op == "name" and n.value in known]
    read = [n for n in read if not n.value.startswith("@")]
    if not 0 < len(read) <= _MOST_NAMES_SHOWN:
        return ""
    return ", where " + " and ".join(f"{n.value} = {values[n]:.6g}" for n in read)
