"""The pathwise derivative of an expectation, as an ordinary expectation of a larger model.

For each variable x that the parameter p moves, the *tangent* x' = ∂x/∂p is a further variable. If
dx = f dt + g dW, it follows

    dx' = (∂f/∂x x' + ∂f/∂p) dt + (∂g/∂x x' + ∂g/∂p) dW,

and its start value and resets are differentiated likewise (Glasserman, 2004, section 7.2). The
derivative of the payoff is then a property of that model, and has the usual error budget.
``dependence.py`` says for which forms this is valid.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace

from hybrid_models import Model, ModelError
from hybrid_models.expressions.derivative import chain_rule
from hybrid_models.expressions.expr import ONE, ZERO, Expr, name, names, node, select, walk
from hybrid_models.model import Mode
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.errors import UsageError
from mlmc_plugins.sampling.job import is_stochastic
from mlmc_plugins.studies.dependence import KINKS, Degree, Degrees, formulas_of_variables
from mlmc_plugins.studies.form import expressions_of
from mlmc_plugins.studies.widths import scale_of

_NEARBY = 1e-6
"""The model must be the same at this share of the parameter's size on either side of its value."""


@dataclass(frozen=True)
class Tangent:
    """A model with its tangent variables, and the property whose mean is the derivative."""

    parameter: str
    model: Model
    question: Property


def tangent_of(session: Session, question: Property, parameter: str) -> Tangent | None:
    """Return the pathwise derivative, or None unless its form shows that it is valid.

    Differences cost next to nothing without noise, and a stepper that the user named may not suit
    the larger model, so those cases get None too.
    """
    model = session.model
    if question.kind != "E" or session.stepper is not None or not is_stochastic(model):
        return None
    if model.delays:  # A tangent would need a past of its own.
        return None

    def is_linear(functional: str) -> bool:
        declared = session.functional(functional).declared
        return bool(declared("linear") or declared("value_is") == "last")

    degrees = Degrees(model, parameter, is_linear)
    variables = _variables_under(model, question.body, degrees.moved)
    if (
        not _has_a_valid_form(model, question.body, variables, degrees)
        or session.quantity(question).is_open_ended
        or not _is_used_only_by_name(session, question, parameter)
    ):
        return None
    slope = _Slopes(model, parameter, variables)
    if (body := slope(question.body)) is ZERO:
        return None
    return Tangent(parameter, _with_tangents(model, variables, slope), replace(question, body=body))


def _variables_under(model: Model, payoff: Expr, moved: Set[str]) -> list[str]:
    """Return the moved variables that the payoff reads, or that lead to one which it reads."""
    formulas: dict[str, list[Expr]] = {}
    for variable, formula in formulas_of_variables(model):
        formulas.setdefault(variable, []).append(formula)
    found: set[str] = set()
    waiting = [payoff]
    while new := (names(waiting) & moved & formulas.keys()) - found:
        found |= new
        waiting = [formula for variable in new for formula in formulas[variable]]
    return [variable for variable in model.all_variables if variable in found]


def _has_a_valid_form(model: Model, payoff: Expr, variables: list[str], degrees: Degrees) -> bool:
    """Return whether no event moves, the equations are affine, and the payoff has no step.

    Two kinks close together would make a step, so the payoff may have only one.
    """
    events = [e for t in model.transitions for e in (t.when, t.rate, *t.targets.values())]
    own = set(variables)
    formulas = (formula for variable, formula in formulas_of_variables(model) if variable in own)
    everything = walk([payoff, *model.initial.values(), *expressions_of(model)])
    return (
        Degree.UNMOVED < degrees(payoff) <= Degree.NONLINEAR
        and sum(n.op in KINKS and degrees(n) > Degree.UNMOVED for n in walk([payoff])) <= 1
        and all(degrees(e) is Degree.UNMOVED for e in events if e is not None)
        and all(degrees(formula) <= Degree.AFFINE for formula in formulas)
        and own.isdisjoint(model.walls)
        and all(n.op != "external" for n in everything)
    )


def _is_used_only_by_name(session: Session, question: Property, parameter: str) -> bool:
    """Return whether the expressions stay the same when the parameter changes.

    They do not if its value is built into a horizon, a table or a size. The far value shows that
    even for a parameter that is tiny beside what it is added to.
    """

    def expressions_at(value: float) -> list[Expr] | None:
        try:
            own = session.but({parameter: value})
            body, model = own.read(question.text).body, own.model
        except (ModelError, UsageError):
            return None
        return [body, *model.initial.values(), *expressions_of(model)]

    model, value = session.model, session.model.parameters[parameter]
    here = [question.body, *model.initial.values(), *expressions_of(model)]
    step = _NEARBY * scale_of(value)
    is_same_nearby = all(expressions_at(value + side * step) == here for side in (1, -1))
    return is_same_nearby and expressions_at(1.5 * abs(value) + 1) in (here, None)


def _tangent_name(variable: str) -> str:
    """Return ``x'`` for ``x``, and ``x'[3]`` for ``x[3]``. No model can have such a name."""
    array, bracket, subscripts = variable.partition("[")
    return f"{array}'{bracket}{subscripts}"


class _Slopes:
    """A function that gives an expression's derivative in the parameter, along a path."""

    def __init__(self, model: Model, parameter: str, variables: list[str]) -> None:
        self._found = {name(v): name(_tangent_name(v)) for v in variables}
        self._found[name(parameter)] = ONE
        self._formulas = model.vocabulary.derived

    def __call__(self, root: Expr) -> Expr:
        for n in walk([root], known=self._found):
            self._found[n] = self._of(n)
        return self._found[root]

    def _of(self, n: Expr) -> Expr:
        if n.op == "name" and n.value in self._formulas:
            return self(self._formulas[n.value])
        inner = [self._found[a] for a in n.args]
        if all(slope is ZERO for slope in inner):
            return ZERO
        if n.op == "call":
            return node("call", (inner[0], *n.args[1:]), n.value)
        return _slope_of_a_kink(n, inner) if n.op in KINKS else chain_rule(n, inner)


def _slope_of_a_kink(n: Expr, inner: list[Expr]) -> Expr:
    """A path that is exactly on the kink gets the mean of the two slopes, as a difference would."""
    a, b = (n.args[0], ZERO) if n.op == "abs" else n.args
    if_above, if_below = (inner[0], -inner[0]) if n.op == "abs" else inner
    if n.op == "min":
        if_above, if_below = if_below, if_above
    return select(a > b, if_above, select(a < b, if_below, 0.5 * (if_above + if_below)))


def _with_tangents(model: Model, variables: list[str], slope: Callable[[Expr], Expr]) -> Model:
    """Return the model with a tangent variable for each of these."""
    tangents = {variable: _tangent_name(variable) for variable in variables}

    def extended(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {**formulas, **{tangents[v]: slope(e) for v, e in formulas.items() if v in tangents}}

    def extended_mode(mode: Mode) -> Mode:
        drift = {v: term for v, term in extended(mode.drift).items() if term is not ZERO}
        noises = {
            (tangents[v], w): slope(e) for (v, w), e in mode.diffusion.items() if v in tangents
        }
        return Mode(drift, {**mode.diffusion, **{k: e for k, e in noises.items() if e is not ZERO}})

    return replace(
        model,
        all_variables=(*model.all_variables, *tangents.values()),
        initial=extended(model.initial),
        modes={label: extended_mode(mode) for label, mode in model.modes.items()},
        transitions=tuple(replace(t, reset=extended(t.reset)) for t in model.transitions),
    )
