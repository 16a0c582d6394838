"""Read [history]: the values that variables had before time 0, as expressions of t."""

from collections.abc import Mapping

from hybrid_models.expressions.reader import expression_template
from hybrid_models.expressions.scope import HISTORY, Scope
from hybrid_models.files.keys import base_of, entries_of
from hybrid_models.messages import Place, quote, suggest


def read_history(given: Mapping[str, object], scope: Scope, place: Place) -> None:
    """Add the histories to the scope."""
    for entry in entries_of(given, scope, place):
        for key in (key for key in entry.names if key not in scope.variables):
            advice = suggest(base_of(key), dict.fromkeys(scope.variables), "variables")
            raise entry.place.error(f"{quote(key)} is not a variable of [initial]. {advice}")
        with entry.place.blamed():
            values = entry.copies.of(expression_template(entry.given, scope, HISTORY), scope)
        scope.vocabulary.history.update(zip(entry.names, values, strict=True))
