"""Check the shape of the tables that a model is made of."""

import graphlib
from collections.abc import Collection, Iterator, Mapping, Sequence, Set, Sized

from hybrid_models.expressions.spelling import check_name, plain_name
from hybrid_models.messages import Place, clip, quote, suggest

_LARGEST_MODE_NUMBER = 10**9
"""Python refuses to write a huge integer as text, so only smaller ones can name a mode."""
_SYNONYMS = {
    **dict.fromkeys(["guard", "condition", "if"], "when"),
    **dict.fromkeys(["delay", "timeout", "duration", "time", "timer", "wait"], "after"),
    **dict.fromkeys(["period", "interval", "each"], "every"),
    **dict.fromkeys(["on", "edge", "trigger", "event"], "upon"),
    "label": "name",
    **dict.fromkeys(["parts", "automata", "modules"], "components"),
    **dict.fromkeys(["variables", "state", "start"], "initial"),
    **dict.fromkeys(["name", "title"], "description"),
    "source": "from",
    "target": "to",
    "constants": "parameters",
    **dict.fromkeys(["min", "lower"], "low"),
    **dict.fromkeys(["max", "upper"], "high"),
    "data": "tables",
}
"""These are keys that users may try, each with the key that they probably mean."""


def table(given: object, place: Place) -> dict[str, object]:
    """Check that a value is a table, and return it with its keys in their plain spelling."""
    if not isinstance(given, Mapping):
        raise place.error(f"expected a table of 'name = value' entries, not {describe(given)}.")
    entries: dict[str, object] = {}
    for key, value in given.items():
        if not isinstance(key, str):
            raise place.error(f"names must be text, not {describe(key)}.")
        if (spelt := plain_name(key)) in entries:
            raise (place / spelt).error(f"{quote(spelt)} is given twice. Remove one.")
        entries[spelt] = value
    return entries


def text(given: object, place: Place) -> str:
    if not isinstance(given, str):
        raise place.error(f"expected text in quotes, not {describe(given)}.")
    return given


def mode_name(given: object, place: Place) -> str:
    """Return the name of a mode. Modes may be numbered, and ``to = 2`` then means ``[modes.2]``."""
    if type(given) is int and abs(given) < _LARGEST_MODE_NUMBER:
        return str(given)
    return plain_name(text(given, place))


def list_of_names(given: object, plural: str, place: Place) -> tuple[str, ...]:
    """Check that a value is a list of different names, such as the modes of a component."""
    if not (isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given)):
        raise place.error(f'give its {plural} as a list of names in quotes, such as ["a", "b"].')
    found = tuple(map(plain_name, given))
    seen = set()
    for word in found:
        with place.blamed():
            check_name(word)
        if word in seen:
            raise place.error(f"{quote(word)} is given twice. Remove one.")
        seen.add(word)
    return found


def texts_in(tables: Mapping[str, object]) -> Iterator[tuple[str, bool]]:
    """Yield every key and text of a model's tables in order, each with whether it is a key."""
    waiting = [table for key, table in tables.items() if key != "description"][::-1]
    seen: set[int] = set()  # A table that was built in Python may contain itself.
    while waiting:
        item = waiting.pop()
        if isinstance(item, str):
            yield item, False
        elif isinstance(item, Mapping | list | tuple) and id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, Mapping):
                yield from ((str(key), True) for key in item)
            waiting += [*(item.values() if isinstance(item, Mapping) else item)][::-1]


def describe(given: object) -> str:
    if isinstance(given, str):
        return f"the text {quote(given)}"
    kinds = {dict: "a table", int: "a number", float: "a number", bool: "true or false"}
    return kinds.get(type(given), "None" if given is None else f"a {type(given).__name__}")


def check_keys(entries: Collection[str], allowed: Collection[str], place: Place) -> None:
    for key in entries:
        if key not in allowed:
            meant = _SYNONYMS[key] if _SYNONYMS.get(key) in allowed else key
            raise (place / key).error(
                f"unknown key {quote(key)}. {suggest(meant, allowed, 'keys')}"
            )


def check_count(entries: Sized, limit: int, plural: str, place: Place) -> None:
    if len(entries) > limit:
        raise place.error(f"there are {len(entries):,} {plural}, and the limit is {limit:,}.")


def one_of(given: object, choices: Sequence[str], place: Place) -> str:
    word = text(given, place).strip().casefold().replace("ô", "o").replace("ō", "o")
    if word not in choices:
        raise place.error(f"{describe(given)} is not offered. {suggest(word, choices, 'choices')}")
    return word


def in_order(
    uses: Mapping[str, Set[str]], places: Mapping[str, Place], advice: str = "Give one a number."
) -> list[str]:
    """Sort the keys so that each comes after those that it uses. A circle is an error."""
    graph = {key: sorted(word for word in used if word in uses) for key, used in uses.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        raise places[circle[0]].error(
            f"these are defined in a circle: {clip(' -> '.join(circle))}. {advice}"
        ) from None
