"""Compiles the text of an LLVM module into a function that Python can call."""

import ctypes
import functools
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

from mlmc_plugins.compiler import processor, store
from mlmc_plugins.compiler.ir import ROW_BYTES
from mlmc_plugins.compiler.stack import MEGABYTE, call_interruptibly, call_with_stack

_OPTIMISATION = 1
"""LLVM's level. The code is already vectorised and free of repeats, so more only takes longer."""
_LONG_MODULE = 50_000
"""A module of this many lines is not optimised. It then compiles in a third of the time, and takes
half as long again to run."""
_LEAST_STACK_MEGABYTES = 16
"""LLVM recurses as it compiles, and is written for a main thread's stack of 8 MB."""
_STACK_BYTES_PER_LINE = 2 * ROW_BYTES
"""Without optimisation no place on the stack is reused, so each line's vector may get its own. This
allows twice that, which is over ten times what large models were measured to take."""
_lock = threading.Lock()


@functools.lru_cache(maxsize=256)
def native(module: str, arity: int) -> Callable[..., int]:
    """Return the module's function ``@main``, which takes ``arity`` 64-bit words and returns one.

    Other threads can run while it does. The caller's stack may be as small as 512 kB, so LLVM gets
    a stack of its own. So does the code of a long module, whose frame grows with its length.
    An interrupt does not wait for LLVM, which goes on by itself and stores its result.
    """
    lines = module.count("\n")
    is_long = lines >= _LONG_MODULE
    megabytes = _LEAST_STACK_MEGABYTES + lines * _STACK_BYTES_PER_LINE // MEGABYTE
    function = call_interruptibly(megabytes, lambda: _loaded(module, arity, is_long))
    return functools.partial(call_with_stack, megabytes, function) if is_long else function


def _loaded(module: str, arity: int, is_long: bool) -> Callable[..., int]:
    with _lock:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            cpu=processor.NAME,
            features=processor.FEATURES,
            opt=0 if is_long else _OPTIMISATION,
            jit=True,
        )
        binary = store.fetch(module)
        if binary is None:
            binary = machine.emit_object(llvm.parse_assembly(module))
            store.keep(module, binary)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
        engine.finalize_object()
        address = engine.get_function_address("main")
    function = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * arity)(address)
    function.engine = engine  # type: ignore[attr-defined]  # It owns the code.
    return function
