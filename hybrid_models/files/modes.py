"""Read the modes, and the equations that they share."""

from collections.abc import Mapping, Sequence

from hybrid_models.expressions.copies import Terms
from hybrid_models.expressions.expr import ZERO
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.stratonovich import in_ito_form
from hybrid_models.files.entries import table
from hybrid_models.files.formulas import Formulas
from hybrid_models.files.keys import base_of, entries_of
from hybrid_models.functions.probe import trial_states
from hybrid_models.functions.sdeint_mode import SdeintMode
from hybrid_models.messages import Place, quote, suggest
from hybrid_models.model import Mode


def read_modes(
    shared: object, modes: Mapping[str, object], calculus: str, formulas: Formulas, place: Place
) -> dict[str, Mode]:
    """Return each mode's Itô equations. ``shared`` is [equations], and ``place`` is the model's."""
    common = _equations(shared, [*modes], calculus, formulas, place / "equations")
    found = {}
    for key, given in modes.items():
        equations = common | _equations(given, [key], calculus, formulas, place / "modes" / key)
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
        variables = [_variable(key, formulas.scope, entry.place) for key in entry.names]
        terms = formulas.equations(entry.given, modes, entry.place, entry.copies)
        equations.update(zip(variables, terms, strict=True))
    return equations


def _in_ito_form(equations: dict[str, Terms], formulas: Formulas, place: Place) -> dict[str, Terms]:
    with place.blamed():
        return in_ito_form(equations, trial_states(formulas.initial, formulas.scope.parameters))


def _variable(key: str, scope: Scope, place: Place) -> str:
    """Return the variable x of a key ``dx``, or raise an error with advice."""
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
