"""Expressions: immutable graphs in which equal subexpressions are one object.

Conditions are numbers too, 0 or 1. Nothing here recurses, so an expression may have any depth.

=============================================  ===============================================
``op``                                         Meaning
=============================================  ===============================================
``const``                                      The float ``value``.
``name``                                       The variable or parameter ``value``, or ``t``.
``mode``                                       1 in the mode called ``value``, else 0.
``add sub mul div pow neg``                    Arithmetic.
``lt le eq ne and or not isnan``               Conditions. ``a > b`` is stored as ``b < a``.
``select``                                     ``args[1]`` if ``args[0]`` else ``args[2]``.
``abs min max sqrt exp log sin cos tan ...``   The ``FUNCTIONS`` of ``operations.py``.
``atan erf``                                   Two more functions, used by ``functions.py``.
``confine``                                    ``args[0]`` kept within the walls ``args[1:]``.
``table``                                      The ``Table`` in ``value``, at ``args[0]``.
``draw``                                       ``value`` is (distribution, serial number).
``external``                                   ``value`` is (an ``External``, output number).
``call``                                       In a property, the functional named ``value``.
``until``                                      In a property, an ``Until``.
``subroutine result``                          See ``subroutines.py``.
``carried``                                    The error that the variable ``value`` carries.
``allowance``                                  The expression in ``value``: a tolerance.
=============================================  ===============================================

``rounding.py`` explains the last two. An allowance has no ``args``, so code that studies an
expression's shape takes it for a constant. Only substitution and evaluation look inside it.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
import math
import threading
import weakref
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.operations import NUMPY, of_constants

Array: TypeAlias = NDArray[np.float64]

COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
CONDITIONS = COMPARISONS | {"and", "or", "not", "isnan", "mode", "until"}
_FEWEST_KEPT_BELOW = 64
"""An expression of this many nodes keeps their list, since an equation is looked through dozens of
times."""


class External(Protocol):
    """Python code that could not be turned into an expression. It must be hashable and
    picklable."""

    @property
    def fingerprint(self) -> str:
        """This text is the same in every process, and changes when the function does."""

    def __call__(self, arguments: Array) -> Array:
        """Map an array of shape (arguments, paths) to one of shape (outputs, paths)."""


class Expr:
    """One node of a graph. Build nodes with the operators and the functions of this module.

    Equal expressions are the same object, so compare them with ``is``.
    """

    __slots__ = ("__weakref__", "args", "below", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    below: tuple[Expr, ...] | None
    """The nodes under a large expression, once ``walk`` has listed them."""

    def __add__(self, other: Expr | float) -> Expr:
        return _arithmetic("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return _arithmetic("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return _arithmetic("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return _arithmetic("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return _arithmetic("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return _arithmetic("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return _arithmetic("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return _arithmetic("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return _arithmetic("pow", self, other)

    def __rpow__(self, other: float) -> Expr:
        return _arithmetic("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Expr | float) -> Expr:
        return apply("lt", self, other)

    def __le__(self, other: Expr | float) -> Expr:
        return apply("le", self, other)

    def __gt__(self, other: Expr | float) -> Expr:
        return apply("lt", other, self)

    def __ge__(self, other: Expr | float) -> Expr:
        return apply("le", other, self)

    def __and__(self, other: Expr) -> Expr:
        return apply("and", self, other)

    def __or__(self, other: Expr) -> Expr:
        return apply("or", self, other)

    def __invert__(self) -> Expr:
        return apply("not", self)

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value until it is evaluated")

    def __reduce__(self) -> tuple[Any, ...]:
        return _unflatten, (_flatten([self]),)

    def __repr__(self) -> str:
        return f"<Expr {self.op}{'' if self.value is None else f' {self.value!r}'}>"


_Key: TypeAlias = tuple[str, Hashable, tuple[Expr, ...]]


class _Nodes:
    """Finds the one node that has a given content. It keeps no node in use by doing so.

    Building nodes is the inner loop of a first run. A ``WeakValueDictionary`` would take twice
    as long as these plain weak references, whose dead entries are swept out now and then.
    """

    _FIRST_SWEEP = 100_000
    """A table of fewer entries takes too little memory to be worth sweeping."""

    def __init__(self) -> None:
        self._references: dict[_Key, weakref.ref[Expr]] = {}
        self._next_sweep = self._FIRST_SWEEP
        self._lock = threading.Lock()
        self._itself = self
        """This cycle spares a command the second that it takes to free a million nodes at exit."""

    def find(self, key: _Key, value: Hashable = None) -> Expr:
        with self._lock:
            reference = self._references.get(key)
            if reference is None or (found := reference()) is None:
                found = Expr()
                found.op, _, found.args = key
                found.value, found.below = value, None
                self._references[key] = weakref.ref(found)
                if len(self._references) > self._next_sweep:
                    self._sweep()
        return found

    def _sweep(self) -> None:
        """Go from the newest entry back, since dropping a key may free the nodes in it."""
        keys = [*self._references]
        while keys:
            if self._references[key := keys.pop()]() is None:
                del self._references[key]
        self._next_sweep = max(3 * len(self._references), self._FIRST_SWEEP)


_find = _Nodes().find


@contextlib.contextmanager
def building_many_nodes() -> Iterator[None]:
    """Pause the collection of cyclic garbage. Nodes form no cycles, and to scan them again and
    again as they pile up would take as long as building them does."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def node(op: str, args: Sequence[Expr] = (), value: Hashable = None) -> Expr:
    """Return the one node with this content, without simplifying it."""
    return _find((op, value.hex() if isinstance(value, float) else value, tuple(args)), value)


def const(value: float) -> Expr:
    value = float(value) + 0.0  # Adding 0 turns -0.0 into 0.0.
    return _find(("const", value.hex(), ()), value)


def name(text: str) -> Expr:
    return node("name", value=text)


ZERO = const(0)
ONE = const(1)
NAN = const(math.nan)
TIME = name("t")


def apply(op: str, *operands: Expr | float) -> Expr:
    """Build an operation of ``NUMPY``, with constants folded and identities such as x + 0
    removed."""
    return _applied(op, tuple([a if isinstance(a, Expr) else const(a) for a in operands]))


def _applied(op: str, args: tuple[Expr, ...]) -> Expr:
    constants = 0
    for a in args:
        if a.op == "const":
            constants += 1
    if constants == len(args):
        return _folded(op, args)
    if (constants or op in ("neg", "select")) and (simpler := _simplified(op, args)) is not None:
        return simpler
    return _find((op, None, args))


@functools.lru_cache(maxsize=4096)
def _folded(op: str, constants: tuple[Expr, ...]) -> Expr:
    with np.errstate(all="ignore"):
        return const(of_constants(op, [a.value for a in constants]))


def _arithmetic(op: str, a: Any, b: Any) -> Expr:
    if isinstance(a, Expr) and isinstance(b, Expr):
        return _applied(op, (a, b))
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        # NumPy then applies the operator to each element.
        return NotImplemented  # type: ignore[no-any-return]
    return apply(op, a, b)


def _simplified(op: str, args: Sequence[Expr]) -> Expr | None:
    """Return a simpler expression with the same value, or None if no identity applies."""
    a, b = args[0], args[-1]
    match op:
        case "add" | "or" if a is ZERO and (op == "add" or b.op in CONDITIONS):
            return b
        case "add" | "sub" if b is ZERO:
            return a
        case "sub" if a is ZERO:
            return -b
        case "mul" | "and" if a is ZERO or b is ZERO:
            return ZERO
        case "mul" if a is ONE:
            return b
        case "mul" | "div" | "pow" if b is ONE:
            return a
        case "neg" if a.op == "neg":
            return a.args[0]
        case "and" if a is ONE and b.op in CONDITIONS:
            return b
        case "and" | "or" if b is (ONE if op == "and" else ZERO) and a.op in CONDITIONS:
            return a
        case "or" if a is ONE or b is ONE:
            return ONE
        case "select" if a.op == "const":
            return args[1] if a.value else b
        case "select" if args[1] is b:
            return b
    return None


def select(condition: Expr, then: Expr | float, otherwise: Expr | float) -> Expr:
    return apply("select", condition, then, otherwise)


def is_condition(expression: Expr) -> bool:
    return expression.op in CONDITIONS or expression is ZERO or expression is ONE


def choose(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """Build a ``select``, but in such a way that a choice between conditions is a condition too."""
    if then is otherwise or not (is_condition(then) and is_condition(otherwise)):
        return select(condition, then, otherwise)
    if then is ONE:
        return condition | otherwise
    if otherwise is ONE:
        return ~condition | then
    return (condition & then) | (~condition & otherwise)


def fold(op: str, terms: Iterable[Expr], empty: Expr) -> Expr:
    """Combine terms with a binary operation, or give ``empty`` if there are none."""
    result = None
    for term in terms:
        result = term if result is None else apply(op, result, term)
    return empty if result is None else result


def total(terms: Iterable[Expr]) -> Expr:
    return fold("add", terms, ZERO)


def balanced(op: str, terms: Sequence[Expr]) -> Expr:
    """Combine terms in pairs, so that a long sum is a shallow graph."""
    while len(terms) > 1:
        terms = [fold(op, terms[i : i + 2], ZERO) for i in range(0, len(terms), 2)]
    return terms[0]


def external(function: External, args: Sequence[Expr], output: int) -> Expr:
    return node("external", args, (function, output))


def walk(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """List every node under the roots once, each after its arguments.

    The nodes that are ``known`` are left out, and so is whatever lies only under them.
    """
    order: dict[Expr, None] = {}
    for root in roots:
        if root in order or root in known:
            continue
        if known or root.below is None:
            is_complete = not (known or order)
            _add_those_below(root, order, known)
            if is_complete and len(order) >= _FEWEST_KEPT_BELOW:
                root.below = tuple(order)
        else:
            order |= dict.fromkeys(root.below)
        order[root] = None
    return list(order)


def _add_those_below(root: Expr, order: dict[Expr, None], known: Container[Expr]) -> None:
    parents: list[Expr] = []
    waiting = [iter(root.args)]
    while waiting:
        for n in waiting[-1]:
            if n not in order and n not in known:
                if n.args:
                    parents.append(n)
                    waiting.append(iter(n.args))
                    break
                order[n] = None
        else:
            waiting.pop()
            if parents:
                order[parents.pop()] = None


def operands_of(n: Expr) -> tuple[Expr, ...]:
    """Return the nodes whose values are needed to compute this one."""
    return (n.value,) if n.op == "allowance" else n.args


def walk_with_allowances(roots: Iterable[Expr]) -> list[Expr]:
    """Like ``walk``, but with the nodes within each allowance too, which come before it."""
    order: dict[Expr, None] = {}

    def visit(roots: Iterable[Expr]) -> None:
        for n in walk(roots, known=order):
            if n.op == "allowance":
                visit([n.value])
            order[n] = None

    visit(roots)
    return list(order)


def names(roots: Iterable[Expr]) -> set[str]:
    """Return the variables and parameters that the roots use, and ``t`` if they use time."""
    return {n.value for n in walk(roots) if n.op == "name"}


def rebuild(original: Expr, args: Iterable[Expr]) -> Expr:
    """Apply a node's operation to other arguments."""
    if (args := tuple(args)) == original.args:
        return original
    if original.op in NUMPY:
        return _applied(original.op, args)
    return node(original.op, args, original.value)


class Substitution:
    """A function that replaces some nodes in an expression, all at once.

    It keeps its results, so parts that several expressions share are rewritten only once. The
    mapping may gain nodes later, provided that it has not met them yet.
    """

    def __init__(self, replacements: Mapping[Expr, Expr]) -> None:
        self._replacements = replacements
        self._new: dict[Expr, Expr] = {}

    def __call__(self, root: Expr) -> Expr:
        new, replacements = self._new, self._replacements
        if root in new:
            return new[root]
        for n in walk([root], known=new):
            if n in replacements:
                new[n] = replacements[n]
            elif n.op == "allowance":
                new[n] = node("allowance", value=self(n.value))
            else:
                new[n] = rebuild(n, map(new.__getitem__, n.args)) if n.args else n
        return new[root]


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    return [*map(Substitution(replacements), roots)] if replacements else list(roots)


class Dependence:
    """A function that tells whether an expression uses any of the given nodes. It keeps its
    results."""

    def __init__(self, nodes: Container[Expr]) -> None:
        self._nodes = nodes
        self._found: dict[Expr, bool] = {}

    def __call__(self, root: Expr) -> bool:
        found = self._found
        if root not in found:
            for n in walk([root], known=found):
                found[n] = n in self._nodes or any(map(found.__getitem__, n.args))
        return found[root]


def digest(roots: Sequence[Expr]) -> str:
    """Hash the roots' structure in a way that is the same in every process. Checkpoints store
    this."""
    rows = [
        (op, (value[0].fingerprint, value[1]) if op == "external" else value, args)
        for op, value, args in _flatten([node("roots", roots)])
    ]
    return hashlib.sha256(repr(rows).encode()).hexdigest()


_Row: TypeAlias = tuple[str, Any, tuple[int, ...]]


def _flatten(roots: Sequence[Expr]) -> list[_Row]:
    """List the nodes as rows that refer to earlier rows, so that pickling them needs no
    recursion."""
    position = {n: i for i, n in enumerate(walk(roots))}
    return [(n.op, n.value, tuple(position[a] for a in n.args)) for n in position]


def _unflatten(rows: Sequence[_Row]) -> Expr:
    built: list[Expr] = []
    for op, value, args in rows:
        built.append(node(op, [built[i] for i in args], value))
    return built[-1]
