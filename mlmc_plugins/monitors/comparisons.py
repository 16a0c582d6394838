"""Allows for rounding error when a property compares the values of its functionals.

In ``final(x, 1) >= 0.7``, x may be 0.7 in exact arithmetic and 0.6999999999999999 on the computer.
The comparison is made after the path has ended, so each path reports the rounding error of each
value. A value that ties with a threshold within that error is moved onto the threshold. Whatever
reads the value later then needs to allow only for its last digit.

A *switch* is a comparison, a ``floor`` or a table that holds its values. A *close call* is a switch
whose outcome rounding may have decided. ``hybrid_models.expressions.rounding`` has the general
rule.
"""

import functools
from collections.abc import Mapping, Sequence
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
from hybrid_models.expressions.table import Table
from hybrid_models.expressions.vocabulary import as_written
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.monitors.quantity import Call, Quantity, hit

_MOST_NAMES = 3
"""A warning lists the variables that its subject reads only if there are at most this many."""
_MANY_THRESHOLDS = 8
"""With fewer, a rule for each comparison compiles as quickly as one look-up does."""
T = TypeVar("T")


class ValueErrors(NamedTuple, Generic[T]):
    """The rounding errors of the value of one functional on a path."""

    own: T
    """The rounding error of the functional's expression."""
    timing: T
    """What the rounding error of the time adds to that."""
    has_lost_a_term: T
    """This is 1 if a term of the expression was too small to change a sum, and otherwise 0."""


class Rounding(NamedTuple):
    """What rounding may have done to a batch of paths."""

    close_calls: Mapping[str, Array]
    """How much each path counts as a close call, from 0 to 1, under the subject of each warning."""
    of_payoff: Array
    """The error of the payoff on each path. If there are several payoffs, it is the largest."""
    of_values: Array
    """The ``ValueErrors`` of each call, with the shape (calls, fields, paths)."""

    def counts(self, weights: Array | float = 1.0) -> tuple[tuple[str, float], ...]:
        """Return the number of paths with a close call, or their weight, for each subject."""
        found = self.close_calls.items()
        return tuple(sorted((subject, float(np.sum(weights * each))) for subject, each in found))


NO_ROUNDING = Rounding({}, np.empty(0), np.empty(0))
"""This stands in until the values of the paths have been read."""


def tied_payoffs(payoffs: Sequence[Expr], values: Sequence[Expr]) -> list[Expr]:
    """Rewrite payoffs for the values that ``Comparisons.settle`` gives."""
    errors, reads_a_value = RoundingErrors(), Dependence(set(values))
    return with_ties(
        payoffs, lambda switch: errors.of_switch(switch) if reads_a_value(switch) else ZERO
    )


def is_compared(quantity: Quantity, call: Call) -> bool:
    """Return whether a switch in the property reads the call's value.

    A unit of a population has no payoffs of its own, and its value may end up in any comparison.
    """
    switches = filter(is_switch, walk(quantity.payoffs))
    return not quantity.payoffs or call.node in walk(switches)


def with_variable_names(subject: str, dynamics: Dynamics, *expressions: Expr) -> str:
    """Return the subject of a warning, with the variables that it reads if they are few."""
    used = set(walk(expressions))
    names = [as_written(x.value) for x in dynamics.x if x in used]
    return f"{subject} on {', '.join(names)}" if 0 < len(names) <= _MOST_NAMES else subject


class Comparisons:
    """Moves each value of a batch that ties with a threshold onto that threshold."""

    def __init__(self, model: Model, quantity: Quantity) -> None:
        dynamics = dynamics_of(model)
        values, payoffs = quantity.values, quantity.in_values(quantity.payoffs)
        self._subjects = [
            with_variable_names(
                f"the comparison of {call.node.value}(…)", dynamics, call.expression
            )
            for call in quantity.calls
        ]
        self._kernel = None
        if values and payoffs:
            calls = zip(values, quantity.calls, strict=True)
            noisy = frozenset(value for value, call in calls if dynamics.is_noisy(call.expression))
            rules = _rules_for(tuple(payoffs), tuple(values), noisy)
            self._compared = rules.compared
            hits = map(hit, range(len(quantity.monitors)))
            self._kernel = Kernel(rules.outputs, [[*values, *hits], rules.inputs], model.parameters)

    def settle(
        self, outcome: Array, errors: Array, close_calls: Mapping[str, Array]
    ) -> tuple[Array, Rounding]:
        """Return the outcome with each tie made exact, and what rounding may have done.

        ``close_calls`` are those that the paths met on their way. Those of the comparisons are
        added.
        """
        if self._kernel is None:
            return outcome, Rounding(close_calls, np.zeros(outcome.shape[1]), errors)
        count = len(self._compared)
        rows, found = self._kernel(outcome, errors), dict(close_calls)
        for k, is_close in zip(self._compared, rows[count:-1], strict=True):
            if is_close.any():
                subject = self._subjects[k]
                found[subject] = np.maximum(is_close, found.get(subject, 0))
        if count:
            outcome = outcome.copy()
            outcome[self._compared] = rows[:count]
        return outcome, Rounding(found, rows[-1], errors)


class _Rules:
    """The expressions that settle the ties of some payoffs, whatever the parameters' values."""

    def __init__(
        self, payoffs: Sequence[Expr], values: Sequence[Expr], noisy: frozenset[Expr]
    ) -> None:
        self._errors = {
            value: ValueErrors(*(name(f"{value.value} {part}") for part in ValueErrors._fields))
            for value in values
        }
        self._noisy, self._last_digits = noisy, RoundingErrors()
        opaque: dict[Expr, dict[Expr, Expr]] = {n: {} for n in walk(payoffs) if n.op == "external"}
        self._slopes = Slopes({value: {value: ONE} for value in values} | opaque)
        self._settled = {value: value for value in values}
        self._is_close = dict.fromkeys(values, ZERO)
        for switch in _with_tables_of_thresholds([*filter(is_switch, walk(payoffs))], values):
            self._settle(switch)
        inexact = (payoff for payoff in payoffs if self._slopes(payoff))
        error = fold("max", (finite_or_zero(self._own_error(p)) for p in inexact), ZERO)
        self.inputs = [error for own in self._errors.values() for error in own]
        """The symbols for the ``ValueErrors`` of each value."""
        self.compared = [k for k, value in enumerate(values) if self._is_close[value] is not ZERO]
        """The numbers of the values that a switch reads."""
        rows = [own[values[k]] for own in (self._settled, self._is_close) for k in self.compared]
        self.outputs = [*rows, error]
        """Each of those when settled, how much each is a close call, and the payoff's error."""

    def _settle(self, switch: Expr) -> None:
        """Add the rule for one switch, whose gap g is a function of the values v[i].

        It is a tie if |g| is within the gap's own rounding plus E = Σ |∂g/∂v[i]| error[i]. Each
        v[i] is then moved by g error[i] / E in the direction that closes the gap. That is one step
        of Newton's method, shared out in proportion to the errors.
        """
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
        """Return the rounding error of an expression of the values, without that of the time."""
        slopes = self._slopes(expression)
        passed_on = total(abs(slope) * self._errors[value].own for value, slope in slopes.items())
        return self._last_digits(expression) + passed_on


_rules_for = functools.lru_cache(maxsize=32)(_Rules)


def _with_tables_of_thresholds(switches: Sequence[Expr], values: Sequence[Expr]) -> list[Expr]:
    """Replace many comparisons of one value with numbers by a table that has those as its knots.

    A value can tie only with the nearest, so one look-up then serves them all.
    """
    thresholds: dict[Expr, dict[Expr, float]] = {value: {} for value in values}
    for switch in (switch for switch in switches if switch.op in COMPARISONS):
        for value, other in (switch.args, switch.args[::-1]):
            if value in thresholds and other.op == "const" and np.isfinite(other.value):
                thresholds[value][switch] = other.value
    many = {value: own for value, own in thresholds.items() if len(own) >= _MANY_THRESHOLDS}
    tables = [Table.of_thresholds([*own.values()]).of(value) for value, own in many.items()]
    replaced = {switch for own in many.values() for switch in own}
    return [switch for switch in switches if switch not in replaced] + tables


def _gap(switch: Expr) -> Expr:
    """Return how far a switch is from the nearest place where its outcome changes."""
    gap = gap_of(switch)
    return gap if switch.op in COMPARISONS else gap - nearest_knot(switch.value, gap)
