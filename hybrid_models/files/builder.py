"""Make a model from its tables, whether they come from a file or from Python."""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from hybrid_models import limits
from hybrid_models.bookkeeping import bookkeeping_in, with_bookkeeping
from hybrid_models.delays import delayed_starts
from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import (
    ZERO,
    Expr,
    building_many_nodes,
    const,
    name,
    names,
    node,
    substitute,
)
from hybrid_models.expressions.operations import FUNCTIONS
from hybrid_models.expressions.reader import expression_template
from hybrid_models.expressions.scope import START, Scope
from hybrid_models.expressions.spelling import check_name, plain_name
from hybrid_models.files.components import read_components
from hybrid_models.files.data import Folder, read_table
from hybrid_models.files.definitions import read_definitions
from hybrid_models.files.entries import (
    check_count,
    check_keys,
    in_order,
    mode_name,
    one_of,
    table,
    text,
    texts_in,
)
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.history import read_history
from hybrid_models.files.keys import base_of, declare, entries_of
from hybrid_models.files.likely_mistakes import likely_mistakes
from hybrid_models.files.lowering import Lowering
from hybrid_models.files.modes import read_modes
from hybrid_models.files.motion import Motion
from hybrid_models.files.named_values import name_the_axes, read_named_values
from hybrid_models.files.parameters import Parameters
from hybrid_models.files.transitions import read_transitions
from hybrid_models.files.walls import read_walls
from hybrid_models.functions.sdeint_mode import SdeintMode
from hybrid_models.messages import Place, listing, quote
from hybrid_models.model import Model
from hybrid_models.properties.reader import check_property

_DECLARATIONS = {
    "initial": "a variable",
    "parameters": "a parameter",
    "indices": "an index",
    "definitions": "a definition",
    "tables": "a table",
    "components": "a component",
}
_TABLES = (*_DECLARATIONS, "modes", "walls", "history", "properties")
_KEYS = ("description", "calculus", *_TABLES, "equations", "transitions")
_SNAPSHOT_DEPTH = 8
"""Tables are copied to this depth, so that one which contains itself cannot cause endless
recursion."""


def build(
    *,
    initial: Mapping[str, object] | None = None,
    components: Mapping[str, Sequence[str]] | None = None,
    modes: Mapping[str, object] | None = None,
    equations: object = None,
    transitions: Sequence[Mapping[str, object]] = (),
    parameters: Mapping[str, object] | None = None,
    indices: Mapping[str, int | str | Sequence[str]] | None = None,
    definitions: Mapping[str, object] | None = None,
    walls: Mapping[str, Mapping[str, object]] | None = None,
    history: Mapping[str, object] | None = None,
    tables: Mapping[str, Mapping[str, object]] | None = None,
    properties: Mapping[str, str] | None = None,
    calculus: Literal["ito", "stratonovich"] = "ito",
    name: str = "model",
    description: str = "",
) -> Model:
    """Make a model in Python. Each argument is the table of that name in a model file.

    An equation, guard, rate, probability, reset, definition or wall may also be a function of one
    record ``s``, with the model's names as attributes: ``lambda s: -s.k * s.x * s.dt + s.dW``. A
    mode may also come from ``sdeint_mode``. A table's ``file`` is in or below the working folder.
    Raises ``ModelError`` if the model is faulty.
    """
    given = {
        "description": description,
        "calculus": calculus,
        "parameters": parameters,
        "indices": indices,
        "tables": tables,
        "components": components,
        "initial": initial,
        "history": history,
        "definitions": definitions,
        "equations": equations,
        "modes": modes,
        "walls": walls,
        "transitions": transitions,
        "properties": properties,
    }
    kept = {key: _snapshot(value) for key, value in given.items() if value is not None}
    return Blueprint(kept, name, Place(name), Folder(Path().absolute())).make({})


@dataclass(frozen=True)
class Blueprint:
    """A model as it was written, from which it can be made with any values of its parameters."""

    tables: Mapping[str, object]
    name: str
    place: Place
    folder: Folder
    traces: dict[Hashable, Any] = field(default_factory=dict)
    """The expression that each Python function gave, which ``Formulas`` fills in."""

    @building_many_nodes()
    def make(self, overrides: Mapping[str, object]) -> Model:
        """Read and check the tables, with these parameters overridden."""
        place, warnings = self.place, list[str]()
        check_keys(self.tables, _KEYS, place)
        given = {key: table(self.tables.get(key, {}), place / key) for key in _TABLES}
        start_mode = given["initial"].pop("mode", None)
        components = {*map(base_of, given["components"])}
        start_modes, component_modes = (
            {key: given[part].pop(key) for key in [*given[part]] if base_of(key) in components}
            for part in ("initial", "modes")
        )
        modes = given["modes"]
        if not modes and (
            "equations" in self.tables or self.tables.get("transitions") or components
        ):
            modes = {"main": {}}
        named_values = read_named_values(given["indices"], place / "indices")
        self._check(given, modes, named_values)

        scope = Scope(dict.fromkeys(map(base_of, given["initial"])), {}, modes)
        scope.vocabulary.named_values.update(named_values)
        name_the_axes(scope.vocabulary, (text for text, _ in texts_in(self.tables)))
        indices = given["indices"] | {key: len(values) for key, values in named_values.items()}
        parameters = Parameters(given["parameters"], indices, overrides, scope, place)
        for key, data in given["tables"].items():
            found = read_table(key, data, scope, self.folder, place / "tables" / key, warnings)
            scope.vocabulary.tables[key] = found
        initial_mode = _initial_mode(start_mode, scope, place / "initial")
        initial = read_components(given["components"], start_modes, scope, place)
        initial = _start_values(given["initial"], scope, place / "initial") | initial
        formulas = Formulas(scope, known := dict(initial), warnings, self.traces)
        read_history(given["history"], scope, place / "history")
        read_definitions(given["definitions"], formulas, place / "definitions")
        known |= dict.fromkeys(sorted(bookkeeping_in(scope.vocabulary.definitions.values())), ZERO)
        known |= delayed_starts(scope.vocabulary, known)
        calculus = self.tables.get("calculus", "ito")
        calculus = one_of(calculus, ("ito", "stratonovich"), place / "calculus")
        shared = self.tables.get("equations", {})
        read = read_modes(shared, modes, component_modes, calculus, formulas, place)
        noises = dict.fromkeys(noise for mode in read.values() for _, noise in mode.diffusion)
        check_count(noises, limits.NOISES, "Wiener processes", place / "modes")
        transitions = self.tables.get("transitions", ())
        written = read_transitions(transitions, formulas, place / "transitions")
        walls = read_walls(given["walls"], formulas, place / "walls")
        start = {name(key): value for key, value in initial.items()}
        start |= {name(k): v for k, v in delayed_starts(scope.vocabulary, initial).items()}
        start |= {node("mode", value=mode): const(mode == initial_mode) for mode in modes}
        motion = Motion(read, walls, scope.vocabulary.delayed)
        lowered = Lowering(written, scope, motion, start).lowered()
        initial |= lowered.initial
        model = Model(
            name=self.name,
            all_variables=tuple(initial),
            noises=tuple(noises),
            parameters=scope.parameters,
            initial=initial,
            initial_mode=initial_mode,
            modes=read,
            transitions=lowered.transitions,
            walls=walls,
            vocabulary=scope.vocabulary,
            description=text(self.tables.get("description", ""), place / "description"),
            properties=_properties(given["properties"], scope, place / "properties"),
            overrides={key: scope.parameters[key] for key in parameters.overridden},
            maker=_Maker(self, overrides),
            dwells=lowered.dwells,
        )
        warnings += likely_mistakes(model, written, place)
        model = dataclasses.replace(model, warnings=(*dict.fromkeys(warnings),))
        return with_bookkeeping(model, model.expressions)

    def _check(
        self,
        given: Mapping[str, Mapping[str, object]],
        modes: Mapping[str, object],
        named_values: Mapping[str, Sequence[str]],
    ) -> None:
        """Check the tables' sizes, and that every declared name is allowed and has one meaning."""
        place = self.place
        if "initial" not in self.tables and not given["components"]:
            raise place.error(
                "there is no [initial] table. Add one, with each variable's start value."
            )
        if not modes:
            raise place.error("there is no mode. Add [equations], or a table such as [modes.main].")
        check_count(given["initial"], limits.VARIABLES, "variables", place / "initial")
        check_count(modes, limits.MODES, "modes", place / "modes")
        check_count(given["properties"], limits.PROPERTIES, "properties", place / "properties")
        declared = [
            (key if part in ("indices", "tables") else base_of(key), kind, place / part / key)
            for part, kind in _DECLARATIONS.items()
            for key in given[part]
        ]
        for key, values in named_values.items():  # A component is no number, so it may share one.
            free = (value for value in values if value not in given["components"])
            declared += [(value, "an index's value", place / "indices" / key) for value in free]
        transitions = self.tables.get("transitions")
        for number, entries in enumerate(transitions if isinstance(transitions, list) else ()):
            if isinstance(entries, Mapping) and "name" in entries:
                here = place / "transitions" / number / "name"
                declared.append((plain_name(text(entries["name"], here)), "a transition", here))
        kinds: dict[str, str] = {}
        for word, kind, here in declared:
            with here.blamed():
                check_name(word)
                if kind == "a table" and word in FUNCTIONS:
                    kinds[word] = "a function"
                if kind == "a transition" and word in modes:
                    kinds[word] = "a mode"
                if kinds.setdefault(word, kind) != kind:
                    raise ModelError(f"{quote(word)} is {kinds[word]} too. Rename one of them.")

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the traces in place of the functions, which often cannot be pickled."""
        tables = _snapshot(self.tables, without_functions=True)
        return Blueprint, (tables, self.name, self.place, self.folder, self.traces)


@dataclass(frozen=True)
class _Maker:
    blueprint: Blueprint
    overrides: Mapping[str, object]

    @property
    def tables(self) -> Mapping[str, object]:
        return {**self.blueprint.tables, "overrides": self.overrides}

    @property
    def has_functions(self) -> bool:
        return bool(self.blueprint.traces)

    def with_parameters(self, parameters: Mapping[str, object]) -> Model:
        kept = {key: given for key, given in self.overrides.items() if key not in parameters}
        return self.blueprint.make(kept | table(parameters, Place("parameters")))


def _snapshot(given: object, without_functions: bool = False, depth: int = _SNAPSHOT_DEPTH) -> Any:
    """Copy the user's tables, so that later changes to them do not reach the model."""
    if depth and isinstance(given, Mapping):
        return {key: _snapshot(v, without_functions, depth - 1) for key, v in given.items()}
    if depth and isinstance(given, list | tuple):
        return [_snapshot(item, without_functions, depth - 1) for item in given]
    if without_functions and isinstance(given, SdeintMode):
        return dataclasses.replace(given, f=_forgotten, G=_forgotten)
    if without_functions and callable(given):
        return _forgotten
    return given.copy() if hasattr(given, "ndim") and hasattr(given, "copy") else given


def _forgotten(*arguments: object) -> None:
    raise ModelError("it was lost when the model was pickled. Build the model anew.")


def _initial_mode(given: object, scope: Scope, place: Place) -> str:
    if given is not None:
        word = mode_name(given, place / "mode")
        with (place / "mode").blamed():
            return scope.mode(word)
    if len(scope.modes) > 1:
        raise place.error(
            f'the start mode is not given. Add mode = "...", with one of: {listing(scope.modes)}.'
        )
    return next(iter(scope.modes))


def _start_values(given: Mapping[str, object], scope: Scope, place: Place) -> dict[str, Expr]:
    """Read the start values in terms of parameters and draws alone.

    Where one uses another variable, that variable's start value is substituted.
    """
    entries = entries_of(given, scope, place)
    scope.variables = dict.fromkeys(declare(entries, scope))
    check_count(scope.variables, limits.VARIABLES, "variables", place)
    written: dict[str, Expr] = {}
    places: dict[str, Place] = {}
    for entry in entries:
        with entry.place.blamed():
            starts = entry.copies.of(expression_template(entry.given, scope, START), scope)
            for start in starts:
                if not math.isfinite(value := scope.constant(start) or 0):
                    raise ModelError(
                        f"the start value is {value}. Check the parameters that it uses."
                    )
        written.update(zip(entry.names, starts, strict=True))
        places.update(dict.fromkeys(entry.names, entry.place))
    resolved: dict[Expr, Expr] = {}
    for key in in_order({key: names([start]) for key, start in written.items()}, places):
        (resolved[name(key)],) = substitute([written[key]], resolved)
    return {key: resolved[name(key)] for key in scope.variables}


def _properties(given: Mapping[str, object], scope: Scope, place: Place) -> dict[str, str]:
    properties = {key: text(value, place / key) for key, value in given.items()}
    for key, written in properties.items():
        with (place / key).blamed():
            check_property(written, scope)
    return properties
