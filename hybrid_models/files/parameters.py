"""Work out the parameters' values, with those that the user overrides, and the indices' ranges."""

import math
from collections.abc import Mapping
from dataclasses import replace

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.copies import read_expression
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import Expr, names
from hybrid_models.expressions.reader import expression_template
from hybrid_models.expressions.scope import PARAMETER, Scope
from hybrid_models.expressions.spelling import plain, plain_name
from hybrid_models.files.document import read_tables
from hybrid_models.files.entries import check_count, in_order
from hybrid_models.files.keys import (
    Entry,
    base_of,
    declare,
    entries_of,
    entry_of,
    is_list,
    mentions,
)
from hybrid_models.messages import Place, quote, suggest


def parse_assignment(text: str) -> tuple[str, str]:
    """Split the command line's ``NAME=VALUE`` into an entry for ``load``'s ``parameters``."""
    key, _, value = plain(text).partition("=")
    key, value = plain_name(key), value.strip()
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1].strip()
    if not key or not value:
        raise ModelError(f"{quote(text)} is not of the form NAME=VALUE, such as limit=20.35.")
    if not is_list(_as_given(key, value)):
        with override_place(key).blamed():
            syntax.parse(value)
    return key, value


def override_place(key: str) -> Place:
    return Place(f"setting {quote(key)}")


class Parameters:
    """Reads [parameters] and [indices] together, since each may use the other.

    An array, a plain parameter or an index is read after everything that it mentions.
    """

    def __init__(
        self,
        declared: Mapping[str, object],
        indices: Mapping[str, object],
        overrides: Mapping[str, object],
        scope: Scope,
        place: Place,
    ) -> None:
        """Fill in ``scope.parameters`` and the scope's indices. ``place`` is the model's."""
        check_count(declared, limits.PARAMETERS, "parameters", place / "parameters")
        self._scope, self._place = scope, place
        self._declared, self._overrides = _by_base(declared), _by_base(overrides)
        self._names: dict[str, list[str]] = {}
        self.overridden: list[str] = []
        self._values = scope.parameters = dict.fromkeys(self._declared, math.nan)
        for base, table in self._overrides.items():
            with override_place(next(iter(table))).blamed():
                self._check_declared(base)
        places = {key: place / "indices" / key for key in indices}
        places |= {base: self._place_of(base) for base in self._declared}
        uses = {key: self._mentions({key: given}, places[key]) for key, given in indices.items()}
        uses |= {base: self._uses(base, places[base]) for base in self._declared}
        for key in in_order(uses, places):
            if key in indices:
                self._read_index(key, indices[key], places[key])
            else:
                self._read(key)
        scope.parameters = {n: self._values[n] for key in self._declared for n in self._names[key]}

    def _place_of(self, base: str) -> Place:
        if base in self._overrides:
            return override_place(next(iter(self._overrides[base])))
        return self._place / "parameters" / next(iter(self._declared[base]))

    def _uses(self, base: str, place: Place) -> set[str]:
        """Return the names to be read before this one. An array's entries may use each other."""
        overrides = self._overrides.get(base, {})
        is_array = any("[" in key or is_list(v) for key, v in self._declared[base].items())
        if not is_array:
            return self._mentions(overrides or self._declared[base], place)
        used = self._mentions(self._declared[base], place) | self._mentions(overrides, place)
        return used - {base}

    def _mentions(self, table: Mapping[str, object], place: Place) -> set[str]:
        with place.blamed():
            keys = [key.partition("[")[2] for key in table]
            return set().union(*map(mentions, [*keys, *table.values()]))

    def _read_index(self, key: str, given: object, place: Place) -> None:
        """Record the number of an index's values. It may be given as another index."""
        indices = self._scope.vocabulary.indices
        if isinstance(given, str) and plain_name(given) in indices:
            indices[key] = indices[plain_name(given)]
            return
        with place.blamed():
            size = read_expression(given, self._scope, PARAMETER)
            count = number(size, self._values)
            if not (1 <= count <= limits.OPERATIONS and count % 1 == 0):
                raise ModelError(
                    f"it runs over {count:g} values, and that must be a whole number from 1 to "
                    f"{limits.OPERATIONS:,}."
                )
        vocabulary, used = self._scope.vocabulary, {n: self._values[n] for n in names([size])}
        vocabulary.indices[key] = int(count)
        vocabulary.sizes.update({n: int(value) for n, value in used.items() if value % 1 == 0})

    def _read(self, base: str) -> None:
        """Compute the value of one parameter, or of every entry of one array."""
        scope, entries = self._scope, self._entries(base)
        del self._values[base]
        self._names[base] = declare(entries, scope)
        self._values.update(dict.fromkeys(self._names[base], math.nan))
        check_count(self._values, limits.PARAMETERS, "parameters", entries[0].place)
        formulas: dict[str, Expr] = {}
        sources: dict[str, Entry] = {}
        for entry in entries:
            with entry.place.blamed():
                found = entry.copies.of(expression_template(entry.given, scope, PARAMETER), scope)
            formulas.update(zip(entry.names, found, strict=False))
            sources.update(dict.fromkeys(entry.names, entry))
        places = {name: entry.place for name, entry in sources.items()}
        for name in in_order({name: names([e]) for name, e in formulas.items()}, places):
            self._values[name] = value = number(formulas[name], self._values)
            if names([formulas[name]]):
                scope.vocabulary.derived[name] = formulas[name]
            if not math.isfinite(value):
                raise places[name].error(
                    f"{quote(str(sources[name].given))} comes to {value}, and parameters must be "
                    "finite. Check the values that it uses."
                )

    def _entries(self, base: str) -> list[Entry]:
        """Return a parameter's entries after its overrides.

        A list replaces a whole array. Any other override changes the entries that it names.
        """
        declared = self._declared[base]
        overrides = {k: _as_given(k, v) for k, v in self._overrides.get(base, {}).items()}
        entries = entries_of(declared, self._scope, self._place / "parameters")
        for key, given in overrides.items():
            new = entry_of(key, given, self._scope, override_place(key))
            subscripts = [each for entry in entries for each in entry.subscripts]
            if key == base and is_list(given) and subscripts[0]:
                entries = []
            elif key == base and not is_list(given):
                new = [replace(new[0], subscripts=[each]) for each in subscripts]
            elif extra := {each for entry in new for each in entry.subscripts} - {*subscripts}:
                shown = f"an entry [{','.join(map(str, min(extra)))}]"
                raise override_place(key).error(f"{quote(base)} does not have {shown}.")
            replaced = dict.fromkeys(name for entry in new for name in entry.names)
            entries = [e.only([name not in replaced for name in e.names]) for e in entries]
            entries = [entry for entry in entries if entry.subscripts] + new
            self.overridden += replaced
        return entries

    def _check_declared(self, base: str) -> None:
        source = self._place.source
        if base in self._scope.variables:
            raise ModelError(
                f"{quote(base)} is a variable of {source}, and only parameters can be set. Make "
                "its start value a parameter."
            )
        if base not in self._declared:
            advice = suggest(base, self._declared, "parameters")
            raise ModelError(f"{source} has no parameter {quote(base)}. {advice}")


def _by_base(table: Mapping[str, object]) -> dict[str, dict[str, object]]:
    found: dict[str, dict[str, object]] = {}
    for key, given in table.items():
        found.setdefault(base_of(key), {})[key] = given
    return found


def _as_given(key: str, value: object) -> object:
    """Return an override's value. A list may come as text from the command line, and is parsed."""
    if isinstance(value, str) and value.lstrip().startswith("["):
        return read_tables(f"list = {plain(value)}", str(override_place(key)))[0]["list"]
    return value
