"""Read the transitions, and write out a copy of each for each value of its indices."""

import math
from collections.abc import Iterable, Mapping
from typing import get_args

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.copies import Copies, unbound_indices
from hybrid_models.expressions.expansion import Binding
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, names, walk
from hybrid_models.expressions.parts import with_ages_compared
from hybrid_models.expressions.scope import (
    GUARD,
    PERIOD,
    PROBABILITY,
    RATE,
    RESET,
    TIMER,
    Role,
    Scope,
)
from hybrid_models.expressions.spelling import plain, plain_name
from hybrid_models.expressions.templates import Index
from hybrid_models.expressions.vocabulary import entry_name
from hybrid_models.files.components import Modes, ModesTemplate
from hybrid_models.files.entries import check_count, check_keys, describe, mode_name, table, text
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import base_of, numbers_of, subscripts_of
from hybrid_models.files.lowering import Trigger, Written
from hybrid_models.messages import Place, clip, listing, quote, suggest
from hybrid_models.model import PROBABILITY_TOLERANCE

_ROLES = {"when": GUARD, "rate": RATE, "after": TIMER, "every": PERIOD, "upon": GUARD}
_KEYS = ("from", "to", *_ROLES, "reset", "name")


def read_transitions(given: object, formulas: Formulas, place: Place) -> list[Written]:
    if not isinstance(given, list | tuple):
        raise place.error(
            f"expected a list of transitions, not {describe(given)}. In a file, start each with "
            "[[transitions]], in double brackets."
        )
    check_count(given, limits.TRANSITIONS, "transitions", place)
    found: list[Written] = []
    for number, entries in enumerate(given):
        found += _Reader(number, table(entries, place / number), formulas, place / number).copies()
        check_count(found, limits.TRANSITIONS, "transitions", place)
    return found


class _Reader:
    """Reads one transition as it is written, which stands for a copy for each value of its
    indices."""

    def __init__(
        self, number: int, entries: Mapping[str, object], formulas: Formulas, place: Place
    ) -> None:
        check_keys(entries, _KEYS, place)
        self._number, self._entries, self._formulas, self._place = number, entries, formulas, place
        self._scope = scope = formulas.scope
        self._key = _trigger(entries, place)
        self._from = _sources(entries, scope, place / "from")
        own = [source.own for source in self._from]
        self._sources = [*(scope.modes if None in own else dict.fromkeys(map(str, own)))]
        self._to = {key: ModesTemplate.read(key, scope, place / "to") for key in self._chances}

    def copies(self) -> list[Written]:
        """Return the copies, leaving out any that its indices rule out."""
        key, place, scope = self._key, self._place, self._scope
        indices = self._indices() if scope.vocabulary.indices else []
        with place.blamed():
            copies = Copies.over(indices, scope)
        check_count(copies.bindings, limits.TRANSITIONS, "transitions", place)
        # A copy that is ruled out may name entries that do not exist, so its guard is read first.
        for own in dict.fromkeys(["when", key]) if copies.indices else ():
            if own in ("when", "rate", "upon"):
                copies = copies.only([value is not ZERO for value in self._of(own, copies)])
        copies = copies.only([*map(bool, self._sources_of(copies))])
        triggers, sources = self._of(key, copies), self._sources_of(copies)
        conditions = [ONE] * len(triggers) if key == "when" else self._of("when", copies)
        with (place / key).blamed():
            _check_constants(key, map(scope.constant, triggers))
        outcomes, resets = self._outcomes(copies), self._resets(copies)
        found = [
            Written(
                label=self._label(binding),
                number=self._number,
                place=place,
                subscripts=self._subscripts(binding),
                name=self._name(binding),
                sources=sources[k],
                trigger=key,
                value=triggers[k],
                condition=conditions[k],
                outcomes=outcomes[k],
                reset=resets[k],
            )
            for k, binding in enumerate(copies.bindings)
        ]
        for each in found:
            _refuse_a_timer_that_stops_time(each, scope)
            _refuse_a_period_without_end(each)
        return found

    def _of(self, key: str, copies: Copies) -> list[Expr]:
        """Return each copy's value of one of the triggers. A ``when`` that is not given is true."""
        if key not in self._entries:
            return [ONE] * len(copies.bindings)
        values = self._values(self._entries[key], _ROLES[key], self._place / key, copies)
        return [*map(with_ages_compared, values)] if self._scope.vocabulary.components else values

    def _indices(self) -> list[Index]:
        """List the indices for whose values the transition is copied.

        Copies of a transition without a rate would all fire at once if their triggers were the
        same. So there, an index that only the keys of the reset have makes no copies, and stands
        for all the entries together.
        """
        moved = [x for modes in (*self._from, *self._to.values()) for x in modes.variables]
        found = unbound_indices(moved)
        for key in (key for key in _ROLES if key in self._entries):
            found += self._indices_in(self._entries[key], _ROLES[key], self._place / key)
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
                "give one mode, or each one's probability: to = { a = 0.5, b = 0.5 }. To move "
                'several components, join their modes: to = "a.x & b.y".'
            )
        if not isinstance(given, Mapping):
            return {mode_name(given, place): 1}
        chances: dict[str, object] = {}
        for key, value in table(given, place).items():  # TOML reads crew.busy = 0.5 as a table.
            is_dotted = (
                isinstance(value, Mapping) and base_of(key) in self._scope.vocabulary.components
            )
            inner = table(value, place / key) if is_dotted else {}
            chances |= {f"{key}.{mode}": p for mode, p in inner.items()} or {key: value}
        return chances

    @property
    def _reset(self) -> dict[str, object]:
        return table(self._entries.get("reset", {}), self._place / "reset")

    def _sources_of(self, copies: Copies) -> list[list[Modes]]:
        """Return each copy's combinations of modes, without those that can never hold."""
        with (self._place / "from").blamed():
            columns = [source.of(copies, self._scope) for source in self._from]
            found = [[m for m in row if m.is_possible] for row in zip(*columns, strict=True)]
            if found and not any(found):
                raise ModelError(
                    "it names two modes of one component, which is in one at a time. For any of "
                    'several, write a list: from = ["a.x", "a.y"].'
                )
        return found

    def _outcomes(self, copies: Copies) -> list[list[tuple[Modes, Expr]]]:
        """Return, for each copy, each combination of modes that it may move to and its chance."""
        place, found = self._place / "to", [list[tuple[Modes, Expr]]() for _ in copies.bindings]
        for key, chance in self._chances.items():
            chances = self._values(chance, PROBABILITY, place / key, copies)
            with place.blamed():
                targets = self._to[key].of(copies, self._scope)
                for own, to, p in zip(found, targets, chances, strict=True):
                    _refuse_two_moves(to)
                    own.append((to, p))
        if "to" in self._entries:
            with place.blamed():
                for own in found:
                    values = (self._scope.constant(p) for _, p in own)
                    _check_probabilities(dict(zip(self._chances, values, strict=True)))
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
                    self._scope.vocabulary.entry_name(base_of(key), n)
                    for n in numbers_of(subscripts, both, self._scope)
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

    def _subscripts(self, binding: Binding) -> str:
        shown = (self._scope.describe(*pair).partition(" = ")[2] for pair in binding.items())
        return entry_name("", [*shown])

    def _name(self, binding: Binding) -> str | None:
        """Return the name of one copy, and record it in the vocabulary."""
        if "name" not in self._entries:
            return None
        word = plain_name(text(self._entries["name"], self._place / "name"))
        vocabulary, sizes = self._scope.vocabulary, tuple(index.size for index in binding)
        copies = vocabulary.transitions.setdefault(word, [])
        if sizes and vocabulary.shapes.setdefault(word, sizes) == sizes:
            for axis, index in enumerate(binding):
                if names := vocabulary.named_values.get(index.word):
                    vocabulary.axis_names[word, axis] = names
        copy = vocabulary.entry_name(word, [*binding.values()])
        if copy not in copies:
            copies.append(copy)
        return copy

    def _label(self, binding: Binding) -> str:
        """Return the name by which messages call one copy."""
        entries = self._entries
        trigger, given = entries[self._key], entries.get("from")
        shown = getattr(trigger, "__name__", "a function") if callable(trigger) else str(trigger)
        listed = map(str, given if isinstance(given, list | tuple) else [given])
        start = "any mode" if given is None else listing(dict.fromkeys(listed), most=3)
        if self._to:
            route = f"{start} -> {listing(self._to, most=3)}, "
        else:
            route = "" if given is None else f"in {start}, "
        copy = "".join(f"{self._scope.describe(*pair)}, " for pair in binding.items())
        own = f"{clip(str(entries['name']))}, " if "name" in entries else ""
        return f"transition {self._number + 1} ({own}{copy}{route}{self._key} {clip(plain(shown))})"


def _trigger(entries: Mapping[str, object], place: Place) -> Trigger:
    """Return the key that says when a transition fires. ``when`` may go with any of the others."""
    given: list[Trigger] = [key for key in get_args(Trigger) if key in entries]
    if not given or len(set(given) - {"when"}) > 1:
        raise place.error(
            "a transition needs exactly one of 'when' (a condition that forces it), 'rate', "
            "'after' (a time), 'every' (a period) and 'upon' (a condition that becomes true). Each "
            "of the last four may have a 'when' beside it."
        )
    return given[-1]


def _sources(entries: Mapping[str, object], scope: Scope, place: Place) -> list[ModesTemplate]:
    if "from" not in entries:
        return [ModesTemplate(None, [], [])]
    given = entries["from"]
    listed = given if isinstance(given, list | tuple) else [given]
    if not listed:
        raise place.error("the list of modes is empty. Leave 'from' out to mean every mode.")
    return [ModesTemplate.read(modes, scope, place) for modes in listed]


def _check_constants(key: Trigger, values: Iterable[float | None]) -> None:
    """Refuse a rate or a time that is impossible. None stands for one that is not constant."""
    noun = {"rate": "rate", "after": "time", "every": "period"}.get(key)
    for value in values if noun else ():
        if value is not None and not (0 < value < math.inf or (value == 0 and key != "every")):
            rule = "positive" if key == "every" else "not negative"
            raise ModelError(f"the {noun} is {value:g}, and it must be finite and {rule}.")


def _refuse_two_moves(to: Modes) -> None:
    moved = [key for key, _ in to.components]
    if twice := next((key for k, key in enumerate(moved) if key in moved[:k]), None):
        raise ModelError(
            f"{quote(twice)} is moved twice. Remove one move, or rule the case out, as in "
            'when = "i != j".'
        )


def _refuse_a_timer_that_stops_time(written: Written, scope: Scope) -> None:
    """Refuse an ``after`` of 0 that cannot leave its ``from``, and would start again at once."""
    if written.trigger != "after" or written.condition is not ONE:
        return
    if scope.constant(written.value) == 0 and all(
        any(
            to.own in (None, source.own) and {*to.components} <= {*source.components}
            for source in written.sources
        )
        for to, _ in written.outcomes
    ):
        raise (written.place / "after").error(
            "the time is 0, and the timer starts again as it fires, so time would never pass. Give "
            "it a positive time, or a 'to' that leaves its 'from'."
        )


def _refuse_a_period_without_end(written: Written) -> None:
    """Refuse ``when = "mod(t, p) == 0"`` if it would still hold once the transition has fired."""
    guard = written.value
    if written.trigger != "when" or written.outcomes or guard.op != "eq":
        return
    is_periodic = any(n.op == "floor" and TIME in walk([n]) for n in walk([guard]))
    if is_periodic and names([guard]).isdisjoint(written.reset):
        raise (written.place / "when").error(
            "this still holds after the transition, which would fire endlessly. To fire once in "
            "each period, write every = \"period\" in place of 'when'."
        )


def _check_probabilities(values: Mapping[str, float | None]) -> None:
    """Refuse what is wrong whatever the state. None stands for what depends on it."""
    known = {mode: value for mode, value in values.items() if value is not None}
    for mode, value in known.items():
        if not -PROBABILITY_TOLERANCE <= value <= 1 + PROBABILITY_TOLERANCE:
            raise ModelError(f"the probability of {quote(mode)} is {value:g}, outside [0, 1].")
    excess = sum(known.values()) - 1
    if excess > PROBABILITY_TOLERANCE or (
        excess < -PROBABILITY_TOLERANCE and len(known) == len(values)
    ):
        raise ModelError(
            f"the probabilities sum to {excess + 1:.12g}, not 1. List every outcome, staying "
            'included, and write a third as "1/3".'
        )


def _advice_on_reset(key: str, scope: Scope) -> str:
    if key == "mode" or key in scope.vocabulary.components:
        return "Change a mode with 'to'."
    if key in scope.parameters:
        return "Parameters never change: move it to [initial]."
    return suggest(key, scope.variables, "variables")
