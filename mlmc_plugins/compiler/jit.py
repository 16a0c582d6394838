"""Numba for the loops that are the same for every model.

Numba's own cache fails when it is read-only or damaged, so the code goes to the checked store.
"""

import contextlib
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import is_jitted

from mlmc_plugins.compiler import store

F = TypeVar("F", bound=Callable[..., Any])

# Full fast-math would reorder the logarithm's range reduction, and assume that NaN never occurs.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def inline(function: F) -> F:
    """Compile a helper for loops."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
    return cast(F, numba.njit(fastmath={"contract"}, **options)(function))


def loop(function: F) -> F:
    """Compile a function at its first call, or load it from the store."""
    return _cached(function, {"contract"})


def summing_loop(function: F) -> F:
    """Like ``loop``, but sums may be regrouped so that they vectorise."""
    return _cached(function, {"contract", "reassoc"})


def _cached(function: F, liberties: set[str]) -> F:
    dispatcher = numba.njit(fastmath=liberties, **_OPTIONS)(function)
    dispatcher._cache = _StoreCache(function)
    return cast(F, dispatcher)


class _StoreCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        helpers = [f.py_func for f in function.__globals__.values() if is_jitted(f)]
        files = {__file__, *map(inspect.getfile, [function, *helpers])}
        sources = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in sorted(files)]
        self._key = f"{numba.__version__}{function.__qualname__}{sources}"

    def load_overload(self, signature: object, context: Any) -> Any:
        stored = store.fetch(f"{self._key}{signature}")
        if stored is None:
            return None
        with contextlib.suppress(Exception):
            rtsys.initialize(context)  # Numba's cache would load the whole compiler here.
            return CompileResult._rebuild(context, *pickle.loads(stored))
        return None

    def save_overload(self, signature: object, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            store.keep(f"{self._key}{signature}", dumps(compiled._reduce()))
