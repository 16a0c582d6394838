"""The rule for rounding, for what a property does with its functionals' values.

In ``final(x, 1) >= 0.7`` the comparison is made after the path has ended. So each path reports how
well it knows each value. A value that ties with a threshold within that error is put on the
threshold, and whatever reads the value later then needs to allow for its last digit only.
"""

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from hybrid_models.expressions.derivative import Slopes
from hybrid_models.expressions.expr import (
    COMPARISONS,
    ONE,
    ZERO,
    Array,
    Dependence,
    Expr,
    apply,
    fold,
    name,
    select,
    total,
    walk,
)
from hybrid_models.expressions.rounding import (
    DOUBTFUL_RANGE,
    TRUSTED_RANGE,
    RoundingErrors,
    finite_or_zero,
    gap_of,
    is_switch,
    with_ties,
)
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.monitors.quantity import Call, Quantity, hit

_MOST_NAMES = 3
T = TypeVar("T")


class ValueErrors(NamedTuple, Generic[T]):
    """How well a path knows the value of one functional."""

    own: T
    """The rounding error of its expression."""
    timing: T
    """What the error of the time adds to that."""
    has_lost_a_term: T
    """1 if its expression has lost a term to rounding, and otherwise 0."""


class Rounding(NamedTuple):
    """What rounding may have done to a batch of paths."""

    close_calls: Mapping[str, Array]
    """For each subject that had any: how much each path counts as a close call, from 0 to 1."""
    of_payoff: Array
    """The error of the payoff on each path. If there are several payoffs, it is the largest."""
    of_values: Array
    """The ``ValueErrors`` of each call, with the shape (calls, fields, paths)."""

    def counts(self, weights: Array | float = 1.0) -> tuple[tuple[str, float], ...]:
        """The number of paths with a close call, or their weight, for each subject."""
        found = self.close_calls.items()
        return tuple(sorted((subject, float(np.sum(weights * each))) for subject, each in found))


NO_ROUNDING = Rounding({}, np.empty(0), np.empty(0))
"""For paths that have not been read yet."""


def tied_payoffs(quantity: Quantity) -> list[Expr]:
    """The payoffs as expressions of settled values."""
    errors, reads_a_value = RoundingErrors(), Dependence(set(quantity.values))
    return with_ties(
        quantity.in_values(quantity.payoffs),
        lambda switch: errors.of_switch(switch) if reads_a_value(switch) else ZERO,
    )


def is_compared(quantity: Quantity, call: Call) -> bool:
    """Whether a switch in the property reads the call. A unit's share may be added to any value."""
    switches = filter(is_switch, walk(quantity.payoffs))
    return not quantity.payoffs or call.node in walk(switches)


def with_variable_names(subject: str, dynamics: Dynamics, *expressions: Expr) -> str:
    """The subject of a warning, with the variables that it reads if they are few."""
    used = set(walk(expressions))
    names = [x.value for x in dynamics.x if x in used]
    return f"{subject} on {', '.join(names)}" if 0 < len(names) <= _MOST_NAMES else subject


class Comparisons:
    """Settles the ties of a batch's values."""

    def __init__(self, model: Model, quantity: Quantity) -> None:
        dynamics = dynamics_of(model)
        values, payoffs = quantity.values, quantity.in_values(quantity.payoffs)
        self._errors = {
            value: ValueErrors(*(name(f"{value.value} {part}") for part in ValueErrors._fields))
            for value in values
        }
        self._subjects = [
            with_variable_names(
                f"the comparison of {call.node.value}(…)", dynamics, call.expression
            )
            for call in quantity.calls
        ]
        calls = zip(values, quantity.calls, strict=True)
        self._noisy = {value for value, call in calls if dynamics.is_noisy(call.expression)}
        self._last_digits = RoundingErrors()
        opaque: dict[Expr, dict[Expr, Expr]] = {n: {} for n in walk(payoffs) if n.op == "external"}
        self._slopes = Slopes({value: {value: ONE} for value in values} | opaque)
        self._settled = {value: value for value in values}
        self._is_close = dict.fromkeys(values, ZERO)
        for switch in filter(is_switch, walk(payoffs)):
            self._settle(switch)
        inexact = (payoff for payoff in payoffs if self._slopes(payoff))
        error = fold("max", (finite_or_zero(self._own_error(p)) for p in inexact), ZERO)
        hits = map(hit, range(len(quantity.monitors)))
        inputs = [[*values, *hits], [e for own in self._errors.values() for e in own]]
        outputs = [*self._settled.values(), *self._is_close.values(), error]
        self._kernel = Kernel(outputs, inputs, model.parameters) if values and payoffs else None

    def settle(
        self, outcome: Array, errors: Array, close_calls: Mapping[str, Array]
    ) -> tuple[Array, Rounding]:
        """The outcome with each tie made exact, given the close calls that the paths have had."""
        if self._kernel is None:
            return outcome, Rounding(close_calls, np.zeros(outcome.shape[1]), errors)
        count, rows, found = len(self._subjects), self._kernel(outcome, errors), dict(close_calls)
        for subject, is_close in zip(self._subjects, rows[count:-1], strict=True):
            if is_close.any():
                found[subject] = np.maximum(is_close, found.get(subject, 0))
        return np.vstack([rows[:count], outcome[count:]]), Rounding(found, rows[-1], errors)

    def _settle(self, switch: Expr) -> None:
        """A tie is closed by a step of Newton's method, shared out by the values' errors."""
        gap = _gap(switch)
        slopes = self._slopes(gap)
        if not slopes:
            return
        errors = {value: self._errors[value].own + self._errors[value].timing for value in slopes}
        of_values = total(abs(slope) * errors[value] for value, slope in slopes.items())
        tolerance = finite_or_zero(self._last_digits.of_switch(switch) + of_values)
        is_tie = abs(gap) <= tolerance
        # With noise, the number of near misses is a known multiple of the number of false ties.
        weight = 1.0 if self._noisy.isdisjoint(slopes) else 1 / (DOUBTFUL_RANGE - 1)
        is_close = select(
            is_tie,
            abs(gap) > TRUSTED_RANGE * self._own_error(gap),
            weight * (abs(gap) <= DOUBTFUL_RANGE * tolerance),
        )
        for value, slope in slopes.items():
            move = select(slope > 0, gap, -gap) * (errors[value] / of_values)
            self._settled[value] = select(
                is_tie & (of_values > 0), value - move, self._settled[value]
            )
            has_lost_a_term = is_tie & (self._errors[value].has_lost_a_term > 0)
            self._is_close[value] = apply("max", self._is_close[value], is_close)
            self._is_close[value] = select(has_lost_a_term, 1, self._is_close[value])

    def _own_error(self, expression: Expr) -> Expr:
        slopes = self._slopes(expression)
        passed_on = total(abs(slope) * self._errors[value].own for value, slope in slopes.items())
        return self._last_digits(expression) + passed_on


def _gap(switch: Expr) -> Expr:
    """How far a switch is from the nearest place where its outcome changes."""
    gap = gap_of(switch)
    return gap if switch.op in COMPARISONS else gap - nearest_knot(switch.value, gap)
