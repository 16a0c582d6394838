"""Hash what a function does, in a way that is the same in every process."""

import contextlib
import hashlib
from collections.abc import Iterable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from hybrid_models.functions.rebinding import globals_of, is_users

PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic, np.dtype, range, slice)
"""Values of these types have no parts, and are hashed by their ``repr``."""
MOST_OBJECTS = 1_000_000
"""A function may refer to a huge structure, so the walk stops after this many objects."""
_PICKLE_PROTOCOL = 4
"""The protocol is fixed, so that the hash does not change with Python's default."""


def fingerprint(root: object) -> str:
    """Hash code, constants, defaults, closures and globals, but no file name, line or address."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, object]] = {}  # Holding an object keeps its id from being reused.
    queue = [root]
    while queue and len(seen) < MOST_OBJECTS:
        item = queue.pop()
        if isinstance(item, PLAIN):
            digest.update(f"{item!r},".encode())
        elif id(item) in seen and not isinstance(item, tuple):
            digest.update(f"#{seen[id(item)][0]},".encode())
        else:
            if not isinstance(item, tuple):
                seen[id(item)] = (len(seen), item)
            parts = list(parts_of(item))
            digest.update(f"{type(item).__name__}:{len(parts)},".encode())
            queue.extend(parts)
    return digest.hexdigest()


def parts_of(item: Any) -> Iterable[object]:
    """Return the parts that decide how an object behaves. A function's last part is its globals."""
    match item:
        case list() | tuple():
            return item
        case dict():
            return item.copy().items()  # The collector may remove weak entries meanwhile.
        case set() | frozenset():
            return sorted(map(fingerprint, item))
        case np.ndarray() if item.dtype != object:
            return item.shape, item.dtype, hashlib.sha256(item.tobytes()).hexdigest()
        case CodeType():
            return item.co_code, item.co_consts, item.co_names, item.co_varnames
        case FunctionType() if is_users(item):
            held = [_contents(cell) for cell in item.__closure__ or ()]
            return item.__code__, item.__defaults__, item.__kwdefaults__, held, globals_of(item)
        case type():
            members = (member for base in item.__mro__ for member in vars(base).items())
            return item.__qualname__, [(key, v) for key, v in members if _is_behaviour(key, v)]
        case FunctionType() | ModuleType():
            return [item.__name__]
    return _state(item)


def _is_behaviour(key: str, member: object) -> bool:
    if isinstance(member, FunctionType):
        return is_users(member) and (key == "__call__" or not key.startswith("__"))
    return isinstance(member, int | float | np.ndarray) and not key.startswith("_")


def _contents(cell: Any) -> object:
    with contextlib.suppress(ValueError):  # The cell is empty.
        return cell.cell_contents
    return None


def _state(item: Any) -> Iterable[object]:
    """Return what pickle would keep of an object."""
    try:
        reduced = item.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:  # Locks, open files and the like have nothing to offer.
        return [getattr(item, "__name__", None)]
    return [reduced] if isinstance(reduced, str) else [type(item), *reduced[1:3]]
