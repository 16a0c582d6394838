"""Read the modes, and the equations that they share."""

from collections.abc import Iterator, Mapping, Sequence

from hybrid_models.delays import delayed_starts
from hybrid_models.errors import ModelError
from hybrid_models.expressions.copies import Copies, Terms, unbound_indices
from hybrid_models.expressions.expr import ZERO, apply, select
from hybrid_models.expressions.parts import mode_number
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.stratonovich import in_ito_form
from hybrid_models.files.components import component_of
from hybrid_models.files.entries import table
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import base_of, entries_of, numbers_of, subscripts_of
from hybrid_models.functions.probe import trial_states
from hybrid_models.functions.sdeint_mode import SdeintMode
from hybrid_models.messages import Place, quote, suggest
from hybrid_models.model import Mode


def read_modes(
    shared: object,
    modes: Mapping[str, object],
    of_components: Mapping[str, object],
    calculus: str,
    formulas: Formulas,
    place: Place,
) -> dict[str, Mode]:
    """Return each mode's Itô equations. ``shared`` is [equations], and ``place`` is the model's.

    A mode's own equation replaces the shared one. Those of the components' modes are added.
    """
    added = [*_added_terms(of_components, formulas, place / "modes")]
    common = _equations(shared, [*modes], calculus, formulas, place / "equations")
    found = {}
    for key, given in modes.items():
        equations = common | _equations(given, [key], calculus, formulas, place / "modes" / key)
        for variable, terms in added:
            own = equations.get(variable, {})
            equations[variable] = own | {d: own.get(d, ZERO) + term for d, term in terms.items()}
        if calculus == "stratonovich":
            equations = _in_ito_form(equations, formulas, place / "calculus")
        found[key] = _mode(equations)
    return found


def _equations(
    given: object, modes: Sequence[str], calculus: str, formulas: Formulas, place: Place
) -> dict[str, Terms]:
    """Read the terms of each variable that has an equation, in the model's calculus."""
    if isinstance(given, SdeintMode):
        equations = formulas.traced(given.equations, modes, place, {})
        if given.calculus != calculus == "stratonovich":
            raise place.error(
                "the model is in Stratonovich's calculus, and this mode in Itô's. Give "
                'calculus="stratonovich" to sdeint_mode too, or only there.'
            )
        return equations if given.calculus == calculus else _in_ito_form(equations, formulas, place)
    equations = {}
    for entry in entries_of(table(given, place), formulas.scope, place):
        variables = [
            _variable(entry.array, at, formulas.scope, entry.place) for at in entry.subscripts
        ]
        terms = formulas.equations(entry.given, modes, entry.place, entry.copies)
        equations.update(zip(variables, terms, strict=True))
    return equations


def _added_terms(
    given: Mapping[str, object], formulas: Formulas, place: Place
) -> Iterator[tuple[str, Terms]]:
    """Yield a variable and terms of its equation, which are 0 unless a component is in a mode."""
    scope = formulas.scope
    for key, modes in given.items():
        for mode, equations in table(modes, place / key).items():
            here = place / key / mode
            with here.blamed():
                variable = component_of(key, scope)
                if not isinstance(equations, Mapping):
                    raise ModelError(f"say in which mode this holds, as in [modes.{key}.MODE].")
                is_in = apply("eq", variable, mode_number(scope, base_of(key), mode))
            for written, equation in table(equations, here).items():
                with (here / written).blamed():
                    subscripts = subscripts_of(written, scope)
                    copies = Copies.over(unbound_indices([variable, *subscripts]), scope)
                    numbers = numbers_of(subscripts, copies, scope)
                    conditions = copies.of(is_in, scope)
                found = formulas.equations(equation, [*scope.modes], here / written, copies)
                for at, holds, terms in zip(numbers, conditions, found, strict=True):
                    moved = _variable(base_of(written), at, scope, here / written)
                    yield moved, {d: select(holds, term, 0) for d, term in terms.items()}


def _in_ito_form(equations: dict[str, Terms], formulas: Formulas, place: Place) -> dict[str, Terms]:
    with place.blamed():
        starts = {**formulas.initial, **delayed_starts(formulas.scope.vocabulary, formulas.initial)}
        return in_ito_form(equations, trial_states(starts, formulas.scope.parameters))


def _variable(base: str, subscripts: Sequence[int], scope: Scope, place: Place) -> str:
    """Return the variable x of a key ``dx``, or raise an error with advice."""
    prefix = "d" if base.startswith("d") else ""
    key = prefix + scope.vocabulary.entry_name(base.removeprefix(prefix), subscripts)
    if base[1:] in scope.vocabulary.components:
        raise place.error(
            f"{quote(base[1:])} is a component, and only a transition's 'to' moves it."
        )
    if key.startswith("d") and key[1:] in scope.variables:
        return key[1:]
    if key in scope.variables:
        raise place.error(f"an equation's key starts with d. Write {quote(f'd{place.path[-1]}')}.")
    if (array := base_of(key)[1:]) in scope.vocabulary.shapes and key.startswith("d"):
        fault = scope.out_of_range(array, key[1:]).partition(" Indices")[0]
        raise place.error(fault if "[" in key else f'{quote(array)} needs an index: "{key}[i]".')
    known = dict.fromkeys(f"d{base_of(variable)}" for variable in scope.variables)
    advice = suggest(base_of(key), known, "possible keys")
    if key.startswith("d") and array.isidentifier():
        raise place.error(
            f"this is an equation for {quote(key[1:])}, which [initial] does not declare. "
            f"{advice} A new variable needs a start value in [initial]."
        )
    raise place.error(
        f"unknown key {quote(key)}: a mode holds only equations, such as "
        f'dx = "a * dt + b * dW". {advice}'
    )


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
