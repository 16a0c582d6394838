"""Read the formula that stands in a property's brackets.

Each temporal formula is read first, from the inside out, and is replaced in the text by a
placeholder name. What is left is then an ordinary expression.
"""

import dataclasses
import math
import re
from collections.abc import Container

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions.calls import built_in
from hybrid_models.expressions.copies import Copies, read_expression, with_parts
from hybrid_models.expressions.expr import ONE, Expr, walk
from hybrid_models.expressions.reader import condition_template, expression_template
from hybrid_models.expressions.scope import BOUND, CONDITION, QUANTITY, Role, Scope
from hybrid_models.expressions.vocabulary import ENTRY_TIME
from hybrid_models.messages import listing, quote
from hybrid_models.properties.nesting import alternatives, is_temporal
from hybrid_models.properties.property import Until
from hybrid_models.properties.temporal import (
    OperatorText,
    first_operator,
    groups,
    looks_like_an_operator,
)

_OPERATOR = re.compile(r"\b[GFUXWRP]\b")
_PLACEHOLDER = re.compile(r"_formula_\d+_")


def read_formula(text: str, scope: Scope, is_condition: bool, spellings: dict[Expr, str]) -> Expr:
    """Return the formula's graph, and put the text of each of its conditions in ``spellings``.

    A model may have a G or an F among its own names. Such a letter is tried first as an operator at
    the start of the text and a name elsewhere, then as a name throughout, and last as an operator
    throughout.
    """
    own = scope.vocabulary
    declared = [*scope.variables, *scope.parameters, *own.shapes, *own.definitions, *own.tables]
    names = {
        word for word in (*declared, *own.indices, *own.components) if _OPERATOR.fullmatch(word)
    }
    readings = [(names, False)]
    if text[:1] in names & {"G", "F"}:
        readings.insert(0, (names, True))
    if operators := {x for x in names & {"G", "F"} if looks_like_an_operator(text, x)}:
        readings.append((names - operators, False))
    errors = []
    for each, starts_with_operator in readings:
        try:
            return _FormulaReader(scope, each, spellings).read(
                text, is_condition, starts_with_operator
            )
        except ModelError as error:
            errors.append(error)
    raise errors[0]


def long_run_share(text: str, scope: Scope) -> Expr:
    """Return the formula of ``S=? [ text ]``, which is the long-run average of a condition."""
    declared = [*scope.variables, *scope.parameters, *scope.vocabulary.definitions]
    if first_operator(text, {*declared, *scope.vocabulary.shapes}, False):
        raise ModelError(
            "S takes a condition on the state, with no temporal operator, as in 'S=? [ x < 1 ]'."
        )
    (condition,) = Copies().of(condition_template(text, scope, CONDITION), scope)
    return built_in("long_run", [condition], scope)


def constant(text: str, scope: Scope) -> float:
    """Return the value of a bound, which must be finite and made of numbers and parameters."""
    value = scope.constant(read_expression(text, scope, BOUND))
    if value is None or not math.isfinite(value):
        raise ModelError(f"the bound {quote(text)} must be finite, and it is {value}.")
    return value


class _FormulaReader:
    """One attempt to read a formula, in which the letters in ``names`` are not operators."""

    def __init__(self, scope: Scope, names: Container[str], spellings: dict[Expr, str]) -> None:
        own = dataclasses.replace(scope.vocabulary, definitions=dict(scope.vocabulary.definitions))
        self._scope = dataclasses.replace(scope, vocabulary=own, spellings={})
        self._names, self._spellings = names, spellings
        self._texts: dict[str, str] = {}
        """The text that each placeholder stands for."""

    def read(self, text: str, is_condition: bool, starts_with_operator: bool) -> Expr:
        try:
            named = self._with_placeholders(text, QUANTITY, 0, starts_with_operator)
            read = condition_template if is_condition else expression_template
            formula, parts = with_parts(read(named, self._scope, QUANTITY), self._scope)
        except ModelError as error:
            raise ModelError(self._as_written(str(error))) from None
        _check_outside(formula, self._scope)
        for n, spelling in (self._scope.spellings or {}).items():
            self._spellings.setdefault(parts.get(n, n), self._as_written(spelling))
        return formula

    def _with_placeholders(
        self, text: str, role: Role, depth: int, starts_with_operator: bool = False
    ) -> str:
        """Read each temporal formula in the text, and return the text with placeholders for
        them."""
        if not _OPERATOR.search(text):
            return text
        if depth > limits.NESTING:
            raise ModelError(f"it is nested more than {limits.NESTING} deep. Flatten it.")
        head, tail = text, ""
        if parts := first_operator(text, self._names, starts_with_operator):
            head = "" if parts.operator == "U" else parts.left
            tail = f"_formula_{len(self._texts)}_"
            self._texts[tail] = text[len(head) :].strip()
            self._scope.vocabulary.definitions[tail] = self._temporal(parts, depth + 1)
        for start, end in reversed([*groups(head)]):
            head = (
                head[:start]
                + self._with_placeholders(head[start:end], role, depth + 1)
                + head[end:]
            )
        return head + tail

    def _temporal(self, parts: OperatorText, depth: int) -> Expr:
        def side(text: str) -> Expr:
            return condition_template(
                self._with_placeholders(text, CONDITION, depth), self._scope, CONDITION
            )

        hold = side(parts.left) if parts.operator == "U" else ONE
        right = side(parts.right)
        if parts.end is not None and parts.end.strip().lower() in ("inf", "infinity"):
            raise ModelError(
                f"a time bound must be finite. Leave it out, or write {parts.operator}>=5."
            )
        start = constant(parts.start, self._scope)
        end = math.inf if parts.end is None else constant(parts.end, self._scope)
        if not 0 <= start <= end or (end == 0 and not self._scope.is_on_a_curve):
            raise ModelError(
                f"the time window of {parts.operator} is [{start:g}, {end:g}]. It needs "
                "0 <= start <= end, and an end after 0."
            )
        if parts.operator == "G":
            return ~Until(ONE, ~right, start, end).node
        return Until(hold, right, start, end).node

    def _as_written(self, text: str) -> str:
        """Put the user's own text back in place of the placeholders."""
        return _PLACEHOLDER.sub(lambda found: self._texts.get(found[0], found[0]), text)


def _as_written(variable: str, scope: Scope) -> str:
    """Return an expression that a user could have written in order to read the variable."""
    if modes := scope.vocabulary.components.get(variable):
        return f"{variable}.{modes[-1]}"
    if variable.startswith(ENTRY_TIME):
        return f"since({variable.removeprefix(ENTRY_TIME)})"
    return variable


def _check_outside(formula: Expr, scope: Scope) -> None:
    """Check the part of a formula that is outside its functionals and temporal operators.

    That part has no time at which to look at the state, so it may use only parameters. The
    operators must also be nested in a way that a monitor can follow.
    """
    order = walk([formula])
    outside = {formula}
    for n in reversed(order):
        if n in outside and n.op not in ("call", "until"):
            outside.update(n.args)
    seen = [n for n in order if n in outside]
    bare = [
        _as_written(n.value, scope) if n.op == "name" else f"mode == {n.value}"
        for n in seen
        if n.op == "mode" or (n.op == "name" and n.value not in scope.parameters)
    ]
    definitions = scope.vocabulary.definitions.items()
    defined = [word for word, n in definitions if n in outside and scope.constant(n) is None]
    if bare:
        bare = defined[-1:] or bare
        extreme = next((n.op for n in seen if n.op in ("min", "max")), None)
        functional = f"{extreme}imum" if extreme else "final"
        raise ModelError(
            f"{listing(map(quote, bare), most=3)} must be inside a functional or a temporal "
            f"operator, which says when to look, as in {quote(f'{functional}({bare[0]}, 1)')} or "
            "'P=? [ G<=1 ... ]'."
        )
    if not any(n.op in ("call", "until") for n in seen):
        raise ModelError("this does not depend on the path. Use a functional such as final(x, 1).")
    for n in seen:
        if n.op == "until":
            alternatives(Until.of(n))
        elif n.op == "call" and is_temporal(n):
            raise ModelError(
                f"a temporal operator cannot stand inside {quote(n.value)}. Put it beside the "
                "functional, as in 'E=? [ final(x, 1) given F<=1 x > 2 ]'."
            )
