"""Work out the parameters' values, with those that the user overrides."""

import math
from collections.abc import Collection, Mapping

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.reader import read_expression
from hybrid_models.expressions.scope import PARAMETER, Scope
from hybrid_models.expressions.spelling import check_name, plain, plain_name
from hybrid_models.files.tables import check_count, in_order
from hybrid_models.messages import Place, quote, suggest


def parse_assignment(text: str) -> tuple[str, str]:
    """Split the command line's ``NAME=VALUE`` into an entry for ``load``'s ``parameters``."""
    key, _, value = plain(text).partition("=")
    key, value = plain_name(key), value.strip()
    if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1].strip()
    if not key or not value:
        raise ModelError(f"{quote(text)} is not of the form NAME=VALUE, such as limit=20.35.")
    with override_place(key).blamed():
        syntax.parse(value)
    return key, value


def override_place(key: str) -> Place:
    return Place(f"setting {quote(key)}")


def resolve_parameters(
    declared: Mapping[str, object],
    overrides: Mapping[str, object],
    variables: Collection[str],
    place: Place,
) -> dict[str, float]:
    """Every parameter's value, in the order of declaration."""
    check_count(declared, limits.PARAMETERS, "parameters", place)
    scope = Scope(variables, dict.fromkeys(declared, math.nan), modes=())
    places = {key: place / key for key in declared}
    definitions = {}
    for key, given in declared.items():
        with places[key].blamed():
            check_name(key)
            if key in variables:
                raise ModelError(f"{quote(key)} is a variable too. Rename one of them.")
            definitions[key] = read_expression(given, scope, PARAMETER)
    for key, given in overrides.items():
        places[key] = override_place(key)
        with places[key].blamed():
            _check_declared(key, scope, place.source)
            definitions[key] = read_expression(given, scope, PARAMETER)
    values: dict[str, float] = {}
    for key in in_order(definitions, places):
        values[key] = number(definitions[key], values)
        if not math.isfinite(values[key]):
            raise places[key].error(
                f"{quote(str(overrides.get(key, declared[key])))} comes to {values[key]}, and "
                "parameters must be finite. Check the values that it uses."
            )
    return {key: values[key] for key in declared}


def _check_declared(key: str, scope: Scope, source: str) -> None:
    if key in scope.variables:
        raise ModelError(
            f"{quote(key)} is a variable of {source}, and only parameters can be set. Make its "
            "start value a parameter."
        )
    if key not in scope.parameters:
        advice = suggest(key, scope.parameters, "parameters")
        raise ModelError(f"{source} has no parameter {quote(key)}. {advice}")
