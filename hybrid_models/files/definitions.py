"""Read [definitions]: names for expressions, which may use each other in any order."""

from collections.abc import Mapping

from hybrid_models.expressions.scope import DEFINITION
from hybrid_models.files.entries import in_order
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import base_of, declare, entries_of, mentions
from hybrid_models.messages import Place


def read_definitions(given: Mapping[str, object], formulas: Formulas, place: Place) -> None:
    """Add the definitions to the scope. One that is a Python function can use only those above
    it."""
    scope, modes = formulas.scope, [*formulas.scope.modes]
    tables: dict[str, dict[str, object]] = {}
    uses: dict[str, set[str]] = {}
    for key, value in given.items():
        with (place / key).blamed():
            used = set(tables) - {base_of(key)} if callable(value) else mentions(value)
        uses.setdefault(base_of(key), set()).update(used)
        tables.setdefault(base_of(key), {})[key] = value
    for base in in_order(uses, {base: place / next(iter(own)) for base, own in tables.items()}):
        entries = entries_of(tables[base], scope, place)
        for entry in entries:
            found = formulas.values(entry.given, DEFINITION, modes, entry.place, entry.copies)
            scope.vocabulary.definitions.update(zip(entry.names, found, strict=True))
        declare(entries, scope)
