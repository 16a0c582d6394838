"""The machine code that runs tapes: a loop that fetches an instruction, and does it on a vector.

Its length depends on how many shapes of instruction there are, and not on the length of any tape.
The tapes themselves follow the rest of ``%constants``.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hybrid_models.expressions.expr import Expr, name, node
from hybrid_models.expressions.subroutines import Subroutine
from mlmc_plugins.compiler.addresses import entries_of
from mlmc_plugins.compiler.constants import Constants
from mlmc_plugins.compiler.instructions import END, InstructionSet, Rows
from mlmc_plugins.compiler.ir import ATTRIBUTES, REAL, WORD, Function, Value
from mlmc_plugins.compiler.lookup import Data
from mlmc_plugins.compiler.lowering import Lowering
from mlmc_plugins.compiler.program import LaneArray, Let, Table
from mlmc_plugins.compiler.tape import OWN_ROWS, Frame, Kind, Place, Tape, Target

_MEMORIES = "ptr %variables, ptr {}, ptr %constants, ptr %tables"
_CALL = f"call void @interpret(ptr {{}}, {REAL} {{}}, {_MEMORIES})"
_DECLARATION = f"declare void @interpret(ptr, {REAL}, ptr, ptr, ptr, ptr)"


class Interpreter:
    """Collects the tapes of one program, and then writes the function that runs them."""

    def __init__(self, constants: Constants) -> None:
        self.constants = constants
        self.arrays: list[Table | LaneArray] = []
        """The arrays that the program uses, in the order of ``%tables``."""
        self.instruction_set = InstructionSet(constants.place_of)
        self._subroutines: dict[Subroutine, tuple[Expr, int]] = {}

    def code_of(self, tape: Tape, rows: Rows, free_rows: list[int]) -> Expr:
        """Encode a tape, and return the constant that says where its words are."""
        words = self.instruction_set.encoded(tape, rows, free_rows)
        numbers = np.array(words + [END] * (len(words) % 2), np.int32).view(np.float64)
        return node("data", value=Data(numbers, hashlib.sha256(numbers.tobytes()).digest()))

    def subroutine(self, subroutine: Subroutine) -> tuple[Expr, int]:
        """Return the code of a subroutine, and the number of rows that it needs."""
        if subroutine not in self._subroutines:
            rows = _RowCounter()
            places = {x: Place(rows.new_row(), OWN_ROWS) for x in subroutine.inputs}
            caller = Caller(self, rows, places.__getitem__, self.constants.with_varying(places))
            tape = caller.tape_of(subroutine.outputs)
            self._subroutines[subroutine] = self.code_of(tape, rows, []), rows.rows
        return self._subroutines[subroutine]

    def modules(self) -> list[str]:
        """Return the text of the module that defines ``@interpret``, unless there is no tape."""
        if not (instructions := self.instruction_set.instructions):
            return []
        f, shapes = Function(sectioned=False), [*self.instruction_set.shapes]
        steps = []
        for (shape, memory, is_masked), number in instructions.items():
            f.begin(f"instruction{number}")
            with f.conditionally():
                words = _Instruction(f, self.constants, shapes).write(shape, memory, is_masked)
            f.do("br label %done")
            steps.append(f"[{words}, %instruction{number}]")
        text = _LOOP.format(
            cases=" ".join(f"i32 {k}, label %instruction{k}" for k in instructions.values()),
            instructions="\n".join(f.lines),
            steps=", ".join(steps),
        )
        return ["\n".join([text, *f.declarations.values()])]


@dataclass
class Caller:
    """A function, or a subroutine, that runs tapes. It is their ``Surroundings``."""

    interpreter: Interpreter
    rows: Rows
    place_of: Callable[[Expr], Place]
    constants: Constants
    _free_rows: list[int] = field(default_factory=list)
    _frames: dict[Subroutine, Frame] = field(default_factory=dict)

    def number_of(self, array: Table | LaneArray) -> int:
        if array not in (arrays := self.interpreter.arrays):
            arrays.append(array)
        return arrays.index(array)

    def frame_of(self, subroutine: Subroutine) -> Frame:
        if subroutine not in self._frames:
            code, count = self.interpreter.subroutine(subroutine)
            first, *_ = (self.rows.new_row() for _ in range(count))
            self._frames[subroutine] = Frame(code, first)
        return self._frames[subroutine]

    def tape_of(self, outputs: Sequence[Expr]) -> Tape:
        """Return a tape that puts the values of expressions into the next free rows."""
        tape, output = Tape(self), name("@output")
        places = [Place(self.rows.new_row(), OWN_ROWS) for _ in outputs]
        for value, place in zip(outputs, places, strict=True):
            tape.record(Let(output, value), {output: Target(place, is_masked=False)})
        return tape

    def run(self, tape: Tape, f: Function, mask: Value) -> None:
        """Write the call that runs a tape on the lanes that are on."""
        code = self.interpreter.code_of(tape, self.rows, self._free_rows)
        place = f.scalar(
            f"getelementptr double, ptr %constants, i64 {self.constants.place_of(code)}"
        )
        on = f.use(mask.as_number())
        f.declarations["interpret"] = _DECLARATION
        f.do(_CALL.format(_located(f, place), on, OWN_ROWS))


@dataclass
class _RowCounter:
    rows: int = 0

    def new_row(self) -> int:
        self.rows += 1
        return self.rows - 1


class _Instruction:
    """Writes the code of one instruction, whose words start at ``%words``."""

    def __init__(
        self, f: Function, constants: Constants, shapes: Sequence[tuple[Kind, tuple[int, ...]]]
    ) -> None:
        self._function, self._shapes = f, shapes
        self._leaves: dict[Expr, str] = {}
        """The memory that each leaf of its tree is in."""
        self._addresses: dict[Expr, str] = {}
        self._lowering = Lowering(f, constants.with_varying(self._leaves), self._leaf)

    def write(self, shape: int, memory: str, is_masked: bool) -> int:
        """Write the code, and return the number of the instruction's words."""
        f, tree = self._function, self._tree(shape)
        for word, (leaf, own) in enumerate(self._leaves.items(), 2):
            self._addresses[leaf] = self._address(own, word)
        if tree.op == "subroutine":
            code = _located(f, self._addresses[tree.args[0]])
            f.do(_CALL.format(code, "%on", self._address(memory, 1)))
        elif tree.op == "write":
            f.scatter(self._entries(tree), self._lowering.number(tree.args[1]))
        else:
            value, target = self._lowering.number(tree), self._address(memory, 1)
            if is_masked:
                value = self._mask.choose(value, f.define(REAL, f"load {REAL}, ptr {target}"))
            f.do(f"store volatile {REAL} {{}}, ptr {target}", value)
        return 2 + len(self._leaves)

    @property
    def _mask(self) -> Value:
        return Value(self._function, REAL, "%on").as_truth()

    def _tree(self, shape: int) -> Expr:
        """Return an expression of this shape, with a new name for each leaf."""
        (op, value), branches = self._shapes[shape]
        if op in ("row", "constant"):
            leaf = name(f"@leaf{len(self._leaves)}")
            self._leaves[leaf] = str(value) if op == "row" else "%constants"
            return leaf
        if isinstance(value, Expr):  # It is a literal.
            return value
        args = [*map(self._tree, branches)]
        return args[0] if op == "copy" else node(op, args, value)

    def _leaf(self, n: Expr, args: Sequence[Value]) -> Value:
        if n.op == "read":
            return self._function.gather(self._entries(n))
        if self._leaves[n] == "%constants":
            return self._lowering.broadcast(self._addresses[n], 0)
        return self._function.define(REAL, f"load {REAL}, ptr {self._addresses[n]}")

    def _entries(self, access: Expr) -> Value:
        return entries_of(access.value, self._lowering.number(access.args[0]), self._mask)

    def _address(self, memory: str, word: int) -> str:
        f = self._function
        offset = f.scalar(f"load i32, ptr {f.scalar(f'getelementptr i32, ptr %words, i64 {word}')}")
        return f.scalar(f"getelementptr i8, ptr {memory}, i32 {offset}")


def _located(f: Function, constant: str) -> str:
    """Return the address of a tape's words, given that of the constant which locates them."""
    offset = f.scalar(f"fptosi double {f.scalar(f'load double, ptr {constant}')} to i64")
    return f.scalar(f"getelementptr double, ptr %constants, i64 {offset}")


_LOOP = f"""
define void @interpret(ptr %tape, {REAL} %on, {_MEMORIES.format(OWN_ROWS)})
    {ATTRIBUTES} {{{{
entry:
%spare = alloca double
%spare.all = getelementptr double, ptr %spare, {WORD} zeroinitializer
br label %fetch
fetch:
%words = phi ptr [%tape, %entry], [%later, %done]
%number = load i32, ptr %words
switch i32 %number, label %never [i32 {END}, label %leave {{cases}}]
{{instructions}}
done:
%length = phi i64 {{steps}}
%later = getelementptr i32, ptr %words, i64 %length
br label %fetch
never:
unreachable
leave:
ret void
}}}}
"""
