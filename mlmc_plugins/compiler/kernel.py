"""Compiles expressions into a function on NumPy arrays of paths."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name, substitute, walk
from mlmc_plugins.compiler.addresses import copy_rows
from mlmc_plugins.compiler.constants import Constants
from mlmc_plugins.compiler.interpreter import Caller, Interpreter
from mlmc_plugins.compiler.ir import ATTRIBUTES, BIT, HALF, REAL, WORD, Function, Value
from mlmc_plugins.compiler.lowering import Lowering, aligned_zeros, instructions_for, table_of
from mlmc_plugins.compiler.native import native
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.tape import OWN_ROWS, Place

_LOAD = f"llvm.masked.load.v{WIDTH}f64.p0"
_STORE = f"llvm.masked.store.v{WIDTH}f64.p0"
_LONGEST_WITHOUT_A_TAPE = 5000
"""A kernel of this many instructions compiles in half a second."""


class Kernel:
    """A compiled function from blocks of input rows to one block with a row for each output.

    Paths lie along the last axis. ``blocks`` lists the symbols in each block's rows, and any other
    name is a parameter. For example, ``Kernel([x + p * y], [[x, y]], {"p": 2})`` maps an array of
    shape (2, n) to one of shape (1, n).
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        blocks: Sequence[Sequence[Expr]],
        parameters: Mapping[str, float],
    ) -> None:
        self._blocks, self._height, self._parameters = blocks, len(outputs), parameters
        self._code = _compile(tuple(outputs), tuple(map(tuple, blocks)))
        self._constants = table_of(self._code.constants, parameters)

    def __call__(self, *given: Array) -> Array:
        n = given[0].shape[-1]
        blocks = [np.ascontiguousarray(block, dtype=np.float64) for block in given]
        for symbols, block in zip(self._blocks, blocks, strict=True):
            if block.size != len(symbols) * n:  # The loop trusts its pointers.
                raise ValueError(f"expected {len(symbols)} rows of {n} floats, not {block.shape}")
        if self._code.externals:
            blocks.append(self._run_externals(blocks, n))
        length = n + -n % self._code.multiple
        if length > n:
            blocks = [np.pad(b.reshape(-1, n), [(0, 0), (0, length - n)]) for b in blocks]
        out = np.empty((self._height, length))
        rows = aligned_zeros(self._code.rows * WIDTH) if self._code.rows else out
        self._code.run(length, id(rows), id(self._constants), id(out), *map(id, blocks))
        return out[:, :n].copy() if length > n else out

    def _run_externals(self, blocks: Sequence[Array], n: int) -> Array:
        """Evaluate the uncompiled Python functions in the expressions, as one more input block."""
        given: dict[Expr, Array | float] = {name(k): v for k, v in self._parameters.items()}
        for symbols, block in zip(self._blocks, blocks, strict=True):
            given.update(zip(symbols, block.reshape(len(symbols), n), strict=True))
        values = evaluate(self._code.externals, given)
        return np.array([np.broadcast_to(value, n) for value in values], dtype=np.float64)


class _Code(NamedTuple):
    """A kernel's machine code, which does not depend on the values of parameters."""

    run: Callable[..., int]
    rows: int
    """The number of rows of scratch memory that it needs."""
    multiple: int
    """The number of paths must be a multiple of this."""
    constants: list[Expr]
    externals: list[Expr]
    """The uncompiled Python functions, which are evaluated first."""


@functools.lru_cache(maxsize=128)
def _compile(outputs: tuple[Expr, ...], blocks: tuple[tuple[Expr, ...], ...]) -> _Code:
    """Write a loop over the paths, a vector at a time, and compile it."""
    externals = [n for n in walk(outputs) if n.op == "external"]
    if externals:
        stand_ins = {n: name(f"@external{row}") for row, n in enumerate(externals)}
        outputs, blocks = (*substitute(outputs, stand_ins),), (*blocks, (*stand_ins.values(),))
    f, constants = Function(), Constants({x for symbols in blocks for x in symbols})
    size = len(outputs) + sum(map(instructions_for, walk(outputs)))
    is_long = size > _LONGEST_WITHOUT_A_TAPE
    interpreter = Interpreter(constants)
    if is_long:
        _write_as_tape(f, interpreter, outputs, blocks)
    else:
        _write_out(f, constants, outputs, blocks)
    arrays = ["rows", "constants", "out", *(f"block{i}" for i in range(len(blocks)))]
    text = _LOOP.format(
        arrays=", ".join(f"ptr %{array}.object" for array in arrays),
        data="\n".join(_DATA.format(array=array) for array in arrays),
        body="\n".join(f.lines),
        declarations="\n".join(f.declarations.values()),
    )
    return _Code(
        native(text, *interpreter.modules(), arity=4 + len(blocks)),
        f.rows,
        WIDTH if is_long else 1,
        [*constants.places],
        externals,
    )


def _write_as_tape(
    f: Function, interpreter: Interpreter, outputs: Sequence[Expr], blocks: Sequence[Sequence[Expr]]
) -> None:
    """Copy a whole vector of each input to a row, run a tape, and copy its results out."""
    places: dict[Expr, Place] = {}
    for i, symbols in (each for each in enumerate(blocks) if each[1]):
        rows = f.address(f.rows), str(WIDTH)
        copy_rows(f, len(symbols), (_address(f, f"%block{i}", 0), "%n"), rows)
        places |= {x: Place(f.new_row(), OWN_ROWS) for x in symbols}
    first = f.rows
    caller = Caller(interpreter, f, places.__getitem__, interpreter.constants)
    caller.run(caller.tape_of(outputs), f, f.literal(BIT, True))
    copy_rows(f, len(outputs), (f.address(first), str(WIDTH)), (_address(f, "%out", 0), "%n"))


def _address(f: Function, array: str, row: int) -> str:
    index = f.scalar(f"add i64 %i, {f.scalar(f'mul i64 %n, {row}')}")
    return f.scalar(f"getelementptr double, ptr {array}, i64 {index}")


def _write_out(
    f: Function, constants: Constants, outputs: Sequence[Expr], blocks: Sequence[Sequence[Expr]]
) -> None:
    places = {x: (f"%block{i}", row) for i, xs in enumerate(blocks) for row, x in enumerate(xs)}
    address = functools.partial(_address, f)

    def load(symbol: Expr, args: Sequence[Value]) -> Value:
        operands = f"ptr {address(*places[symbol])}, i32 8, {BIT} %inside, {REAL} zeroinitializer"
        return f.define(REAL, f"call {REAL} @{_LOAD}({operands})")

    lowering = Lowering(f, constants, load)
    for row, output in enumerate(outputs):
        value = f.use(lowering.number(output))
        f.do(
            f"call void @{_STORE}({REAL} {value}, ptr {address('%out', row)}, i32 8, {BIT} %inside)"
        )


# The code is given each array's ``id``, and reads the pointer to its data, which follows the
# object's header. Asking NumPy for that pointer would take longer than most calls do.
_DATA = f"""%{{array}}.field = getelementptr i8, ptr %{{array}}.object, i64 {object.__basicsize__}
%{{array}} = load ptr, ptr %{{array}}.field"""
_LOOP = f"""
define i64 @main(i64 %n, {{arrays}}) {ATTRIBUTES} {{{{
entry:
{{data}}
%always = icmp sge i64 %n, 0
%variables = inttoptr i64 0 to ptr
%tables = inttoptr i64 0 to ptr
br label %test
test:
%i = phi i64 [0, %entry], [%later, %next]
%left = sub i64 %n, %i
%more = icmp sgt i64 %left, 0
br i1 %more, label %body, label %leave
body:
%left.one = insertelement {WORD} poison, i64 %left, i32 0
%left.all = shufflevector {WORD} %left.one, {WORD} poison, {HALF} zeroinitializer
%inside = icmp sgt {WORD} %left.all, <{", ".join(f"i64 {lane}" for lane in range(WIDTH))}>
{{body}}
br label %next
next:
%later = add i64 %i, {WIDTH}
br label %test
leave:
ret i64 0
}}}}
declare {REAL} @{_LOAD}(ptr, i32, {BIT}, {REAL})
declare void @{_STORE}({REAL}, ptr, i32, {BIT})
{{declarations}}
"""
