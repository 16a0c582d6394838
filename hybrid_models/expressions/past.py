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

_DIGITS_OF_A_HASH = 8
"""A lag that is a formula is named by this many digits of its hash."""


def earlier(value: Expr, time: Expr, scope: Scope) -> Expr:
    """Return the template of a variable's or a definition's value at the time ``t - lag``."""
    if any(n.op in ("index", "element", "over") for n in walk([value, time])):
        return node("earlier", [value, time])
    return _delayed(value, _lag_in(time, scope), scope)


def delayed_name(key: str, lag: Expr) -> str:
    """Return a name such as ``x(t - lag)``, which has spaces and so is never a user's."""
    return f"{key}(t - {lag_name(lag)})"


def lag_name(lag: Expr) -> str:
    if lag.op in ("name", "const"):
        return str(lag.value).removesuffix(".0") if lag.op == "const" else str(lag.value)
    return f"lag {digest([lag])[:_DIGITS_OF_A_HASH]}"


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
