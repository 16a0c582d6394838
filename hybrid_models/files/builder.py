"""Make a model from its tables, whether they come from a file or from Python."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import ZERO, Expr, name, substitute
from hybrid_models.expressions.reader import Terms, read_expression
from hybrid_models.expressions.scope import START, Scope
from hybrid_models.expressions.spelling import check_name
from hybrid_models.files.doubts import doubts
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.parameters import resolve_parameters
from hybrid_models.files.tables import check_count, check_keys, in_order, mode_name, table, text
from hybrid_models.files.transitions import read_transition, transition_tables
from hybrid_models.messages import Place, listing
from hybrid_models.model import Mode, Model
from hybrid_models.properties.reader import read_property

_KEYS = ("description", "parameters", "initial", "modes", "transitions", "properties")


def build(
    *,
    initial: Mapping[str, object],
    modes: Mapping[str, object],
    transitions: Sequence[Mapping[str, object]] = (),
    parameters: Mapping[str, float | str] | None = None,
    properties: Mapping[str, str] | None = None,
    name: str = "model",
    description: str = "",
) -> Model:
    """Make a model in Python. Each argument is the table of that name in a model file.

    An equation, guard, rate, probability or reset may also be a function of one record ``s``, with
    the model's names as attributes: ``lambda s: -s.k * s.x * s.dt + s.dW``. A mode may also come
    from ``sdeint_mode``. Raises ``ModelError`` if the model is faulty.
    """
    tables = {
        "description": description,
        "parameters": {} if parameters is None else parameters,
        "initial": initial,
        "modes": modes,
        "transitions": transitions,
        "properties": {} if properties is None else properties,
    }
    return assemble(tables, name, Place(name), overrides={})


def assemble(
    tables: Mapping[str, object], name: str, place: Place, overrides: Mapping[str, object]
) -> Model:
    check_keys(tables, _KEYS, place)
    starts, mode_tables, properties, declared = (
        table(tables.get(key, {}), place / key)
        for key in ("initial", "modes", "properties", "parameters")
    )
    variables = {key: given for key, given in starts.items() if key != "mode"}
    jumps = transition_tables(tables.get("transitions", ()), place / "transitions")
    _check_sizes(tables, variables, mode_tables, properties, place)

    parameters = resolve_parameters(declared, overrides, variables, place / "parameters")
    scope = Scope(variables, parameters, mode_tables)
    initial_mode = _initial_mode(starts, scope, place / "initial")
    formulas = Formulas(scope, _start_values(variables, scope, place / "initial"))
    modes = {
        key: _mode(formulas.equations(given, key, place / "modes" / key))
        for key, given in mode_tables.items()
    }
    noises = dict.fromkeys(noise for mode in modes.values() for _, noise in mode.diffusion)
    check_count(noises, limits.NOISES, "Wiener processes", place / "modes")
    model = Model(
        name=name,
        variables=tuple(variables),
        noises=tuple(noises),
        parameters=parameters,
        initial=formulas.initial,
        initial_mode=initial_mode,
        modes=modes,
        transitions=tuple(
            read_transition(index, given, formulas, place / "transitions" / index)
            for index, given in enumerate(jumps)
        ),
        description=text(tables.get("description", ""), place / "description"),
        properties=_properties(properties, scope, place / "properties"),
        overrides={key: parameters[key] for key in overrides},
    )
    return dataclasses.replace(model, warnings=(*formulas.warnings, *doubts(model, place)))


def _check_sizes(
    tables: Mapping[str, object],
    variables: Mapping[str, object],
    modes: Mapping[str, object],
    properties: Mapping[str, object],
    place: Place,
) -> None:
    if "initial" not in tables:
        raise place.error("there is no [initial] table. Add one, with each variable's start value.")
    if not modes:
        raise place.error("there is no mode. Add a table such as [modes.main], with its equations.")
    check_count(variables, limits.VARIABLES, "variables", place / "initial")
    check_count(modes, limits.MODES, "modes", place / "modes")
    check_count(properties, limits.PROPERTIES, "properties", place / "properties")


def _initial_mode(starts: Mapping[str, object], scope: Scope, place: Place) -> str:
    if "mode" in starts:
        word = mode_name(starts["mode"], place / "mode")
        with (place / "mode").blamed():
            return scope.mode(word)
    if len(scope.modes) > 1:
        raise place.error(
            f'the start mode is not given. Add mode = "...", with one of: {listing(scope.modes)}.'
        )
    return next(iter(scope.modes))


def _start_values(given: Mapping[str, object], scope: Scope, place: Place) -> dict[str, Expr]:
    """Start values of parameters and draws alone: other variables give way to theirs."""
    places = {key: place / key for key in given}
    written = {}
    for key, start in given.items():
        with places[key].blamed():
            check_name(key)
            written[key] = read_expression(start, scope, START)
            if not math.isfinite(value := scope.constant(written[key]) or 0):
                raise ModelError(f"the start value is {value}. Check the parameters that it uses.")
    resolved: dict[Expr, Expr] = {}
    for key in in_order(written, places):
        (resolved[name(key)],) = substitute([written[key]], resolved)
    return {key: resolved[name(key)] for key in given}


def _mode(equations: Mapping[str, Terms]) -> Mode:
    terms = {
        (variable, differential): coefficient
        for variable, equation in equations.items()
        for differential, coefficient in equation.items()
        if coefficient is not ZERO
    }
    return Mode(
        drift={variable: c for (variable, key), c in terms.items() if key == "dt"},
        diffusion={(variable, key): c for (variable, key), c in terms.items() if key != "dt"},
    )


def _properties(given: Mapping[str, object], scope: Scope, place: Place) -> dict[str, str]:
    properties = {key: text(value, place / key) for key, value in given.items()}
    for key, written in properties.items():
        with (place / key).blamed():
            read_property(written, scope)
    return properties
