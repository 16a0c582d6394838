"""The rule for rounding: two sides that differ by no more than their rounding error are equal.

The rule applies to every *switch*, which is an operation whose value jumps: a comparison, ``floor``
(and so ``ceil``, ``round`` and ``mod``), or a table of held values. An argument that is within its
error of a whole number, or of a table's row, is read as lying on it.

The error of an expression is a first-order bound (Higham, 2002, section 3.3). Each number that goes
in is known to within ``RELATIVE_ERROR`` of its size, and an operation f passes errors on as

    error(f(a, b)) = |∂f/∂a| error(a) + |∂f/∂b| error(b) + its own rounding.

Whole numbers are exact. A variable that is built up by many additions also has a *carried* error,
which the path keeps beside it. docs/models.md states the rule for users.
"""

import math
from collections.abc import Callable, Container, Sequence

from hybrid_models.expressions.constants import RELATIVE_ERROR
from hybrid_models.expressions.derivative import chain_rule
from hybrid_models.expressions.distributions import INTEGER_LAWS, split_draw
from hybrid_models.expressions.expr import (
    COMPARISONS,
    CONDITIONS,
    ONE,
    ZERO,
    Expr,
    apply,
    node,
    rebuild,
    select,
    substitute,
    total,
    walk,
)

DOUBTFUL_RANGE = 8.0
"""An outcome is too close to call if it would change were the tolerance so many times wider. If the
sides differ at random, such cases are several times as common as false ties, and so bound their
number. If they do not, such a case shows that the bound on the error may have been too small."""
TRUSTED_RANGE = 1e7
"""A tolerance also allows for the error of the time. A tie that rests on that is too close to call
if its sides differ by more than so many times their own error. A timer that has run a million
periods stays within this, and one that is too short for the clock to resolve does not."""
_LARGEST_FLOOR_TOLERANCE = 0.25
"""However large the argument of ``floor`` is, its tolerance must not reach the next whole
number."""

Tolerance = Callable[[Expr], Expr]
"""A function that gives a switch's tolerance, or ``ZERO`` if the switch is to be read exactly."""

_PRESERVE_WHOLE_NUMBERS = frozenset({"add", "sub", "mul", "neg", "abs", "min", "max"})
_NEVER_ROUND = frozenset({"neg", "abs", "min", "max", "select", "confine"})
_OPAQUE = frozenset({"draw", "external"})
_FINITE_SLOPES = _NEVER_ROUND | {"add", "sub", "mul", "sin", "cos", "tanh", "table"}


def carried(variable: Expr) -> Expr:
    """Return the error that a variable has gathered along its path. Outside a path it is 0."""
    return node("carried", value=variable.value)


class WholeNumbers:
    """A function that tells whether an expression's form shows that it is a whole number.

    ``known`` has the nodes that are whole numbers to begin with.
    """

    def __init__(self, known: Container[Expr]) -> None:
        self._known = known
        self._found: dict[Expr, bool] = {}

    def __call__(self, root: Expr) -> bool:
        for n in walk([root], known=self._found):
            self._found[n] = n in self._known or self._is_whole(n)
        return self._found[root]

    def _is_whole(self, n: Expr) -> bool:
        if n.op == "const":
            return bool(n.value.is_integer())
        if n.op == "draw":
            return split_draw(n.value[0], n.args)[0] in INTEGER_LAWS
        if n.op == "select":
            return self._found[n.args[1]] and self._found[n.args[2]]
        if n.op in _PRESERVE_WHOLE_NUMBERS:
            return all(self._found[a] for a in n.args)
        return n.op in CONDITIONS or n.op == "floor"


class RoundingErrors:
    """A function that gives the bound on an expression's rounding error, as another expression."""

    def __init__(self, whole: Container[Expr] = (), carriers: Container[Expr] = ()) -> None:
        """The names in ``whole`` are always whole numbers, and ``carriers`` carry an error."""
        self.is_whole = WholeNumbers(whole)
        self._carriers = carriers
        self._found: dict[Expr, Expr] = {}
        self._may_be_infinite: set[Expr] = set()
        self._may_cancel: set[Expr] = set()

    def __call__(self, root: Expr) -> Expr:
        """Return the bound. Where a slope is infinite, as a root's is at 0, none is known, and it
        is 0."""
        for n in walk([root], known=self._found):
            self._found[n] = ZERO if self.is_whole(n) else self._error_of(n)
        error = self._found[root]
        return finite_or_zero(error) if root in self._may_be_infinite else error

    def of_switch(self, switch: Expr) -> Expr:
        """Return the sum of its sides' errors, or ``ZERO`` if rounding cannot change its
        outcome."""
        sides = [side for side in switch.args if side is not ZERO]
        error = total(map(self, sides))
        # An error that is a share of the value cannot change the value's sign.
        if switch.op in COMPARISONS and len(sides) == 1 and error is _least_error(sides[0]):
            return ZERO
        return error

    def _error_of(self, n: Expr) -> Expr:
        """Apply the formula at the top of this module to one node."""
        if not n.args or n.op in _OPAQUE:
            return _least_error(n) + (carried(n) if n in self._carriers else ZERO)
        is_scaling = n.op == "div" and not n.args[1].args
        is_steep = n.op not in _FINITE_SLOPES and not is_scaling
        if is_steep or not self._may_be_infinite.isdisjoint(n.args):
            self._may_be_infinite.add(n)
        if n.op in ("add", "sub") or not self._may_cancel.isdisjoint(n.args):
            self._may_cancel.add(n)
        errors = [self._found[a] for a in n.args]
        if n.op in ("add", "sub"):
            # The errors of the terms cover the rounding of their sum, so a whole term counts too.
            terms = zip(n.args, errors, strict=True)
            return total(_least_error(a) if error is ZERO else error for a, error in terms)
        if n.op in ("neg", "abs", "confine"):
            return errors[0]
        if n.op in ("min", "max", "select"):
            return chain_rule(n, errors)
        if n.op == "pow" and not n.args[1].args and n.args[0].op != "const":
            errors[1] = ZERO  # A plain exponent is taken as exact, since the base may be negative.
        passed_on = total(
            abs(chain_rule(n, [error if i == k else ZERO for i in range(len(errors))]))
            for k, error in enumerate(errors)
            if error is not ZERO
        )
        # Where a difference is 0, so is the slope of its square, and the second order counts.
        if n.op == "mul" and self._may_cancel.issuperset(n.args):
            passed_on += errors[0] * errors[1]
        if n.op == "pow" and n.args[0] in self._may_cancel and (n.args[1] > 1) is ONE:
            passed_on += errors[0] ** n.args[1]
        if n.op in ("mul", "div") and passed_on is not ZERO:
            return passed_on  # That is already a share of the result, and covers its rounding.
        return passed_on + _least_error(n)


def is_switch(n: Expr) -> bool:
    is_held_table = n.op == "table" and not n.value.is_continuous
    return n.op in COMPARISONS or n.op == "floor" or is_held_table


def gap_of(switch: Expr) -> Expr:
    """Return the difference between a comparison's sides, or the argument of any other switch."""
    return switch.args[0] - switch.args[1] if switch.op in COMPARISONS else switch.args[0]


def with_ties(roots: Sequence[Expr], tolerance: Tolerance) -> list[Expr]:
    """Apply the rule to each switch under the roots, so that near ties count as ties."""
    if not any(map(is_switch, order := walk(roots))):
        return list(roots)
    new: dict[Expr, Expr] = {}
    for n in order:
        new[n] = rebuild(n, [new[a] for a in n.args])
        if is_switch(new[n]):
            new[n] = _read_within(new[n], tolerance(new[n]))
    return [new[root] for root in roots]


def close_calls(
    roots: Sequence[Expr],
    tolerance: Tolerance,
    has_lost_a_term: Callable[[Expr], Expr] = lambda gap: ZERO,
) -> dict[Expr, Expr]:
    """Return, for each switch under the roots, the condition that its outcome is too close to call.

    A tie is always too close to call if the sides have lost a term to rounding, as that term would
    have broken it.
    """
    switches = [n for n in walk(roots) if is_switch(n)]
    arguments = [a for n in switches for a in n.args]
    tied = dict(zip(arguments, with_ties(arguments, tolerance), strict=True))
    found = {}
    for n in switches:
        switch = rebuild(n, [tied[a] for a in n.args])
        if is_switch(switch) and (width := tolerance(switch)) is not ZERO:
            if n.op == "table":  # Its value may slope between its jumps, so the rows are compared.
                switch = n.value.piece.of(*switch.args)
            usual, wider, beside = (
                _read_within(switch, k * width) for k in (1, DOUBTFUL_RANGE, -1)
            )
            is_tie = apply("ne", usual, beside)
            found[n] = (abs(usual - wider) > 0) | (is_tie & has_lost_a_term(gap_of(switch)))
    return found


def without_ties(root: Expr) -> Expr:
    """Undo ``with_ties``, so that the switches are read exactly again."""
    return substitute([root], {n: ZERO for n in walk([root]) if n.op == "allowance"})[0]


def without_residue(value: Expr, error: Expr) -> Expr:
    """Return the value, or 0 if it is within its error of 0, as 0.3 - 0.1 - 0.1 - 0.1 is."""
    if error is ZERO or error is _least_error(value):
        return value
    return select(abs(value) <= error, 0, value)


def finite_or_zero(error: Expr) -> Expr:
    return select(error < math.inf, error, 0)


def _least_error(n: Expr) -> Expr:
    return ZERO if n.op == "const" and math.isinf(n.value) else RELATIVE_ERROR * abs(n)


def _read_within(switch: Expr, tolerance: Expr) -> Expr:
    """Rewrite one switch so that an argument within the tolerance of a jump lies on that jump."""
    if tolerance is ZERO:
        return switch
    if switch.op == "floor":
        tolerance = apply("min", tolerance, _LARGEST_FLOOR_TOLERANCE)
    allowance = node("allowance", value=tolerance)
    if switch.op not in COMPARISONS:
        return rebuild(switch, [switch.args[0] + allowance])
    a, b = switch.args
    if switch.op in ("lt", "le"):
        return a < b - allowance if switch.op == "lt" else a <= b + allowance
    equal = (a <= b + allowance) & (b - allowance <= a)
    return equal if switch.op == "eq" else ~equal
