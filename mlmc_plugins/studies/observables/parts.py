"""The observables that the expressions of a model and of its property contain."""

import functools
from dataclasses import dataclass

from hybrid_models import Model
from hybrid_models.delays import replay_variables
from hybrid_models.expressions.expr import (
    Dependence,
    Expr,
    name,
    substitute,
    walk,
)
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.monitors.quantity import Monitor, Quantity
from mlmc_plugins.studies import form
from mlmc_plugins.studies.form import Form


@dataclass(frozen=True)
class Parts:
    """What the functions of ``form`` find in some expressions."""

    observables: list[Expr]
    phases: list[Expr]
    distances: list[Expr]
    gaps: list[Expr]
    """The gaps that move between transitions, with the property's first."""


class PartFinder:
    """Picks the observables out of expressions, for one model and one parameter."""

    def __init__(
        self, model: Model, parameter_form: Form, is_recorded: bool, for_derivative: bool
    ) -> None:
        """Unless the states are recorded, each variable stands for its start value."""
        self._model, self.form = model, parameter_form
        self._is_recorded, self._for_derivative = is_recorded, for_derivative
        self._moves = dynamics_of(model).moves
        self.find = functools.cache(self._find)
        """Gives the parts of some expressions. See ``Site.zero_of`` for the second argument."""

    def _find(self, expressions: tuple[Expr, ...], zero_of: Expr | None) -> Parts:
        explicit = self.form.explicit(expressions)
        if not self._is_recorded:
            start = self.form.explicit(self._model.initial.values())
            variables = map(name, self._model.initial)
            explicit = substitute(explicit, dict(zip(variables, start, strict=True)))

        leaves = [] if zero_of is None else [n for n in walk([zero_of]) if n.op == "name"]
        of_the_gap = [Dependence({n}) for n in leaves if self._moves(n) or n in self.form.varied]

        def is_wanted(e: Expr) -> bool:
            if of_the_gap and all(reads(e) for reads in of_the_gap):
                return False
            return self.form.reads_path(e) or (
                self._for_derivative and self.form.reads_parameter(e)
            )

        observables = [*explicit, *form.nonlinear_parts(explicit), *form.branches(explicit)]
        distances = [d for d in form.distances_to_jumps(explicit) if self.form.reads_path(d)]
        return Parts(
            [*filter(is_wanted, dict.fromkeys(observables))],
            [*filter(is_wanted, form.phases(explicit))],
            distances,
            [*filter(self._moves, form.gaps(explicit[::-1]))],
        )


def path_expressions(model: Model, quantity: Quantity) -> tuple[Expr, ...]:
    """Return the variables, and every expression of the state in the model and the property.

    The way in which a delay is replayed is left out. It jumps as a lag passes a multiple of the
    step, which says nothing about the model.
    """
    found = [*form.expressions_of(model), *map(name, model.all_variables)]
    found += [argument for call in quantity.calls for argument in call.arguments]
    found += [e for monitor in quantity.monitors for e in conditions_of(monitor)]
    is_of_a_replay = Dependence({*map(name, replay_variables(model))})
    return tuple(e for e in dict.fromkeys(found) if e.op != "const" and not is_of_a_replay(e))


def outcome_formulas(quantity: Quantity) -> list[Expr]:
    """Return the property's value, as formulas in the functionals' values and the hitting times."""
    return quantity.in_values(quantity.payoffs)


def conditions_of(monitor: Monitor) -> list[Expr]:
    """Return the conditions that a temporal operator's monitor watches."""
    inner = () if monitor.inner is None else (monitor.inner.hold, monitor.inner.goal)
    return [condition for condition in (monitor.goal, *inner) if condition is not None]
