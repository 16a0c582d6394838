"""Tells from a component's code whether calling it can do anything but return a value.

A traced component is no longer called as the paths run. Nobody can notice that if it is *pure*: it
records nothing, prints nothing, and reads no clock or file. The test errs on the side of saying no.
"""

import builtins
import dis
import functools
import sys
from collections.abc import Iterable, Iterator
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GenericAlias,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    UnionType,
)

import numpy as np

from hybrid_models.functions.fingerprint import PLAIN

_PURE_PACKAGES = {
    *("numpy", "scipy", "math", "cmath", "numbers", "fractions", "operator", "_operator"),
    *("builtins", "dataclasses", "functools", "itertools", "typing"),
}
"""These packages are trusted. Any other in the standard library is taken to reach outside."""
_IMPURE_BUILTINS = (print, open, input, breakpoint, eval, exec, setattr, delattr, globals, vars)
_IMPURE_INSTRUCTIONS = {"STORE_ATTR", "STORE_GLOBAL", "DELETE_ATTR", "DELETE_GLOBAL", "IMPORT_NAME"}
_MOST_OBJECTS = 2000
"""A component that refers to more objects than this is not examined further."""


def is_pure(component: object, methods: Iterable[str]) -> bool:
    """Return whether these methods, and all that they can reach, are free of side effects.

    From an object or a module, the search follows each attribute that any reached code names.
    """
    names, reached = set(methods), {id(component): component}
    while len(reached) <= _MOST_OBJECTS:
        before = len(names), len(reached)
        for item in [*reached.values()]:
            if (parts := _parts(item, names)) is None:
                return False
            reached.update((id(part), part) for part in parts)
        if (len(names), len(reached)) == before:
            return True
    return False


def _parts(item: object, names: set[str]) -> list[object] | None:
    """Return what the item refers to, or None if it is impure. Code adds its own to ``names``."""
    if isinstance(item, np.ndarray):  # It could keep a record of the calls, as a list could.
        return None if item.flags.writeable else []
    if isinstance(item, (*PLAIN, np.ufunc, GenericAlias, UnionType)):
        return []
    if isinstance(item, tuple | frozenset):
        return [*item]
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, functools.partial):
        return [item.func, *item.args, *item.keywords.values()]
    is_named = isinstance(item, ModuleType | type | FunctionType | BuiltinFunctionType)
    package = _package_of(item if is_named else type(item))
    if package == "builtins" and (not is_named or item in _IMPURE_BUILTINS):
        return None  # A list, a dictionary or a set could keep a record of the calls.
    if item is KeyboardInterrupt or item is SystemExit:
        return None
    if package in _PURE_PACKAGES:
        return []
    if package in sys.stdlib_module_names or isinstance(item, BuiltinFunctionType):
        return None
    if isinstance(item, FunctionType):
        return _parts_of_function(item, names)
    return [*_attributes(item, {*names, "__call__"})]


def _attributes(item: object, names: set[str]) -> Iterator[object]:
    """Yield the attributes of these names, with any that they hide, as ``super`` reaches those."""
    classes = (item if isinstance(item, type) else type(item)).__mro__
    for owner in (item, *(cls for cls in classes if _package_of(cls) not in _PURE_PACKAGES)):
        own = getattr(owner, "__dict__", {})
        for name in names & own.keys():
            if not isinstance(own[name], MemberDescriptorType):
                yield own[name]
            elif not isinstance(item, type):  # The instance has the value, in a slot.
                yield getattr(item, name, None)


def _parts_of_function(function: FunctionType, names: set[str]) -> list[object] | None:
    parts: list[object] = [
        *(function.__defaults__ or ()),
        *(function.__kwdefaults__ or {}).values(),
    ]
    try:
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # A cell is empty.
        return None
    for step in _instructions(function.__code__):
        is_nonlocal = step.opname == "STORE_DEREF" and step.argval in function.__code__.co_freevars
        if step.opname in _IMPURE_INSTRUCTIONS or is_nonlocal:
            return None
        if step.opname == "LOAD_GLOBAL":
            parts.append(function.__globals__.get(step.argval, vars(builtins).get(step.argval)))
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            names.add(step.argval)
    return parts


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of those that are defined inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _package_of(item: object) -> str:
    module = item.__name__ if isinstance(item, ModuleType) else item.__module__
    return str(module).partition(".")[0]
