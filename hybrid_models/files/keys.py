"""Read the keys that stand for several names, such as ``"x[i]" = 0`` or ``x = [1, 2, 3]``."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.copies import Copies, unbound_indices
from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.reader import expression_template
from hybrid_models.expressions.scope import Role, Scope
from hybrid_models.expressions.spelling import plain
from hybrid_models.expressions.vocabulary import Vocabulary
from hybrid_models.messages import Place, quote

_SUBSCRIPT = Role("an index", variables=False, time_and_mode=False)
_MOST_AXES = 6
"""Lists may be nested this deep. The limit also ends the recursion into a list that contains
itself."""


@dataclass(frozen=True)
class Entry:
    """One value or formula that a key gives, with the subscripts of each name that gets a copy of
    it."""

    array: str
    subscripts: Sequence[tuple[int, ...]]
    copies: Copies
    given: object
    place: Place
    vocabulary: Vocabulary

    @property
    def names(self) -> list[str]:
        return [self.vocabulary.entry_name(self.array, each) for each in self.subscripts]

    def only(self, wanted: Sequence[bool]) -> "Entry":
        """Return the entry with only the wanted copies."""
        return dataclasses.replace(
            self,
            subscripts=[*itertools.compress(self.subscripts, wanted)],
            copies=self.copies.only(wanted),
        )


def base_of(key: str) -> str:
    """Return a key without its subscripts: ``x`` for ``x[i]``."""
    return key.partition("[")[0].strip()


def mentions(given: object) -> set[str]:
    """Return the names in a text, or in a list of texts."""
    if isinstance(given, str):
        syntax.check_length(given)
        return {str(token) for token in syntax.tokens(plain(given)) if token.type == "NAME"}
    items = [item for _, item in _flattened(given)] if is_list(given) else []
    return set().union(*(mentions(item) for item in items if isinstance(item, str)))


def is_list(given: object) -> bool:
    return isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0


def entries_of(table: Mapping[str, object], scope: Scope, place: Place) -> list[Entry]:
    """Read the keys of a table, so that each name is given by exactly one entry.

    A key with fewer free indices wins, so ``"x[0]"`` can be an exception to ``"x[i]"``.
    """
    found = [e for key, given in table.items() for e in entry_of(key, given, scope, place / key)]
    winners: dict[str, Entry] = {}
    for entry in sorted(found, key=lambda entry: -_generality(entry, table)):
        for name in entry.names:
            if name in winners and _generality(winners[name], table) == _generality(entry, table):
                raise entry.place.error(f"{quote(name)} is given twice. Remove one.")
            winners[name] = entry
    return [entry.only([winners[name] is entry for name in entry.names]) for entry in found]


def entry_of(key: str, given: object, scope: Scope, place: Place) -> list[Entry]:
    """Return a key's one entry, or an entry for each item if its value is a list."""
    with place.blamed():
        subscripts = subscripts_of(key, scope)
        copies = Copies.over(unbound_indices(subscripts), scope)
        numbers = numbers_of(subscripts, copies, scope)
        entry = Entry(base_of(key), numbers, copies, given, place, scope.vocabulary)
        return [*_items(entry)] if is_list(given) else [entry]


def subscripts_of(key: str, scope: Scope) -> list[Expr]:
    """Return the template of each subscript in a key."""
    if "[" not in key:
        return []
    tree, text = syntax.parse(plain(key))
    if tree.data != "element":
        raise ModelError(f"{quote(key)} cannot be a key. Write a name and its index, as in x[i].")
    parts = (syntax.excerpt(text, branch) for branch in syntax.branches(tree))
    return [
        scope.named_value(part, base_of(key), axis)
        if scope.is_named_value(part)
        else expression_template(part, scope, _SUBSCRIPT)
        for axis, part in enumerate(parts)
    ]


def numbers_of(subscripts: Sequence[Expr], copies: Copies, scope: Scope) -> list[tuple[int, ...]]:
    """Evaluate the subscripts for each copy."""
    axes = [[*map(scope.constant, copies.of(subscript, scope))] for subscript in subscripts]
    for value in itertools.chain(*axes):
        if value is None or not (value >= 0 and value % 1 == 0):
            raise ModelError(f"an index must be a whole number from 0, and this comes to {value}.")
    return [tuple(int(axis[k] or 0) for axis in axes) for k in range(len(copies.bindings))]


def declare(entries: Iterable[Entry], scope: Scope) -> list[str]:
    """Record the shape of each array in the scope, and list all the names, with an array's in
    order."""
    arrays: dict[str, list[tuple[int, ...]]] = {}
    for entry in entries:
        known = arrays.setdefault(entry.array, [])
        known += entry.subscripts
        if known and len(known[0]) != len(known[-1]):
            raise entry.place.error(
                f"{quote(entry.array)} has {len(known[0])} indices elsewhere, and "
                f"{len(known[-1])} here. Give it the same number, or rename one."
            )
    for array, known in arrays.items():
        if known[0]:
            scope.vocabulary.shapes[array] = tuple(
                max(axis) + 1 for axis in zip(*known, strict=True)
            )
    entry_name = scope.vocabulary.entry_name
    return [entry_name(array, each) for array, known in arrays.items() for each in sorted(known)]


def _generality(entry: Entry, table: Mapping[str, object]) -> int:
    """Count the indices that an entry runs over. A list runs over all of its axes."""
    is_from_list = is_list(table[str(entry.place.path[-1])])
    return len(entry.subscripts[0]) if is_from_list else len(entry.copies.indices)


def _items(entry: Entry) -> Iterator[Entry]:
    items = dict(_flattened(entry.given))
    if not items:
        raise ModelError("the list is empty. Give it a value for each unit.")
    shape = tuple(max(axis) + 1 for axis in zip(*items, strict=False))
    if [*items] != [*itertools.product(*map(range, shape))]:
        raise ModelError("the rows of this list differ in length. Make them all as long.")
    wanted = tuple(index.size for index in entry.copies.indices)
    if entry.subscripts != [()] and shape != wanted:
        have, want = (" × ".join(map(str, sizes)) or "1" for sizes in (shape, wanted))
        raise ModelError(f"the list has {have} values, and the key stands for {want}.")
    places = [*items] if entry.subscripts == [()] else entry.subscripts
    for subscripts, item in zip(places, items.values(), strict=True):
        yield dataclasses.replace(entry, subscripts=[subscripts], copies=Copies(), given=item)


def _flattened(given: object, at: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], object]]:
    """Yield the subscripts and the value of each item in nested lists."""
    if not is_list(given):
        yield at, given
        return
    if len(at) == _MOST_AXES:
        raise ModelError(f"lists are nested more than {_MOST_AXES} deep.")
    items: Iterable[object] = given if isinstance(given, Sequence) else np.asarray(given).tolist()
    for k, item in enumerate(items):
        yield from _flattened(item, (*at, k))
