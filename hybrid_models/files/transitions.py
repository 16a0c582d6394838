"""Read the transitions."""

import math
from collections.abc import Mapping, Sequence

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import ONE, Expr
from hybrid_models.expressions.scope import PROBABILITY, RATE, RESET, Scope
from hybrid_models.expressions.spelling import plain
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.tables import check_count, check_keys, describe, mode_name, table
from hybrid_models.messages import Place, clip, listing, quote, suggest
from hybrid_models.model import Transition

_KEYS = ("from", "to", "when", "rate", "reset")
_ROUNDING = 1e-9


def transition_tables(given: object, place: Place) -> Sequence[object]:
    if not isinstance(given, list | tuple):
        raise place.error(
            f"expected a list of transitions, not {describe(given)}. In a file, start each with "
            "[[transitions]], in double brackets."
        )
    check_count(given, limits.TRANSITIONS, "transitions", place)
    return given


def read_transition(index: int, given: object, formulas: Formulas, place: Place) -> Transition:
    entries = table(given, place)
    check_keys(entries, _KEYS, place)
    if ("when" in entries) == ("rate" in entries):
        raise place.error(
            "a transition needs exactly one of 'when' (a condition that forces it) and 'rate'. "
            'For a rate that applies only at times, write rate = "condition ? r : 0".'
        )
    sources = _sources(entries, formulas.scope, place / "from")
    when = rate = None
    if "when" in entries:
        when = formulas.guard(entries["when"], sources, place / "when")
    else:
        rate = _rate(entries["rate"], sources, formulas, place / "rate")
    targets = _targets(entries["to"], sources, formulas, place / "to") if "to" in entries else {}
    reset = _reset(entries.get("reset", {}), sources, formulas, place / "reset")
    return Transition(_label(index, entries, sources, targets), sources, when, rate, targets, reset)


def _mode(given: object, scope: Scope, place: Place) -> str:
    word = mode_name(given, place)
    with place.blamed():
        return scope.mode(word)


def _sources(entries: Mapping[str, object], scope: Scope, place: Place) -> tuple[str, ...]:
    if "from" not in entries:
        return tuple(scope.modes)
    given = entries["from"]
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        raise place.error("the list of modes is empty. Leave 'from' out to mean every mode.")
    return tuple(dict.fromkeys(_mode(mode, scope, place) for mode in listed))


def _rate(given: object, sources: Sequence[str], formulas: Formulas, place: Place) -> Expr:
    rate = formulas.value(given, RATE, sources, place)
    value = formulas.scope.constant(rate)
    if value is not None and not 0 <= value < math.inf:
        raise place.error(f"the rate is {value:g}, and it must be finite and not negative.")
    return rate


def _targets(
    given: object, sources: Sequence[str], formulas: Formulas, place: Place
) -> dict[str, Expr]:
    if isinstance(given, list | tuple):
        raise place.error("give one mode, or each one's probability: to = { a = 0.5, b = 0.5 }.")
    if not isinstance(given, Mapping):
        return {_mode(given, formulas.scope, place): ONE}
    targets = {
        _mode(mode, formulas.scope, place): formulas.value(p, PROBABILITY, sources, place / mode)
        for mode, p in table(given, place).items()
    }
    with place.blamed():
        _check_probabilities({mode: formulas.scope.constant(p) for mode, p in targets.items()})
    return targets


def _check_probabilities(values: Mapping[str, float | None]) -> None:
    """Refuse what is wrong whatever the state. None stands for what depends on it."""
    known = {mode: value for mode, value in values.items() if value is not None}
    for mode, value in known.items():
        if not -_ROUNDING <= value <= 1 + _ROUNDING:
            raise ModelError(f"the probability of {quote(mode)} is {value:g}, outside [0, 1].")
    excess = sum(known.values()) - 1
    if excess > _ROUNDING or (excess < -_ROUNDING and len(known) == len(values)):
        raise ModelError(
            f"the probabilities sum to {excess + 1:.12g}, not 1. List every outcome, staying "
            'included, and write a third as "1/3".'
        )


def _reset(
    given: object, sources: Sequence[str], formulas: Formulas, place: Place
) -> dict[str, Expr]:
    reset = {}
    for key, value in table(given, place).items():
        if key not in formulas.scope.variables:
            advice = _advice_on_reset(key, formulas.scope)
            raise (place / key).error(f"{quote(key)} is not a variable. {advice}")
        reset[key] = formulas.value(value, RESET, sources, place / key)
    return reset


def _advice_on_reset(key: str, scope: Scope) -> str:
    if key == "mode":
        return "Change the mode with 'to'."
    if key in scope.parameters:
        return "Parameters never change: move it to [initial]."
    return suggest(key, scope.variables, "variables")


def _label(
    index: int, entries: Mapping[str, object], sources: Sequence[str], targets: Mapping[str, Expr]
) -> str:
    key = "when" if "when" in entries else "rate"
    trigger = entries[key]
    shown = getattr(trigger, "__name__", "a function") if callable(trigger) else str(trigger)
    start = listing(sources, most=3) if "from" in entries else "any mode"
    if targets:
        route = f"{start} -> {listing(targets, most=3)}, "
    else:
        route = f"in {start}, " if "from" in entries else ""
    return f"transition {index + 1} ({route}{key} {clip(plain(shown))})"
