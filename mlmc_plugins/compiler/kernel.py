"""Expressions as a function on arrays of paths."""

import ctypes
import functools
from collections.abc import Callable, Mapping, Sequence

import llvmlite.binding as llvm
import numpy as np

from hybrid_models.evaluate import evaluate
from hybrid_models.expr import Array, Expr, name, substitute, walk
from mlmc_plugins.compiler import store
from mlmc_plugins.compiler.lower import lower


class Kernel:
    """Maps blocks of input rows to one block of output rows, with paths along the last axis.

    ``blocks`` lists the symbols in each block's rows. Any other name is a parameter, whose value
    is passed at run time, so changing it compiles nothing.
    """

    def __init__(
        self,
        outputs: Sequence[Expr],
        blocks: Sequence[Sequence[Expr]],
        parameters: Mapping[str, float],
    ) -> None:
        self._blocks = blocks
        self._heights = [len(block) for block in blocks]
        self._height = len(outputs)
        rows = {s: (i, row) for i, block in enumerate(blocks) for row, s in enumerate(block)}
        nodes = walk(outputs)
        self._parameters = {
            n: parameters[n.value] for n in nodes if n.op == "name" and n not in rows
        }
        # Python code runs first, and its results are one more block.
        self._externals = [n for n in nodes if n.op == "external"]
        stand_ins = {n: name(f"@external{row}") for row, n in enumerate(self._externals)}
        if stand_ins:
            outputs = substitute(outputs, stand_ins)
            rows |= {s: (len(blocks), row) for row, s in enumerate(stand_ins.values())}
        arity = len(blocks) + bool(stand_ins)
        code, constants = lower(outputs, rows, arity)
        self._constants = np.array(evaluate(constants, self._parameters), dtype=np.float64)
        self._run = _machine_code(code, arity)

    def __call__(self, *blocks: Array) -> Array:
        n = blocks[0].shape[-1]
        # The loop trusts its pointers, so nothing of another shape or layout may reach it.
        for block, height in zip(blocks, self._heights, strict=True):
            if block.size != height * n or block.dtype != _FLOAT or not block.flags.c_contiguous:
                raise ValueError(f"expected {height} rows of {n} floats, not {block.shape}")
        if self._externals:
            blocks = (*blocks, self._run_externals(blocks, n))
        out = np.empty((self._height, n))
        self._run(n, self._constants, out, *blocks)
        return out

    def _run_externals(self, blocks: Sequence[Array], n: int) -> Array:
        given: dict[Expr, Array | float] = dict(self._parameters)
        for symbols, block in zip(self._blocks, blocks, strict=True):
            given.update(zip(symbols, block.reshape(len(symbols), n), strict=True))
        return np.array([np.broadcast_to(v, n) for v in evaluate(self._externals, given)], float)


_FLOAT = np.dtype(np.float64)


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
    prototype = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.py_object] * (arity + 2))
    function = prototype(engine.get_function_address("kernel"))
    function.engine = engine  # type: ignore[attr-defined]  # It owns the code.
    return function
