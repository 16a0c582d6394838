"""Read a value at an earlier time, such as ``x(t - lag)``.

It becomes a variable of its own, which ``hybrid_models.delays`` adds to the model. The vocabulary
keeps what each such variable stands for.
"""

import math

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Expr,
    digest,
    name,
    names,
    node,
    select,
    substitute,
    walk,
)
from hybrid_models.expressions.scope import Scope
from hybrid_models.messages import quote

_LONGEST_NAME = 60
"""A lag is named by its formula, up to this many characters. A longer one would swamp a message."""
_DIGITS_OF_A_HASH = 8
"""A part that is too long, or that reads a table, is named by this many digits of its hash."""
_OPERATORS = {"add": (" + ", 1), "sub": (" - ", 1), "mul": (" * ", 2), "div": (" / ", 2)}
"""The sign of each operator that is written between its operands, and how tightly it binds."""


def earlier(value: Expr, time: Expr, scope: Scope) -> Expr:
    """Return the template of a variable's or a definition's value at the time ``t - lag``."""
    if any(n.op in ("index", "element", "over") for n in walk([value, time])):
        return node("earlier", [value, time])
    return _delayed(value, _lag_in(time, scope), scope)


def delayed_name(key: str, lag: Expr) -> str:
    """Return a name such as ``x(t - lag)``, which has spaces and so is never a user's."""
    return f"{key}(t - {lag_name(lag)})"


def lag_name(lag: Expr) -> str:
    """Return a lag's formula, such as ``2 * tau``, in a form that can follow ``t - ``."""
    texts: dict[Expr, str] = {}

    def operand(n: Expr, least_binding: int) -> str:
        is_loose = n.op in _OPERATORS and _OPERATORS[n.op][1] < least_binding
        return f"({texts[n]})" if is_loose else texts[n]

    for n in walk([lag]):
        if n.op in ("name", "const"):
            texts[n] = str(n.value).removesuffix(".0")
            continue
        if n.op in _OPERATORS:
            sign, binding = _OPERATORS[n.op]
            text = operand(n.args[0], binding) + sign + operand(n.args[1], binding + 1)
        else:
            text = f"{'-' if n.op == 'neg' else n.op}({', '.join(texts[a] for a in n.args)})"
        is_legible = n.value is None and len(text) <= _LONGEST_NAME
        texts[n] = text if is_legible else f"formula {digest([n])[:_DIGITS_OF_A_HASH]}"
    return operand(lag, _OPERATORS["mul"][1])


def has_begun(lag: Expr) -> Expr:
    """Return the variable that is 0 before the time ``lag``, and 1 from then on."""
    return name(f"t has reached {lag_name(lag)}")


def _lag_in(time: Expr, scope: Scope) -> Expr:
    """Return the lag of a time, or raise an error if that is not t less a constant."""
    lag = -substitute([time], {TIME: ZERO})[0]
    if (value := scope.constant(lag)) is None:
        raise ModelError(
            "a lag cannot depend on the state, or be drawn. Make it of numbers and parameters."
        )
    if _slope(time) != 1:
        raise ModelError(
            "an earlier time must be t less a lag of numbers and parameters, as in x(t - 0.5). To "
            "keep the value of one moment, copy it into a variable with a transition's reset."
        )
    if not math.isfinite(value):
        raise ModelError(f"the lag is {value}. Check the parameters that it uses.")
    if value < 0:
        raise ModelError(f"the lag is {value:g}, so this time is in the future. It must be >= 0.")
    return lag if value else ZERO


def _slope(time: Expr) -> float:
    """Return how many times a sum has t as a term, or NaN if it uses t in any other way."""
    found: dict[Expr, float] = {}
    for n in walk([time]):
        slopes = [found[a] for a in n.args]
        if n.op in ("add", "sub", "neg"):
            last = slopes[-1] if n.op == "add" else -slopes[-1]
            found[n] = sum(slopes[:-1]) + last
        else:
            found[n] = math.nan if any(slopes) else float(n is TIME)
    return found[time]


def _delayed(value: Expr, lag: Expr, scope: Scope) -> Expr:
    if lag is ZERO:
        return value
    own, then = scope.vocabulary, {TIME: TIME - lag}
    for key in sorted(names([value]) & own.delayed.keys()):
        raise ModelError(f"this reads {quote(key)}, which is delayed already. Add the lags up.")
    for n in walk([value]):
        if n.op == "mode":
            raise ModelError(
                "the mode at an earlier time is not kept. Let the transitions set a variable, as "
                'in reset = { on = "1" }, and ask for on(t - lag).'
            )
        if n.op != "name" or n is TIME or n.value in scope.parameters:
            continue
        own.delayed[key := delayed_name(n.value, lag)] = n.value, lag
        then[n] = name(key)
        if (history := own.history.get(n.value)) is not None:
            (before,) = substitute([history], {TIME: TIME - lag})
            then[n] = select(has_begun(lag) > 0, then[n], before)
    return substitute([value], then)[0]
