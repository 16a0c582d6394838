"""Expressions as a function on arrays of paths."""

import ctypes
import functools
import struct
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name, substitute, walk
from mlmc_plugins.compiler import store
from mlmc_plugins.compiler.lower import Program


class Kernel:
    """Maps blocks of input rows to one block of output rows, with paths along the last axis.

    ``blocks`` lists the symbols in each block's rows. Any other name is a parameter, whose value
    is passed at run time, so changing it compiles nothing. A block of one row may be a broadcast
    value. With ``flag``, ``pick`` also says on which paths that condition holds.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        blocks: Sequence[Sequence[Expr]],
        parameters: Mapping[str, float],
        flag: Expr | None = None,
    ) -> None:
        self._blocks, self._heights = blocks, [len(block) for block in blocks]
        self._height, self._flagged = len(outputs), flag is not None
        code = _compile(tuple(outputs), tuple(map(tuple, blocks)), flag)
        self._run, self._rows, self._externals = code.run, code.rows, code.externals
        self._parameters = {n: parameters[n.value] for n in code.parameters}
        self._constants = np.array(evaluate(code.constants, self._parameters), dtype=np.float64)

    def __call__(self, *blocks: Array) -> Array:
        assert not self._flagged
        return self._launch(_NO_FLAGS, blocks)

    def pick(self, *blocks: Array) -> tuple[NDArray[np.bool_], Array]:
        flags = np.empty(blocks[0].shape[-1], np.bool_)
        return flags, self._launch(flags, blocks)

    def _launch(self, flags: NDArray[np.bool_], blocks: Sequence[Array]) -> Array:
        n, repeats = blocks[0].shape[-1], 0
        # The loop trusts its pointers, so nothing of another shape or layout may reach it.
        for i, height in enumerate(self._heights):
            block = blocks[i]
            if block.size != height * n or (block.dtype is not _FLOAT and block.dtype != _FLOAT):
                raise ValueError(f"expected {height} rows of {n} floats, not {block.shape}")
            if not block.flags.c_contiguous:
                if height != 1 or any(block.strides):
                    raise ValueError("expected contiguous rows")
                repeats |= 1 << i
        if self._externals:
            blocks = (*blocks, self._run_externals(blocks, n))
        out = np.empty((self._rows, n))
        self._run(n, repeats, self._constants, out, flags, *blocks)
        return out if self._rows == self._height else out[: self._height]

    def _run_externals(self, blocks: Sequence[Array], n: int) -> Array:
        given: dict[Expr, Array | float] = dict(self._parameters)
        for symbols, block in zip(self._blocks, blocks, strict=True):
            given.update(zip(symbols, block.reshape(len(symbols), n), strict=True))
        return np.array([np.broadcast_to(v, n) for v in evaluate(self._externals, given)], float)


_FLOAT = np.dtype(np.float64)
_NO_FLAGS = np.empty(0, np.bool_)


def repeated(value: float, *shape: int) -> Array:
    """A read-only array of one value, which takes no memory and no time to read."""
    return np.ndarray(shape, _FLOAT, struct.pack("d", value), 0, (0,) * len(shape))


class _Code(NamedTuple):
    run: Callable[..., None]
    rows: int
    parameters: list[Expr]
    constants: list[Expr]
    externals: list[Expr]
    """Python code that runs first. Its results are one more block."""


@functools.lru_cache(maxsize=128)
def _compile(
    outputs: tuple[Expr, ...], blocks: tuple[tuple[Expr, ...], ...], flag: Expr | None
) -> _Code:
    roots = [*outputs] if flag is None else [*outputs, flag]
    nodes, inputs = walk(roots), {symbol for block in blocks for symbol in block}
    parameters = [n for n in nodes if n.op == "name" and n not in inputs]
    externals = [n for n in nodes if n.op == "external"]
    if externals:
        stand_ins = {n: name(f"@external{row}") for row, n in enumerate(externals)}
        roots, blocks = substitute(roots, stand_ins), (*blocks, tuple(stand_ins.values()))
    rows = {s: (i, row) for i, block in enumerate(blocks) for row, s in enumerate(block)}
    program = Program(rows, [len(block) for block in blocks])
    text, height = program.write(roots[: len(outputs)], None if flag is None else roots[-1])
    return _Code(
        _machine_code(text, len(blocks)), height, parameters, [*program.constants], externals
    )


@functools.lru_cache(maxsize=512)
def _machine_code(code: str, arity: int) -> Callable[..., None]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu, features = store.processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)
    binary = store.fetch(code)
    if binary is None:
        binary = machine.emit_object(llvm.parse_assembly(code))
        store.keep(code, binary)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 2, *[ctypes.py_object] * (arity + 3))
    function = prototype(engine.get_function_address("kernel"))
    function.engine = engine  # type: ignore[attr-defined]  # It owns the code.
    return function
