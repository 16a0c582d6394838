"""Turn the text of an expression into its template, which is a graph that may still have indices.

Nothing here recurses, and the text is never run as code.
"""

import itertools
import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from hybrid_models import limits
from hybrid_models.errors import ModelError
from hybrid_models.expressions import parts, syntax
from hybrid_models.expressions.calls import (
    HITTING_TIME,
    built_in,
    call,
    fewest_arguments,
    is_known_functional,
    may_be_functional,
    rise_of_a_counter,
)
from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    choose,
    const,
    fold,
    is_condition,
    name,
    node,
    select,
    substitute,
    walk,
)
from hybrid_models.expressions.past import earlier
from hybrid_models.expressions.scope import EQUATION, Role, Scope
from hybrid_models.expressions.spelling import is_differential, is_noise, plain
from hybrid_models.expressions.syntax import Syntax, branches, words
from hybrid_models.expressions.templates import REDUCTIONS, free_indices, over
from hybrid_models.messages import NO_COMPLEX, clip, quote

_Terms: TypeAlias = dict[Expr, Expr]
"""An expression that is linear in dt and the dWs, held as the coefficient of each."""
_Value: TypeAlias = Expr | _Terms

_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_RELATIONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "=": "eq", "==": "eq", "!=": "ne"}
_NAMES = ("NAME", "QUALIFIED")
_NESTING_RULES = frozenset(
    {
        "group",
        "call",
        "choice",
        "negation",
        "signed",
        "power",
        "element",
        "member",
        "over",
        "earlier",
    }
)
"""These rules of the grammar count towards the limit on nesting."""


def expression_template(given: object, scope: Scope, role: Role) -> Expr:
    """Return the template of a number, or of the text of an expression."""
    if not isinstance(given, str):
        return const(_finite(given))
    reader = _Reader(given, scope, role)
    return reader.expression(reader.tree, reader.read())


def condition_template(given: object, scope: Scope, role: Role) -> Expr:
    """Return the template of an expression that must be true or false."""
    reader = _Reader(given if isinstance(given, str) else f"{_finite(given):g}", scope, role)
    return reader.condition(reader.tree, reader.read())


def equation_template(given: object, scope: Scope) -> _Terms:
    """Return the coefficients of dt and the dWs in the right-hand side of an equation."""
    reader = _Reader(given if isinstance(given, str) else f"{_finite(given):g}", scope, EQUATION)
    return reader.terms(reader.tree, reader.read())


def _finite(given: object) -> float:
    if isinstance(given, complex):
        raise ModelError(f"{given} is not a real number. {NO_COMPLEX}")
    if not isinstance(given, numbers.Real):
        kind = "table" if isinstance(given, dict) else type(given).__name__
        raise ModelError(f"expected a number or an expression in quotes, not a {kind}.")
    try:
        value = float(given)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise ModelError(f"numbers must be finite, and this is {value}.")
    return value


class _Reader:
    """Gives each node of a syntax tree its value, from the leaves up.

    The method ``_sum`` reads the rule ``sum`` of expression.lark, and so on for every rule.
    """

    def __init__(self, text: str, scope: Scope, role: Role) -> None:
        self.tree, self.text = syntax.parse(plain(text))
        self.scope, self.role = scope, role
        self._enclosed: set[int] = set()
        """The ids of the nodes that stand within a functional."""
        self._sums = itertools.count(1)

    def read(self) -> _Value:
        values: dict[int, _Value] = {}
        for tree, operands in self._bottom_up():
            rule = getattr(self, f"_{tree.data}")
            value = values[id(tree)] = rule(tree, [values.pop(id(o)) for o in operands])
            if self.scope.spellings is not None and isinstance(value, Expr) and is_condition(value):
                self.scope.spellings.setdefault(value, syntax.excerpt(self.text, tree))
            for part in value.values() if isinstance(value, dict) else [value]:
                if part.op == "const" and not math.isfinite(part.value):
                    why = f" {NO_COMPLEX}" if math.isnan(part.value) else ""
                    raise self._error(tree, f"is {part.value}, and numbers must be finite.{why}")
        return values[id(self.tree)]

    def expression(self, tree: Syntax, value: _Value) -> Expr:
        if isinstance(value, dict):
            raise self._not_linear(tree)
        return value

    def condition(self, tree: Syntax, value: _Value) -> Expr:
        expression = self.expression(tree, value)
        if not is_condition(expression):
            example = quote(f"{clip(syntax.excerpt(self.text, tree), 40)} > 0")
            raise self._error(tree, f"is a number, not a condition. Compare it, as in {example}.")
        return expression

    def terms(self, tree: Syntax, value: _Value) -> _Terms:
        if isinstance(value, dict):
            return value
        if value is ZERO:
            return {}
        raise self._error(
            tree,
            "has neither dt nor dW. Multiply it by dt if it is drift, or by dW if it is noise.",
        )

    def _bottom_up(self) -> list[tuple[Syntax, list[Syntax]]]:
        """List each node with its operands, the operands first, and note which are within a
        functional."""
        order = []
        stack = [(self.tree, 0)]
        while stack:
            tree, depth = stack.pop()
            if tree.data in _NESTING_RULES:
                depth += 1
            if depth > limits.NESTING:
                raise self._error(
                    self.tree, f"is nested more than {limits.NESTING} deep. Flatten it."
                )
            operands = self._operands(tree)
            order.append((tree, operands))
            if id(tree) in self._enclosed or self._is_functional(tree):
                end = None if id(tree) in self._enclosed else _hitting_time_in(tree)
                self._enclosed.update(id(operand) for operand in operands if operand is not end)
            stack.extend((operand, depth) for operand in operands)
        return order[::-1]

    def _operands(self, tree: Syntax) -> list[Syntax]:
        """Return the branches that have values. A mode, a component or a transition has none."""
        if _tested_mode(tree) is not None:
            return []
        if (part := self._part_in(tree)) is not None:
            return [*self._operands(part), *branches(tree)[1:]]
        is_entry = tree.data in ("element", "member")
        return [b for b in branches(tree) if not (is_entry and self._is_named_value(b))]

    def _part_in(self, tree: Syntax) -> Syntax | None:
        """Return the ``crew`` of ``since(crew)``, or the ``failure`` of ``count(failure, T)``."""
        if tree.data != "call" or not (arguments := branches(tree)):
            return None
        function, first, own = words(tree)[0], arguments[0], self.scope.vocabulary
        if first.data not in ("name", "element"):
            return None
        word = words(first)[0]
        is_free = not (function in own.tables or function in self.scope.functionals)
        if function == "since" and (is_free or word == "mode" or word in own.components):
            return first
        return first if function in ("count", "long_run") and word in own.transitions else None

    def _is_named_value(self, tree: Syntax) -> bool:
        return tree.data == "name" and self.scope.is_named_value(words(tree)[0])

    def _subscripts(self, tree: Syntax, values: Sequence[_Value]) -> list[Expr]:
        """Return an entry's subscripts, given the values of those that are not named."""
        given, array = iter(values), words(tree)[0]
        with self._within(tree):
            return [
                self.scope.named_value(words(branch)[0], array, axis)
                if self._is_named_value(branch)
                else self.expression(tree, next(given))
                for axis, branch in enumerate(branches(tree))
            ]

    def _is_functional(self, tree: Syntax) -> bool:
        """Return whether a call is to be read as a functional.

        An unknown name around a known functional is more likely to be a misspelt function.
        """
        if not self.role.functionals or tree.data != "call" or self._part_in(tree) is not None:
            return False
        word, end = words(tree)[0], _hitting_time_in(tree)
        inner = (words(each)[0] for each in tree.find_data("call") if each is not end)
        if is_known_functional(word, self.scope) or ":" in word:
            return may_be_functional(word, self.scope)
        return may_be_functional(word, self.scope) and not any(
            is_known_functional(each, self.scope) for each in inner
        )

    def _number(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return const(float(words(tree)[0]))

    def _string(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        raise self._error(tree, "is in quotes, which are only for modes. Remove them.")

    def _name(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        (word,) = words(tree)
        if not is_differential(word):
            with self._within(self.tree, unless=tree):
                return self.scope.lookup(word, self.role)
        return self._differential(tree, name(word))

    def _element(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        word, subscripts = words(tree)[0], self._subscripts(tree, values)
        if is_noise(word):
            return self._differential(tree, node("element", subscripts, word))
        with self._within(tree):
            return self.scope.element(word, subscripts, self.role)

    def _earlier(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        """Read ``x[i](t - lag)``."""
        value, time = (self.expression(tree, each) for each in values)
        if TIME not in walk([time]):
            entry = syntax.excerpt(self.text, branches(tree)[0])
            raise self._error(
                tree,
                f"has no t in its brackets. For a product, write {quote(f'{entry} * (...)')}, and "
                f"for an earlier value {quote(f'{entry}(t - lag)')}.",
            )
        with self._within(tree):
            return earlier(value, time, self.scope)

    def _member(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        (word, *_, mode), subscripts = words(tree), self._subscripts(tree, values)
        with self._within(tree):
            return parts.is_in_mode(self.scope, word, subscripts, mode[1:], self.role)

    def _of_a_part(self, tree: Syntax, part: Syntax, values: Sequence[_Value]) -> _Value:
        """Read ``since(crew)``, or ``count(failure, T)`` or ``long_run(failure)`` from a
        counter."""
        function, word, own = words(tree)[0], words(part)[0], len(self._operands(part))
        subscripts, rest = self._subscripts(part, values[:own]), values[own:]
        with self._within(tree):
            if function == "since" and not rest:
                return parts.since(self.scope, word, subscripts, self.role)
            if len(rest) not in {"count": (1, 2), "long_run": (0,)}.get(function, ()):
                usage = f"count({word}, horizon)" if function == "count" else f"{function}({word})"
                raise ModelError(f"wrong number of arguments. Write {usage}.")
            if not self.role.functionals or id(tree) in self._enclosed:
                raise ModelError(
                    f"{function} is a functional, so it stands only in a property, outside any "
                    "other. To use a count along the path, give the transition "
                    'reset = { n = "n + 1" }.'
                )
            counter = parts.firings(self.scope, word, subscripts)
            if function == "long_run":
                return built_in("long_run_rate", [counter], self.scope)
            ends = [self.expression(tree, value) for value in rest]
            return rise_of_a_counter(counter, ends, self.scope)

    def _differential(self, tree: Syntax, symbol: Expr) -> _Terms:
        if not self.role.differentials:
            raise self._error(
                tree,
                f"cannot appear in {self.role.noun}, only in a mode's equations. Give a variable "
                f'the equation "{clip(symbol.value)}", and use that variable.',
            )
        return {symbol: ONE}

    def _over(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        """Read a reduction such as ``sum(x[j] for j if j != i)``."""
        word, *names = (token for token in syntax.leaves(tree) if token.type in _NAMES)
        if word not in REDUCTIONS:
            raise self._error(tree, f"cannot run over an index. Use {', '.join(REDUCTIONS)}.")
        with self._within(tree):
            free = [*map(self.scope.index, dict.fromkeys(map(str, names)))]
        own = [index._replace(serial=next(self._sums)) for index in free]
        renamed = {a.symbol: b.symbol for a, b in zip(free, own, strict=True)}
        tests = (self.condition(*pair) for pair in zip(branches(tree)[1:], values[1:], strict=True))
        op, term = REDUCTIONS[word], values[0]
        (where,) = substitute([fold("and", tests, ONE)], renamed)
        if isinstance(term, dict) and op == "add":
            found: _Terms = {}
            for key, coefficient in (substitute(pair, renamed) for pair in term.items()):
                # Terms with different Wiener processes are added up once they are written out.
                rest = [index for index in own if index not in free_indices([key])[key]]
                found[key] = over(op, coefficient, where, rest)
            return found
        if op in ("and", "or"):
            (term,) = substitute([self.condition(branches(tree)[0], term)], renamed)
            return apply("ne", over(op, term, where, own), 0)
        return over(op, substitute([self.expression(tree, term)], renamed)[0], where, own)

    def _implication(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        sides = [self.expression(tree, value) for value in values]
        if not all(map(is_condition, sides)):
            raise self._error(tree, "says that one condition implies another. Write >= to compare.")
        result = sides[-1]
        for premise in reversed(sides[:-1]):
            result = ~premise | result
        return result

    def _group(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return values[0]

    def _call(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        if (part := self._part_in(tree)) is not None:
            return self._of_a_part(tree, part, values)
        word = words(tree)[0]
        args = [self.expression(tree, value) for value in values]
        if is_differential(word):
            raise self._error(tree, f"needs no brackets. Write {word}, or '{word} * (...)'.")
        with self._within(tree):
            if comma := self._ambiguous_comma(tree):
                raise ModelError(f"{comma} Between arguments, put a space after the comma.")
            is_outermost = id(tree) not in self._enclosed
            return call(
                word, args, self.scope, self.role, is_outermost and self._is_functional(tree)
            )

    def _ambiguous_comma(self, tree: Syntax) -> str | None:
        """Return a message if two arguments may be one number, as in ``max(x, 0,5)``."""
        word, arguments = words(tree)[0], branches(tree)
        fewest = 1 if word in self.scope.vocabulary.tables else fewest_arguments(word)
        if len(arguments) <= fewest:
            return None
        text = syntax.excerpt(self.text, tree)
        if self.role.functionals and word not in ("min", "max") and ", " not in text:
            return None
        for left, right in syntax.around_unspaced_commas(arguments):
            if left.isdigit() and right.isdigit():
                return syntax.decimal_comma(f"{left},{right}")
        return None

    def _power(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return apply("pow", *(self.expression(tree, value) for value in values))

    def _signed(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        (value,) = values
        if words(tree) == ["+"]:
            return value
        return {key: -c for key, c in value.items()} if isinstance(value, dict) else -value

    def _product(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        scale, terms = ONE, None
        for sign, value in zip(["*", *words(tree)], values, strict=True):
            if value is ZERO and sign == "/":
                raise self._error(tree, "divides by zero.")
            if isinstance(value, Expr):
                scale = apply(_ARITHMETIC[sign], scale, value)
            elif terms is None and sign == "*":
                terms = value
            else:
                raise self._not_linear(tree)
        return scale if terms is None else {key: scale * c for key, c in terms.items()}

    def _sum(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        signs = [_ARITHMETIC[sign] for sign in ["+", *words(tree)]]
        if not any(isinstance(value, dict) for value in values):
            result = ZERO
            for sign, value in zip(signs, values, strict=True):
                result = apply(sign, result, self.expression(tree, value))
            return result
        terms: _Terms = {}
        for sign, branch, value in zip(signs, branches(tree), values, strict=True):
            for key, coefficient in self.terms(branch, value).items():
                terms[key] = apply(sign, terms.get(key, ZERO), coefficient)
        return terms

    def _comparison(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        if (mode := _tested_mode(tree)) is not None:
            with self._within(tree):
                test = self.scope.mode_test(mode, self.role)
            return ~test if words(tree) == ["!="] else test
        sides = [self.expression(tree, value) for value in values]
        links = (
            apply(_RELATIONS[sign], *((b, a) if sign.startswith(">") else (a, b)))
            for sign, a, b in zip(words(tree), sides, sides[1:], strict=False)
        )
        return fold("and", links, ONE)

    def _negation(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return ~self.condition(branches(tree)[0], values[0])

    def _all(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return fold("and", map(self.condition, branches(tree), values), ONE)

    def _any(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        return fold("or", map(self.condition, branches(tree), values), ZERO)

    def _choice(self, tree: Syntax, values: Sequence[_Value]) -> _Value:
        test, then, otherwise = self.condition(branches(tree)[0], values[0]), values[1], values[2]
        if isinstance(then, Expr) and isinstance(otherwise, Expr):
            return choose(test, then, otherwise)
        a, b = map(self.terms, branches(tree)[1:], values[1:])
        return {key: select(test, a.get(key, ZERO), b.get(key, ZERO)) for key in a | b}

    def _not_linear(self, tree: Syntax) -> ModelError:
        return self._error(
            tree,
            "is not linear in dt and dW. Each term needs exactly one of them as a factor; by "
            "Itô's rules dW^2 is dt, and dt * dW is 0.",
        )

    def _error(self, tree: Syntax, complaint: str) -> ModelError:
        whole = "" if tree is self.tree else f" in {quote(self.text)}"
        return ModelError(f"{quote(syntax.excerpt(self.text, tree))}{whole} {complaint}")

    @contextmanager
    def _within(self, tree: Syntax, unless: Syntax | None = None) -> Iterator[None]:
        """Add the text of a node to any error that the block raises."""
        try:
            yield
        except ModelError as error:
            if tree is unless:
                raise
            raise ModelError(f"in {quote(syntax.excerpt(self.text, tree))}, {error}") from None


def _hitting_time_in(call: Syntax) -> Syntax | None:
    """Return a call's second argument, if that is a hitting time in place of a horizon."""
    ends = (end for end in branches(call)[1:2] if end.data == "call")
    return next((end for end in ends if words(end)[0] in HITTING_TIME), None)


def _tested_mode(tree: Syntax) -> str | None:
    """Return the ``on`` of ``mode == on``, if the tree is such a test."""
    if tree.data != "comparison" or words(tree) not in (["="], ["=="], ["!="]):
        return None
    sides = [words(b)[0] for b in branches(tree) if b.data in ("name", "string", "number")]
    if len(sides) < 2 or "mode" not in sides:
        return None
    sides.remove("mode")
    return sides[0].strip("'\"")
