"""Records a long run of statements without branches as a *tape*, which is a list of operations.

LLVM takes a tenth of a millisecond for each instruction, so the step of a model with a thousand
variables would take a minute to compile. A tape is data, and is run by the loop in ``interpreter``.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from hybrid_models.expressions.expr import Expr, operands_of
from hybrid_models.expressions.subroutines import Subroutine
from mlmc_plugins.compiler import random_bits
from mlmc_plugins.compiler.constants import Constants
from mlmc_plugins.compiler.lowering import has_simple_exponent
from mlmc_plugins.compiler.program import Assign, LaneArray, Let, Read, Table, Write

Straight: TypeAlias = Let | Assign | Read | Write
"""The statements that a tape can hold."""
Kind: TypeAlias = tuple[str, Hashable]
"""What an operation does: the ``op`` and the ``value`` of a node, or one of the following.

===============================  ============================================================
``("row", memory)``              The row in ``Tape.sources``, as it was when the tape began.
``("constant", None)``           The entry of ``%constants`` for the expression there.
``("literal", node)``            A number that the instructions themselves depend on.
``("copy", None)``               Its operand, for the row in ``Tape.targets`` if there is one.
``("read", k)  ("write", k)``    An access to the array number k.
``("subroutine", None)``         A call of another tape, whose rows start at its target.
===============================  ============================================================
"""
OWN_ROWS = "%rows"
"""The memory in which a tape keeps its intermediate results."""
COPY: Kind = "copy", None
CONSTANT: Kind = "constant", None


class Place(NamedTuple):
    """A row of memory."""

    row: int
    memory: str


class Target(NamedTuple):
    place: Place
    is_masked: bool
    """Whether the lanes that are off must keep their values."""


class Frame(NamedTuple):
    """Where a subroutine is: the constant that locates its code, and the first of its rows.

    Its rows hold its inputs, then its outputs, and then its intermediate results.
    """

    code: Expr
    first_row: int


class Surroundings(Protocol):
    """What a tape must know of the code around it."""

    constants: Constants

    @property
    def place_of(self) -> Callable[[Expr], Place]: ...

    def number_of(self, array: Table | LaneArray) -> int: ...

    def frame_of(self, subroutine: Subroutine) -> Frame: ...


class Tape:
    """Operations in the order in which they are done. Each is known by its place in that order."""

    def __init__(self, around: Surroundings) -> None:
        self.kinds: list[Kind] = []
        self.operands: list[tuple[int, ...]] = []
        self.sources: dict[int, Place | Expr] = {}
        """Where each row and each constant is found."""
        self.targets: dict[int, Target] = {}
        """Where the results go that outlast the tape."""
        self.effects: set[int] = set()
        """The operations that are done even if nothing uses their results."""
        self.pinned: set[int] = set()
        """The operations that must not be put off, as a later one may change what they read."""
        self.inputs: dict[Expr, int] = {}
        """The names that are read from their rows."""
        self.assigned: dict[Expr, int] = {}
        """The value of each name that the tape has set."""
        self._around = around
        self._values: dict[Expr, int] = {}
        """The present value of each expression. They are forgotten when one of them changes."""
        self._constants: set[Expr] = set()
        self._shared: dict[Hashable, int] = {}
        self._results: dict[int, list[int]] = {}
        """The results of each call of a subroutine."""

    def record(self, statement: Straight, targets: Mapping[Expr, Target]) -> None:
        """Add a statement. The values that it gives to names among ``targets`` are stored there."""
        match statement:
            case Write(array, index, value):
                kind = "write", self._around.number_of(array)
                self.effects.add(self._add(kind, (self._value(index), self._value(value))))
            case Read(target, array, index):
                read = self._add(("read", self._around.number_of(array)), (self._value(index),))
                self.pinned.add(read)
                self._assign({target: self._stored(read, targets.get(target))})
            case Let(target, value):
                self._assign({target: self._stored(self._value(value), targets.get(target))})
            case Assign(values):
                self._assign(
                    {x: self._stored(self._value(e), targets.get(x)) for x, e in values.items()}
                )

    def _assign(self, values: Mapping[Expr, int]) -> None:
        self.assigned |= values
        if not self._values.keys().isdisjoint(values):
            self._values = {}

    def _stored(self, value: int, target: Target | None) -> int:
        if target is not None:
            self.effects.add(copy := self._add(COPY, (value,)))
            self.targets[copy] = target
        return value

    def _value(self, root: Expr) -> int:
        """Record an expression. This has a stack of its own, as expressions can be very deep."""
        values, stack = self._values, [(root, self._parts(root))]
        while root not in values:
            n, parts = stack[-1]
            for part in parts:
                if part not in values:
                    stack.append((part, self._parts(part)))
                    break
            else:
                values[n] = self._operation(n, parts)
                stack.pop()
        return values[root]

    def _parts(self, n: Expr) -> tuple[Expr, ...]:
        """Return the expressions from which a node is computed."""
        if n.op == "select" and n.args[0].op == "eq":
            look_up = self._around.constants.look_up(n)
            return n.args if look_up is None else (look_up,)
        return operands_of(n)

    def _operation(self, n: Expr, parts: tuple[Expr, ...]) -> int:
        op, operands = n.op, tuple(map(self._values.__getitem__, parts))
        if not parts and n in self._around.constants.varying:
            return self._name(n)
        if self._constants.issuperset(parts) and op not in random_bits.OPERATIONS:
            self._constants.add(n)
            return self._source(CONSTANT, n)
        if parts is not n.args:  # It is an allowance, or has been turned into a look-up.
            return operands[0]
        if op == "subroutine":
            return self._call(n.value, operands)
        if op == "result":
            return self._results[operands[0]][int(n.value)]
        if op == "pow" and has_simple_exponent(n):
            operands = operands[0], self._pure(("literal", parts[1]), ())
        if op in random_bits.HALVES:  # Both normal draws of a key come from one computation.
            op, operands = random_bits.HALVES[op], (self._pure(("normal_pair", None), operands),)
        return self._pure((op, n.value), operands)

    def _name(self, x: Expr) -> int:
        if x in self.assigned:
            return self.assigned[x]
        place = self._around.place_of(x)
        return self.inputs.setdefault(x, self._source(("row", place.memory), place))

    def _call(self, subroutine: Subroutine, arguments: Sequence[int]) -> int:
        """Copy the arguments to the subroutine's rows, and its results from there."""
        if (key := (subroutine, arguments)) not in self._shared:
            code, first = self._around.frame_of(subroutine)
            for row, argument in enumerate(arguments, first):
                self._stored(argument, Target(Place(row, OWN_ROWS), is_masked=False))
            call = self._add(("subroutine", None), (self._source(CONSTANT, code),))
            self.effects.add(call)
            self.targets[call] = Target(Place(first, OWN_ROWS), is_masked=False)
            rows = (first + len(arguments) + k for k in range(len(subroutine.outputs)))
            outputs = (self._source(("row", OWN_ROWS), Place(row, OWN_ROWS)) for row in rows)
            self._shared[key], self._results[call] = call, [self._add(COPY, (k,)) for k in outputs]
            self.pinned.update(self._results[call])
        return self._shared[key]

    def _source(self, kind: Kind, source: Place | Expr) -> int:
        if source not in self._shared:
            self._shared[source] = number = self._add(kind, ())
            self.sources[number] = source
        return self._shared[source]

    def _pure(self, kind: Kind, operands: tuple[int, ...]) -> int:
        """Add an operation, or reuse an identical one."""
        number = self._shared.setdefault((kind, operands), len(self.kinds))
        if number == len(self.kinds):
            self.kinds.append(kind)
            self.operands.append(operands)
        return number

    def _add(self, kind: Kind, operands: tuple[int, ...]) -> int:
        self.kinds.append(kind)
        self.operands.append(operands)
        return len(self.kinds) - 1
