"""Compiles the text of LLVM modules, and links them into a function that Python can call."""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence

import llvmlite.binding as llvm

from mlmc_plugins.compiler import processor, store
from mlmc_plugins.compiler.ir import ROW_BYTES
from mlmc_plugins.compiler.stack import MEGABYTE, call_interruptibly, call_with_stack

_OPTIMISATION = 1
"""LLVM's level. The code is already vectorised and free of repeats, so more only takes longer."""
_LONG_PROGRAM = 50_000
"""Modules with this many lines in all are not optimised. They then compile in a third of the time,
and take half as long again to run."""
_LEAST_STACK_MEGABYTES = 16
"""LLVM recurses as it compiles, and is written for a main thread's stack of 8 MB."""
_STACK_BYTES_PER_LINE = 2 * ROW_BYTES
"""Without optimisation no place on the stack is reused, so each line's vector may get its own. This
allows twice that, which is over ten times what large models were measured to take."""
_lock = threading.Lock()


@functools.lru_cache(maxsize=256)
def native(*modules: str, arity: int) -> Callable[..., int]:
    """Return the function ``@main``, which takes ``arity`` 64-bit words and returns one.

    Other threads can run while it does. The caller's stack may be as small as 512 kB, so LLVM gets
    a stack of its own. So does the code of a long program, whose frame grows with its length.
    An interrupt does not wait for LLVM, which goes on by itself and stores its result.
    """
    lines = sum(module.count("\n") for module in modules)
    is_long = lines >= _LONG_PROGRAM
    megabytes = _LEAST_STACK_MEGABYTES + lines * _STACK_BYTES_PER_LINE // MEGABYTE
    optimisation = 0 if is_long else _OPTIMISATION
    function = call_interruptibly(megabytes, lambda: _loaded(modules, arity, optimisation))
    return functools.partial(call_with_stack, megabytes, function) if is_long else function


def _loaded(modules: Sequence[str], arity: int, optimisation: int) -> Callable[..., int]:
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(optimisation))
        for module in modules:
            engine.add_object_file(llvm.ObjectFileRef.from_data(_object_code(module, optimisation)))
        engine.finalize_object()
        address = engine.get_function_address("main")
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arity)(address)
    function.engine = engine  # type: ignore[attr-defined]  # It owns the code.
    return function


@functools.lru_cache(maxsize=256)
def _object_code(module: str, optimisation: int) -> bytes:
    key = f"{optimisation} {module}"
    if (code := store.fetch(key)) is None:
        code = _shared_target(optimisation).emit_object(llvm.parse_assembly(module))
        store.keep(key, code)
    return code


def _target(optimisation: int) -> llvm.TargetMachine:
    """Return a new description of this processor. An engine takes over the one that it is given."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=processor.NAME, features=processor.FEATURES, opt=optimisation, jit=True
    )


_shared_target = functools.cache(_target)
"""A target builds its tables of instructions when it first compiles, so all modules use one."""
