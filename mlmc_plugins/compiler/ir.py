"""Writes the text of one LLVM function whose values are vectors, with an element for each lane.

An instruction that was already written, with the same operands, is not written again. A value is
kept in a register only within its *section* of the function. One that is used in a later section is
stored in a row of memory. So a function can be left and resumed between sections, and the time to
compile it grows only in proportion to its length.
"""

from __future__ import annotations

import contextlib
import itertools
import struct
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from mlmc_plugins.compiler.processor import REGISTER_BITS, WIDTH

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
_SUFFIXES = {REAL: f"v{WIDTH}f64", SINGLE: f"v{WIDTH}f32"}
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
        return self._binary(f"{self._prefix}mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._binary("fdiv", other)

    def __neg__(self) -> Value:
        return self.owner.emit(self.type, f"fneg {self.type} {{}}", self)

    def __and__(self, other: Value | int) -> Value:
        return self._binary("and", other)

    def __or__(self, other: Value | int) -> Value:
        return self._binary("or", other)

    def __xor__(self, other: Value | int) -> Value:
        return self._binary("xor", other)

    def __invert__(self) -> Value:
        return self._binary("xor", -1)

    def __lshift__(self, bits: int) -> Value:
        return self._binary("shl", bits)

    def __rshift__(self, bits: int) -> Value:
        return self._binary("lshr", bits)

    def compare(self, relation: str, other: Value | float) -> Value:
        """Compare by one of LLVM's relations, such as ``olt`` for floats or ``eq`` for integers."""
        instruction = f"{self._prefix or 'i'}cmp {relation} {self.type} {{}}, {{}}"
        return self.owner.emit(BIT, instruction, self, self.owner.like(self, other))

    def choose(self, then: Value, otherwise: Value | float) -> Value:
        """Return ``then`` in the lanes where this is true, and ``otherwise`` elsewhere."""
        instruction = f"select {BIT} {{}}, {then.type} {{}}, {then.type} {{}}"
        return self.owner.emit(then.type, instruction, self, then, self.owner.like(then, otherwise))

    def cast(self, how: str, type: str) -> Value:
        return self.owner.emit(type, f"{how} {self.type} {{}} to {type}", self)

    def intrinsic(self, name: str, *others: Value | float) -> Value:
        """Call one of LLVM's functions of floats, such as ``sqrt`` or ``fma``."""
        operands = [self, *(self.owner.like(self, other) for other in others)]
        return self.owner.call(self.type, f"llvm.{name}.{_SUFFIXES[self.type]}", *operands)


class Function:
    """The body of an LLVM function, as lines of text.

    The code around it must define ``%rows``, the memory of this vector of lanes; ``%always``, a
    condition that is true but that LLVM cannot see through; and the label ``%leave``. In a
    template, each ``{}`` stands for an operand.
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
            self._literals[type, text] = Value(self, type, f"splat ({element} {text})")
        return self._literals[type, text]

    def like(self, model: Value, other: Value | float) -> Value:
        """Return ``other`` as a value. A plain number takes the type of ``model``."""
        return other if isinstance(other, Value) else self.literal(model.type, other)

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

    def gather(self, pointers: Value, mask: Value, is_constant: bool = False) -> Value:
        """Load the number at each lane's address, or 0 where the mask is off."""
        name = f"llvm.masked.gather.v{WIDTH}f64.v{WIDTH}p0"
        self.declarations[name] = f"declare {REAL} @{name}({POINTERS}, i32, {BIT}, {REAL})"
        template = (
            f"call {REAL} @{name}({POINTERS} {{}}, i32 8, {BIT} {{}}, {REAL} zeroinitializer)"
        )
        if is_constant:
            return self.emit(REAL, template, pointers, mask)
        return self.define(REAL, template.format(self.use(pointers), self.use(mask)))

    def new_row(self) -> int:
        self.rows += 1
        return self.rows - 1

    def address(self, row: int) -> str:
        return self.scalar(f"getelementptr i8, ptr %rows, i64 {row * ROW_BYTES}")

    def load(self, row: int) -> Value:
        return self.define(REAL, f"load {REAL}, ptr {self.address(row)}")

    def store(self, row: int, value: Value) -> None:
        """Store a row.

        If the store were not volatile, LLVM might mask it, and the next load would wait for it.
        """
        self.do(f"store volatile {REAL} {{}}, ptr {self.address(row)}", value)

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
        stored = f"<{WIDTH} x i8>" if value.type == BIT else value.type
        if value.row is None:
            value.row, kept = self.new_row(), value.text
            keep = [f"{kept}.at = getelementptr i8, ptr %rows, i64 {value.row * ROW_BYTES}"]
            if value.type == BIT:
                kept = f"{value.text}.bytes"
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
