"""Read [components], their start modes, and the combinations of modes in ``from`` and ``to``."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions import syntax
from hybrid_models.expressions.copies import Copies
from hybrid_models.expressions.expr import ONE, Expr, apply, const, fold, name, node
from hybrid_models.expressions.parts import component, mode_number
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.spelling import plain
from hybrid_models.files.entries import check_count, list_of_names, mode_name
from hybrid_models.files.keys import base_of, declare, entries_of, subscripts_of
from hybrid_models.messages import Place, listing, quote, suggest


class Modes(NamedTuple):
    """A combination of modes, such as ``on & unit[2].waiting & crew.idle``."""

    own: str | None
    """The model's own mode, if it is named."""
    components: Sequence[tuple[str, int]] = ()
    """Each component that is named, with the number of its mode."""

    @property
    def tests(self) -> list[Expr]:
        """The condition of being in each of the modes."""
        own = [] if self.own is None else [node("mode", value=self.own)]
        return [*own, *(apply("eq", name(key), k) for key, k in self.components)]

    @property
    def holds(self) -> Expr:
        return fold("and", self.tests, ONE)

    @property
    def components_hold(self) -> Expr:
        return self._replace(own=None).holds

    @property
    def is_possible(self) -> bool:
        return len(dict(self.components)) == len(set(self.components))


class ModesTemplate(NamedTuple):
    """A combination of modes whose components may still have indices."""

    own: str | None
    variables: list[Expr]
    numbers: list[int]

    @classmethod
    def read(cls, given: object, scope: Scope, place: Place) -> "ModesTemplate":
        text = mode_name(given, place)
        with place.blamed():
            if text in scope.modes or not (scope.vocabulary.components or "." in text):
                return cls(scope.mode(text), [], [])
            own, variables, numbers = [], [], []
            for part in filter(None, map(str.strip, plain(text).replace(" and ", "&").split("&"))):
                if part in scope.modes:
                    own.append(part)
                else:
                    key, mode = _split(part, scope)
                    variables.append(component_of(key, scope))
                    numbers.append(mode_number(scope, base_of(key), mode))
            if len(own) > 1 or not (own or variables):
                raise ModelError(
                    f"{quote(text)} names {len(own)} of the model's own modes. It is in one at a "
                    'time, so for any of several, write a list: from = ["a", "b"].'
                )
        return cls(own[0] if own else None, variables, numbers)

    def of(self, copies: Copies, scope: Scope) -> list[Modes]:
        """Return the combination for each copy."""
        columns = [copies.of(variable, scope) for variable in self.variables]
        rows = ([column[k].value for column in columns] for k in range(len(copies.bindings)))
        return [Modes(self.own, [*zip(row, self.numbers, strict=True)]) for row in rows]


def _split(part: str, scope: Scope) -> tuple[str, str]:
    """Split ``unit[i].up`` into its component and its mode, or explain why that fails."""
    if "|" in part or " or " in part:
        raise ModelError('for any of several modes, write a list: from = ["a.x", "b.y"].')
    if part.startswith(("!", "not ")):
        raise ModelError("a mode cannot be negated here. List the others, or use 'when'.")
    key, _, mode = part.rpartition(".")
    if key and syntax.parse(part)[0].data == "member":
        return key.strip(), mode
    components = scope.vocabulary.components.items()
    if owners := [key for key, modes in components if part in modes and "[" not in key]:
        owner = owners[0] + ("[i]" if owners[0] in scope.vocabulary.shapes else "")
        raise ModelError(f"say whose mode {quote(part)} is, as in {quote(f'{owner}.{part}')}.")
    advice = suggest(part, scope.modes, "model's own modes")
    raise ModelError(f"unknown mode {quote(part)}. {advice} A component's is written 'crew.busy'.")


def component_of(key: str, scope: Scope) -> Expr:
    """Return the template of the variable of a component, given as ``crew`` or ``unit[i]``."""
    return component(scope, base_of(key), subscripts_of(key, scope))


def read_components(
    given: Mapping[str, object], starts: Mapping[str, object], scope: Scope, place: Place
) -> dict[str, Expr]:
    """Declare the components, and return the start value of each one's variable.

    ``starts`` are the entries of [initial] that are about components, and ``place`` is the model's.
    """
    components = scope.vocabulary.components
    for key, listed in given.items():
        modes = list_of_names(listed, "modes", place / "components" / key)
        if components.setdefault(base_of(key), modes) != modes:
            raise (place / "components" / key).error(
                f"every {quote(base_of(key))} needs the same modes, and another has "
                f"{listing(components[base_of(key)])}. Give them one list, or other names."
            )
    found = declare(entries_of(dict.fromkeys(given, 0), scope, place / "components"), scope)
    check_count(found, limits.VARIABLES, "components", place / "components")
    components.update({key: components[base_of(key)] for key in found})
    initial = dict.fromkeys(found, const(0))
    for entry in entries_of(starts, scope, place / "initial"):
        mode = mode_name(entry.given, entry.place)
        with entry.place.blamed():
            number = const(mode_number(scope, entry.array, mode))
            is_whole_array = entry.subscripts == [()]
            for key in [k for k in found if base_of(k) == entry.array] if is_whole_array else ():
                initial[key] = number
            for key in () if is_whole_array else entry.names:
                if key not in initial:
                    raise ModelError(scope.out_of_range(entry.array, key))
                initial[key] = number
    return initial
