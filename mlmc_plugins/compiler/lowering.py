"""Translates expressions into vector instructions."""

import itertools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import NAN, ONE, ZERO, Array, Expr, name, operands_of
from hybrid_models.expressions.subroutines import written_out
from mlmc_plugins.compiler import elementary, random_bits
from mlmc_plugins.compiler.constants import Constants
from mlmc_plugins.compiler.ir import ATTRIBUTES, HALF, REAL, Function, Value
from mlmc_plugins.compiler.lookup import fetched, looked_up
from mlmc_plugins.compiler.processor import WIDTH

_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}
_ARITHMETIC: Mapping[str, Callable[..., Value]] = {
    "add": Value.__add__,
    "sub": Value.__sub__,
    "mul": Value.__mul__,
    "div": Value.__truediv__,
    "neg": Value.__neg__,
}
LONG_OPERATIONS = {**elementary.FUNCTIONS, **random_bits.OPERATIONS}
"""The operations that take tens of instructions each."""
_LONG_OPERATION = 25
"""One of those takes about this many."""
_SIMPLE_EXPONENTS = {halves / 2 for halves in range(-16, 17)}
"""Powers with these exponents are cheaper as products and a square root than by exp and log."""
_MOST_INLINED = 96
"""Any further long operations become calls, which run a little slower but compile far faster."""


class Lowering:
    """Writes the instructions for expressions into a function, each subexpression once."""

    def __init__(
        self,
        function: Function,
        constants: Constants,
        leaf: Callable[[Expr, Sequence[Value]], Value],
    ) -> None:
        """``leaf`` gives the value of a name that varies, or of a call of Python code."""
        self._function, self._constants, self._leaf = function, constants, leaf
        self._values: dict[Expr, Value] = {}
        self._inlined: set[tuple[object, ...]] = set()

    def forget(self) -> None:
        """Forget the values computed so far. Call this whenever a variable changes."""
        self._values = {}

    def number(self, expression: Expr) -> Value:
        return self.value(expression).as_number()

    def truth(self, expression: Expr) -> Value:
        return self.value(expression).as_truth()

    def value(self, root: Expr) -> Value:
        """Return a vector of numbers or of truth values, whichever the operation gives.

        This uses a stack of its own, since expressions can be deeper than Python's recursion limit.
        """
        values, stack = self._values, [root]
        while stack:
            n = stack[-1]
            if n in values:
                stack.pop()
            elif self._constants.is_constant(n):
                values[n] = self._constant(n)
            elif n.op == "select" and (look_up := self._constants.look_up(n)) is not None:
                values[n] = self.value(look_up)
            elif n.op == "result":
                values[n] = self.value(written_out(n))
            elif missing := [a for a in reversed(operands_of(n)) if a not in values]:
                stack += missing
            else:
                values[n] = self._operation(n, [values[a] for a in operands_of(n)])
        return values[root]

    def broadcast(self, table: str, index: int) -> Value:
        """Load one entry of a table into every lane."""
        f = self._function
        address = f.scalar(f"getelementptr double, ptr {table}, i64 {index}")
        one = f.scalar(f"load <1 x double>, ptr {address}, align 8")
        spread = f"<1 x double> {one}, <1 x double> poison, {HALF} zeroinitializer"
        return f.define(REAL, f"shufflevector {spread}")

    def _constant(self, n: Expr) -> Value:
        if n is ZERO or n is ONE:
            return self._function.literal(REAL, n.value)
        place = self._constants.place_of(n)
        value = self._function.once(n, lambda: self.broadcast("%constants", place))
        value.known = n.value if n.op == "const" else None
        return value

    def _operation(self, n: Expr, args: Sequence[Value]) -> Value:
        if n.op in ("and", "or", "not"):
            a, b = args[0].as_truth(), args[-1].as_truth()
            if n.op == "not":
                return ~a
            return a & b if n.op == "and" else a | b
        if n.op == "select":
            return either(args[0].as_truth(), args[1], args[2])
        args = [a.as_number() for a in args]
        if n.op == "allowance":
            return args[0]
        if n.op in ("name", "carried", "external", "read"):
            return self._leaf(n, args)
        a, b = args[0], args[-1]
        if n.op in _ARITHMETIC:
            return _ARITHMETIC[n.op](*args)
        if n.op in _COMPARISONS:
            return a.compare(_COMPARISONS[n.op], b)
        if n.op in _INTRINSICS:
            return a.intrinsic(_INTRINSICS[n.op])
        if n.op == "table":
            return looked_up(n.value, a, self._constant)
        if n.op == "fetch":
            return fetched(a)
        if n.op == "confine":  # A NaN stays.
            a = a.compare("olt", args[1]).choose(args[1], a)
            return a.compare("ogt", b).choose(b, a)
        if n.op == "isnan":
            return a.compare("uno", a)
        if n.op in ("min", "max"):  # As in NumPy, a NaN on either side is the result.
            is_number = [x.op == "const" and x is not NAN for x in n.args]
            a, b = (b, a) if is_number[1] else (a, b)
            best = a.compare("olt" if n.op == "min" else "ogt", b).choose(a, b)
            return best if any(is_number) else a.compare("uno", a).choose(a, best)
        if n.op == "pow" and has_simple_exponent(n):
            return _simple_power(a, n.args[1].value)
        return self._long_operation(n.op, args)

    def _long_operation(self, op: str, args: Sequence[Value]) -> Value:
        """Write the operation in line, or as a call of a shared function once there are many."""
        if len(self._inlined) < _MOST_INLINED:
            self._inlined.add((op, *args))
        if (op, *args) in self._inlined:
            return LONG_OPERATIONS[op](*args)
        label, declarations = f"vector.{op}", self._function.declarations
        if label not in declarations:
            callee = Function(sectioned=False)
            inputs = [Value(callee, REAL, f"%x{i}") for i in range(len(args))]
            callee.do(f"ret {REAL} {{}}", LONG_OPERATIONS[op](*inputs))
            signature = ", ".join(f"{REAL} {x.text}" for x in inputs)
            head = f"define internal {REAL} @{label}({signature}) {ATTRIBUTES} {{"
            declarations |= callee.declarations | {label: "\n".join([head, *callee.lines, "}"])}
        return self._function.call(REAL, label, *args)


def instructions_for(n: Expr) -> int:
    """Estimate the instructions for one node, without those for its operands."""
    if n.op == "subroutine":
        return int(n.value.size)
    return _LONG_OPERATION if n.op in LONG_OPERATIONS or n.op == "table" else min(len(n.args), 1)


def either(condition: Value, then: Value, otherwise: Value) -> Value:
    """Choose between two values. The result is a truth value if both can be read as one."""
    if all(each.is_truth or each.known in (0, 1) for each in (then, otherwise)):
        return condition.choose(then.as_truth(), otherwise.as_truth())
    return condition.choose(then.as_number(), otherwise.as_number())


def has_simple_exponent(power: Expr) -> bool:
    return power.args[1].op == "const" and power.args[1].value in _SIMPLE_EXPONENTS


def _simple_power(base: Value, exponent: float) -> Value:
    """Raise to a small multiple of ½, by products and at most one square root."""
    factors = [base] * int(abs(exponent))
    if exponent % 1:
        factors.append(base.intrinsic("sqrt"))
    one = base.owner.like(base, 1.0)
    product = factors[0] if factors else one
    for factor in factors[1:]:
        product = product * factor
    return product if exponent >= 0 else one / product


def table_of(constants: Sequence[Expr], parameters: Mapping[str, float]) -> Array:
    """Return the table ``%constants`` for these parameters, followed by any data and lists."""
    given = {name(key): value for key, value in parameters.items()}
    data = {n: n.value.numbers for n in constants if n.op == "data"}
    data |= {n: evaluate(n.value, given) for n in constants if n.op == "list"}
    places = itertools.accumulate(map(len, data.values()), initial=len(constants) + 1)
    values = evaluate(constants, given | dict(zip(data, places, strict=False)))
    return np.concatenate([[*values, 0.0], *data.values()], dtype=np.float64)


def aligned_zeros(count: int) -> Array:
    """Return zeros whose address is a multiple of a vector's size, as rows of memory need."""
    spare = np.zeros(count + WIDTH)
    start = -spare.ctypes.data % (8 * WIDTH) // 8
    return spare[start : start + count]
