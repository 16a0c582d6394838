"""Writes the text of one LLVM function whose values are vectors, with an element for each lane.

An instruction that was already written, with the same operands, is not written again. A value is
kept in a register only within its *section* of the function. One that is used in a later section is
stored in a row of memory. So a function can be left and resumed between sections, and the time to
compile it grows only in proportion to its length.
"""

from __future__ import annotations

import contextlib
import itertools
import operator
import struct
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from mlmc_plugins.compiler.processor import HAS_MASK_REGISTERS, REGISTER_BITS, WIDTH

T = TypeVar("T")

# LLVM's types for a vector with an element for each lane.
REAL = f"<{WIDTH} x double>"
SINGLE = f"<{WIDTH} x float>"
WORD = f"<{WIDTH} x i64>"
HALF = f"<{WIDTH} x i32>"
BIT = f"<{WIDTH} x i1>"
POINTERS = f"<{WIDTH} x ptr>"

ROW_BYTES = 8 * WIDTH
"""The size of a *row* of memory, which holds one double for each lane."""
ATTRIBUTES = (
    f'nounwind "min-legal-vector-width"="{REGISTER_BITS}" "prefer-vector-width"="{REGISTER_BITS}"'
)
LANE_NUMBERS = f"<{', '.join(f'i64 {lane}' for lane in range(WIDTH))}>"
_ALL_LANES = f"{BIT} splat (i1 true)"
_GATHER = f"llvm.masked.gather.v{WIDTH}f64.v{WIDTH}p0"
_SCATTER = f"llvm.masked.scatter.v{WIDTH}f64.v{WIDTH}p0"
_GATHER_AND_SCATTER = {
    _GATHER: f"declare {REAL} @{_GATHER}({POINTERS}, i32, {BIT}, {REAL})",
    _SCATTER: f"declare void @{_SCATTER}({REAL}, {POINTERS}, i32, {BIT})",
}
_SUFFIXES = {REAL: f"v{WIDTH}f64", SINGLE: f"v{WIDTH}f32"}
_RELATIONS = {"olt": operator.lt, "ole": operator.le, "oeq": operator.eq, "une": operator.ne}
_LONGEST_BLOCK = 800
"""A block is cut after this many instructions, as LLVM's time grows with the square of that."""


@dataclass(eq=False)
class Value:
    """A register or a literal. An operator on it writes an instruction, and returns the result."""

    owner: Function
    type: str
    text: str
    section: int | None = None
    """The section in which the register is valid, or None if it is valid everywhere."""
    line: int = 0
    """The index in ``Function.lines`` of the instruction that defines it."""
    row: int | None = None
    """Its row of memory, once a later section has needed it."""
    known: float | None = None
    """The number in every lane, if that is known as the code is written."""
    negative_of: Value | None = None
    """The value that this one negates. Signs are moved outwards, so that more can be shared."""
    is_truth: bool = False
    """Whether it holds truth values: as ``BIT``, or as a ``WORD`` with all bits set or none."""

    def _binary(self, instruction: str, other: Value | float) -> Value:
        other = self.owner.like(self, other)
        return self.owner.emit(self.type, f"{instruction} {self.type} {{}}, {{}}", self, other)

    @property
    def _prefix(self) -> str:
        return "f" if self.type in (REAL, SINGLE) else ""

    def __add__(self, other: Value | float) -> Value:
        return self._binary(f"{self._prefix}add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._binary(f"{self._prefix}sub", other)

    def __mul__(self, other: Value | float) -> Value:
        if self.negative_of is not None:
            return -(self.negative_of * other)
        if isinstance(other, Value) and other.negative_of is not None:
            return -(self * other.negative_of)
        return self._binary(f"{self._prefix}mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._binary("fdiv", other)

    def __neg__(self) -> Value:
        if self.negative_of is not None:
            return self.negative_of
        negative = self.owner.emit(self.type, f"fneg {self.type} {{}}", self)
        negative.negative_of = self
        return negative

    def __and__(self, other: Value | int) -> Value:
        return self._logical("and", other) if self.is_truth else self._binary("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self._logical("or", other) if self.is_truth else self._binary("or", other)

    def __xor__(self, other: Value | int) -> Value:
        return self._binary("xor", other)

    def __invert__(self) -> Value:
        if self.known is not None and self.is_truth:
            return self.owner.literal(BIT, not self.known)
        wide = self._wide()
        return wide._binary("xor", self.owner.literal(wide.type, -1))._marked(self.is_truth)

    def __lshift__(self, bits: int) -> Value:
        return self._binary("shl", bits)

    def __rshift__(self, bits: int) -> Value:
        return self._binary("lshr", bits)

    def compare(self, relation: str, other: Value | float) -> Value:
        """Compare by one of LLVM's relations, such as ``olt`` for floats or ``eq`` for integers."""
        other = self.owner.like(self, other)
        if self.known is not None and other.known is not None and relation in _RELATIONS:
            return self.owner.literal(BIT, _RELATIONS[relation](self.known, other.known))
        instruction = f"{self._prefix or 'i'}cmp {relation} {self.type} {{}}, {{}}"
        return self.owner.emit(BIT, instruction, self, other)._marked(True)

    def choose(self, then: Value, otherwise: Value | float) -> Value:
        """Return ``then`` in the lanes where this is true, and ``otherwise`` elsewhere."""
        otherwise = self.owner.like(then, otherwise)
        if self.known is not None or then is otherwise:
            return then if self.known else otherwise
        if then.is_truth:
            if then.known is not None:
                return self | otherwise if then.known else ~self & otherwise
            if otherwise.known is not None:
                return ~self | then if otherwise.known else self & then
            then, otherwise = then._wide(), otherwise._wide()
        instruction = f"select {BIT} {{}}, {then.type} {{}}, {then.type} {{}}"
        chosen = self.owner.emit(then.type, instruction, self.bits(), then, otherwise)
        return chosen._marked(then.is_truth)

    def bits(self) -> Value:
        """Return a truth value as ``BIT``, which is what LLVM's own instructions take."""
        if self.type == BIT:
            return self
        return self.owner.emit(BIT, f"icmp slt {WORD} {{}}, zeroinitializer", self)._marked(True)

    def as_number(self) -> Value:
        return self.choose(self.owner.literal(REAL, 1), 0) if self.is_truth else self

    def as_truth(self) -> Value:
        return self if self.is_truth else self.compare("une", 0)

    def _logical(self, instruction: str, other: Value | int) -> Value:
        other = self.owner.like(self, other)
        for a, b in ((self, other), (other, self)):
            if a.known is not None:
                return b if bool(a.known) == (instruction == "and") else a
        return self._wide()._binary(instruction, other._wide())._marked(True)

    def _wide(self) -> Value:
        """Return a truth value in the form in which logic is quickest.

        Without mask registers, LLVM packs bits into short integers for logic, and unpacks them for
        each choice. That would take a fifth of all instructions. The fence, which is no
        instruction, keeps it from seeing that these words are bits.
        """
        if self.type != BIT or HAS_MASK_REGISTERS:
            return self
        fenced = self.cast("sext", WORD).cast("bitcast", REAL).intrinsic("arithmetic.fence")
        return fenced.cast("bitcast", WORD)._marked(True)

    def _marked(self, is_truth: bool) -> Value:
        self.is_truth = is_truth
        return self

    def cast(self, how: str, type: str) -> Value:
        return self.owner.emit(type, f"{how} {self.type} {{}} to {type}", self)

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """Call one of LLVM's functions of floats, such as ``sqrt`` or ``fma``."""
        if name == "fabs" and self.negative_of is not None:
            return self.negative_of.intrinsic(name)
        operands = [self, *(self.owner.like(self, other) for other in others)]
        return self.owner.call(self.type, f"llvm.{name}.{_SUFFIXES[self.type]}", *operands)


class Function:
    """The body of an LLVM function, as lines of text.

    The code around it must define ``%rows``, the memory in which it keeps values for later;
    ``%always``, a condition that is true but that LLVM cannot see through; and the label
    ``%leave``. In a template, each ``{}`` stands for an operand.
    """

    def __init__(self, sectioned: bool = True) -> None:
        self.lines: list[str] = []
        self.declarations: dict[str, str] = {}
        """The text of each function that it calls, by name."""
        self.rows = 0
        self._sectioned = sectioned
        self._section = self._block_start = 0
        self._known: dict[Hashable, Any] = {}
        self._literals: dict[tuple[str, str], Value] = {}
        self._serial = itertools.count()

    def literal(self, type: str, number: float) -> Value:
        """Return a constant that is the same in every lane."""
        known = number if type in (REAL, BIT) else None
        element = type.rpartition(" ")[2].rstrip(">")
        if type in (REAL, SINGLE):
            if type == SINGLE:
                (number,) = struct.unpack("f", struct.pack("f", number))
            text = f"0x{struct.pack('>d', number).hex()}"
        elif type == BIT:
            text = "true" if number else "false"
        else:
            text = str(int(number))
        if (type, text) not in self._literals:
            self._literals[type, text] = Value(
                self, type, f"splat ({element} {text})", known=known, is_truth=type == BIT
            )
        return self._literals[type, text]

    def like(self, model: Value, other: Value | float) -> Value:
        """Return ``other`` as a value. A plain number takes the type of ``model``."""
        if isinstance(other, Value):
            return other
        return self.literal(BIT if model.is_truth else model.type, other)

    def emit(self, type: str, template: str, *operands: Value) -> Value:
        """Write a pure instruction, or reuse the result of an identical one."""

        def write() -> Value:
            self._cut_if_long()
            return self.define(type, template.format(*map(self.use, operands)))

        return self.shared((template, *operands), write)

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the result of ``make``, which is called only once for each key."""
        if key not in self._known:
            self._known[key] = make()
        made: T = self._known[key]
        return made

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Like ``shared``, for a value that is cheaper to remake in each section than to keep."""
        return self.shared((key, self._section), make)

    def do(self, template: str, *operands: Value) -> None:
        """Write an instruction that has no result."""
        self.lines.append(template.format(*map(self.use, operands)))

    def call(self, type: str, name: str, *operands: Value) -> Value:
        """Call a pure function, and declare it if it is new."""
        types = [operand.type for operand in operands]
        self.declarations.setdefault(name, f"declare {type} @{name}({', '.join(types)})")
        arguments = ", ".join(f"{each} {{}}" for each in types)
        return self.emit(type, f"call {type} @{name}({arguments})", *operands)

    def gather(self, pointers: Value, is_constant: bool = False) -> Value:
        """Load the number at each lane's address."""
        self.declarations.update(_GATHER_AND_SCATTER)
        template = f"call {REAL} @{_GATHER}({POINTERS} {{}}, i32 8, {_ALL_LANES}, {REAL} poison)"
        if is_constant:
            return self.emit(REAL, template, pointers)
        return self.define(REAL, template.format(self.use(pointers)))

    def scatter(self, pointers: Value, value: Value) -> None:
        """Store each lane's number at its address."""
        self.declarations.update(_GATHER_AND_SCATTER)
        template = f"call void @{_SCATTER}({REAL} {{}}, {POINTERS} {{}}, i32 8, {_ALL_LANES})"
        self.do(template, value, pointers)

    def new_row(self) -> int:
        self.rows += 1
        return self.rows - 1

    def address(self, row: int, memory: str = "%rows") -> str:
        return self.scalar(f"getelementptr i8, ptr {memory}, i64 {row * ROW_BYTES}")

    def load(self, row: int, memory: str = "%rows") -> Value:
        return self.define(REAL, f"load {REAL}, ptr {self.address(row, memory)}")

    def store(self, row: int, value: Value, memory: str = "%rows") -> None:
        """Store a row.

        If the store were not volatile, LLVM might mask it, and the next load would wait for it.
        """
        self.do(f"store volatile {REAL} {{}}, ptr {self.address(row, memory)}", value)

    def scalar(self, template: str, *operands: Value) -> str:
        """Write an instruction, and return its result's name, for use in this section only."""
        return self.define("", template.format(*map(self.use, operands))).text

    def label(self) -> str:
        return f"block{next(self._serial)}"

    def begin(self, label: str) -> None:
        """Start a basic block with this label."""
        self._block_start = len(self.lines)
        self.lines.append(f"{label}:")

    def new_section(self) -> None:
        """Start a section, in which no earlier register is used."""
        self._section += 1

    @contextlib.contextmanager
    def conditionally(self) -> Iterator[None]:
        """Mark code that may be skipped, so that its results are not reused afterwards."""
        before = len(self._known)
        yield
        while len(self._known) > before:
            self._known.popitem()

    def use(self, value: Value) -> str:
        """Return the text that stands for a value here, and reload it if its section has ended."""
        if value.section in (None, self._section):
            return value.text
        return self.once(value, lambda: self._reload(value)).text

    def _reload(self, value: Value) -> Value:
        """Load a value from memory. On first use, add the store just after its definition."""
        stored = WORD if value.type == BIT else value.type
        if value.row is None:
            value.row, kept = self.new_row(), value.text
            keep = [f"{kept}.at = getelementptr i8, ptr %rows, i64 {value.row * ROW_BYTES}"]
            if value.type == BIT:
                kept = f"{value.text}.words"
                keep.append(f"{kept} = sext {BIT} {value.text} to {stored}")
            keep.append(f"store {stored} {kept}, ptr {value.text}.at")
            self.lines[value.line] = "\n".join([self.lines[value.line], *keep])
        loaded = self.define(stored, f"load {stored}, ptr {self.address(value.row)}")
        if value.type == BIT:
            return self.define(BIT, f"icmp slt {stored} {loaded.text}, zeroinitializer")
        return loaded

    def define(self, type: str, instruction: str) -> Value:
        """Write an instruction that is never shared, such as a load, and return its result."""
        value = Value(self, type, f"%v{next(self._serial)}", self._section, len(self.lines))
        self.lines.append(f"{value.text} = {instruction}")
        return value

    def _cut_if_long(self) -> None:
        if self._sectioned and len(self.lines) - self._block_start > _LONGEST_BLOCK:
            # LLVM would join the two blocks again, were there not a way out between them.
            later = self.label()
            self.do(f"br i1 %always, label %{later}, label %leave")
            self.begin(later)
            self.new_section()
