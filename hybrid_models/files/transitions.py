"""Read the transitions."""

import math
from collections.abc import Iterable, Mapping

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.copies import Copies, unbound_indices
from hybrid_models.expressions.expansion import Binding
from hybrid_models.expressions.expr import ZERO, Expr
from hybrid_models.expressions.scope import GUARD, PROBABILITY, RATE, RESET, Role, Scope
from hybrid_models.expressions.spelling import plain
from hybrid_models.expressions.templates import Index
from hybrid_models.expressions.vocabulary import entry_name
from hybrid_models.files.entries import check_count, check_keys, describe, mode_name, table
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import base_of, numbers_of, subscripts_of
from hybrid_models.messages import Place, clip, listing, quote, suggest
from hybrid_models.model import Transition

_KEYS = ("from", "to", "when", "rate", "reset")
_PROBABILITY_TOLERANCE = 1e-9
"""Probabilities may miss [0, 1], or a sum of 1, by this much, which allows for rounding."""


def read_transitions(given: object, formulas: Formulas, place: Place) -> tuple[Transition, ...]:
    if not isinstance(given, list | tuple):
        raise place.error(
            f"expected a list of transitions, not {describe(given)}. In a file, start each with "
            "[[transitions]], in double brackets."
        )
    check_count(given, limits.TRANSITIONS, "transitions", place)
    found: list[Transition] = []
    for number, entries in enumerate(given):
        found += _Reader(number, table(entries, place / number), formulas, place / number).copies()
        check_count(found, limits.TRANSITIONS, "transitions", place)
    return tuple(found)


class _Reader:
    """Reads one transition as it is written, which stands for a copy for each value of its
    indices."""

    def __init__(
        self, number: int, entries: Mapping[str, object], formulas: Formulas, place: Place
    ) -> None:
        check_keys(entries, _KEYS, place)
        if ("when" in entries) == ("rate" in entries):
            raise place.error(
                "a transition needs exactly one of 'when' (a condition that forces it) and 'rate'. "
                'For a rate that applies only at times, write rate = "condition ? r : 0".'
            )
        self._number, self._entries, self._formulas, self._place = number, entries, formulas, place
        self._scope = formulas.scope
        self._sources = _sources(entries, formulas.scope, place / "from")
        self._key, self._role = ("when", GUARD) if "when" in entries else ("rate", RATE)

    def copies(self) -> list[Transition]:
        """Return the copies, leaving out any that a condition on its indices rules out."""
        entries, key, place = self._entries, self._key, self._place
        indices = self._indices() if self._scope.vocabulary.indices else []
        with place.blamed():
            copies = Copies.over(indices, self._scope)
        check_count(copies.bindings, limits.TRANSITIONS, "transitions", place)
        triggers = self._values(entries[key], self._role, place / key, copies)
        if copies.indices:
            kept = [b for b, e in zip(copies.bindings, triggers, strict=True) if e is not ZERO]
            copies, triggers = Copies(copies.indices, kept), [e for e in triggers if e is not ZERO]
        if key == "rate":
            _check_rates(map(self._scope.constant, triggers), place / key)
        parts = zip(
            copies.bindings, triggers, self._targets(copies), self._resets(copies), strict=True
        )
        return [
            Transition(
                label=self._label(binding, targets),
                sources=self._sources,
                when=trigger if key == "when" else None,
                rate=trigger if key == "rate" else None,
                targets=targets,
                reset=reset,
                number=self._number,
            )
            for binding, trigger, targets, reset in parts
        ]

    def _indices(self) -> list[Index]:
        """List the indices for whose values the transition is copied.

        Copies of a forced transition would all fire at once if their guards were the same. So
        there, an index that only the keys of the reset have makes no copies, and stands for all the
        entries together.
        """
        found = self._indices_in(self._entries[self._key], self._role, self._place / self._key)
        for mode, chance in self._chances.items():
            found += self._indices_in(chance, PROBABILITY, self._place / "to" / mode)
        for key, value in self._reset.items():
            place = self._place / "reset" / key
            with place.blamed():
                own = unbound_indices(subscripts_of(key, self._scope))
            found += [index for index in self._indices_in(value, RESET, place) if index not in own]
            if self._key == "rate":
                found += own
        return found

    @property
    def _chances(self) -> dict[str, object]:
        given, place = self._entries.get("to", {}), self._place / "to"
        if isinstance(given, list | tuple):
            raise place.error(
                "give one mode, or each one's probability: to = { a = 0.5, b = 0.5 }."
            )
        chances = (
            table(given, place) if isinstance(given, Mapping) else {mode_name(given, place): 1}
        )
        return {_mode(mode, self._scope, place): chance for mode, chance in chances.items()}

    @property
    def _reset(self) -> dict[str, object]:
        return table(self._entries.get("reset", {}), self._place / "reset")

    def _targets(self, copies: Copies) -> list[dict[str, Expr]]:
        place = self._place / "to"
        chances = {
            mode: self._values(chance, PROBABILITY, place / mode, copies)
            for mode, chance in self._chances.items()
        }
        found = [{m: each[k] for m, each in chances.items()} for k in range(len(copies.bindings))]
        if "to" in self._entries:
            with place.blamed():
                for targets in found:
                    _check_probabilities({m: self._scope.constant(p) for m, p in targets.items()})
        return found

    def _resets(self, copies: Copies) -> list[dict[str, Expr]]:
        """Return each copy's new values, by variable."""
        found: list[dict[str, Expr]] = [{} for _ in copies.bindings]
        for key, given in self._reset.items():
            place = self._place / "reset" / key
            with place.blamed():
                subscripts = subscripts_of(key, self._scope)
                rest = (
                    index for index in unbound_indices(subscripts) if index not in copies.indices
                )
                own = Copies.over(rest, self._scope)
                self._scope.count_operations(len(copies.bindings) * len(own.bindings))
                bindings = [{**a, **b} for a in copies.bindings for b in own.bindings]
                both = Copies([*copies.indices, *own.indices], bindings)
                variables = [
                    entry_name(base_of(key), n) for n in numbers_of(subscripts, both, self._scope)
                ]
            for variable in (v for v in variables if v not in self._scope.variables):
                advice = _advice_on_reset(variable, self._scope)
                raise place.error(f"{quote(variable)} is not a variable. {advice}")
            values = self._values(given, RESET, place, both)
            for k, (variable, value) in enumerate(zip(variables, values, strict=True)):
                if variable in (reset := found[k // len(own.bindings)]):
                    raise place.error(
                        f"{quote(variable)} is reset twice. Rule that case out, as in "
                        """rate = "i != j ? r : 0", or use one key: "x[j]" = "j == i ? a : b"."""
                    )
                reset[variable] = value
        return found

    def _values(self, given: object, role: Role, place: Place, copies: Copies) -> list[Expr]:
        return self._formulas.values(given, role, self._sources, place, copies)

    def _indices_in(self, given: object, role: Role, place: Place) -> list[Index]:
        return self._formulas.indices(given, role, self._sources, place)

    def _label(self, binding: Binding, targets: Mapping[str, Expr]) -> str:
        """Return the name by which messages call one copy."""
        trigger, has_sources = self._entries[self._key], "from" in self._entries
        shown = getattr(trigger, "__name__", "a function") if callable(trigger) else str(trigger)
        start = listing(self._sources, most=3) if has_sources else "any mode"
        if targets:
            route = f"{start} -> {listing(targets, most=3)}, "
        else:
            route = f"in {start}, " if has_sources else ""
        copy = "".join(f"{index.word} = {value}, " for index, value in binding.items())
        return f"transition {self._number + 1} ({copy}{route}{self._key} {clip(plain(shown))})"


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


def _check_rates(values: Iterable[float | None], place: Place) -> None:
    """Refuse a constant rate that is impossible. None stands for one that depends on the state."""
    for value in values:
        if value is not None and not 0 <= value < math.inf:
            raise place.error(f"the rate is {value:g}, and it must be finite and not negative.")


def _check_probabilities(values: Mapping[str, float | None]) -> None:
    """Refuse what is wrong whatever the state. None stands for what depends on it."""
    known = {mode: value for mode, value in values.items() if value is not None}
    for mode, value in known.items():
        if not -_PROBABILITY_TOLERANCE <= value <= 1 + _PROBABILITY_TOLERANCE:
            raise ModelError(f"the probability of {quote(mode)} is {value:g}, outside [0, 1].")
    excess = sum(known.values()) - 1
    if excess > _PROBABILITY_TOLERANCE or (
        excess < -_PROBABILITY_TOLERANCE and len(known) == len(values)
    ):
        raise ModelError(
            f"the probabilities sum to {excess + 1:.12g}, not 1. List every outcome, staying "
            'included, and write a third as "1/3".'
        )


def _advice_on_reset(key: str, scope: Scope) -> str:
    if key == "mode":
        return "Change the mode with 'to'."
    if key in scope.parameters:
        return "Parameters never change: move it to [initial]."
    return suggest(key, scope.variables, "variables")
