"""Finds a misspelt declaration, which would otherwise leave the protocol's default in force."""

import difflib
import dis
from collections.abc import Iterator, Set
from numbers import Real
from types import CodeType

from mlmc_plugins.plugins.kinds import CONTRACTS, Contract, Kind

_LEAST_SIMILARITY = 0.8
"""Two names are alike if they have this share of their letters in common.

It is low enough to catch one wrong letter in a name of five, such as ``noise``.
"""
_NEGATIONS = ("non", "non_", "un", "in")
"""These prefixes make another word, so ``nonlinear`` is not a misspelling of ``linear``."""
_GENERATED_METHODS = ("__eq__", "__hash__", "__repr__")
"""A dataclass reads all of its fields in these, which shows nothing about their use."""


def misspelling(kind: Kind, component: object) -> str | None:
    """Return a complaint about the first attribute that looks like a misspelt declaration, or None.

    A component may have any attributes of its own. So an attribute counts as misspelt only if its
    name is like that of a declaration or method that the component leaves out, its value would suit
    that, and no method reads it. The complaint is worded to follow the component's name.
    """
    contract = CONTRACTS[kind]
    classes = [cls for cls in type(component).__mro__ if cls not in contract.protocol.__mro__]
    namespaces = [dict(vars(cls)) for cls in classes] or [{}]
    namespaces[0] |= getattr(component, "__dict__", {})
    known = {name for name in vars(contract.protocol) if not name.startswith("_")}
    # A misspelling in a subclass matters even if a base class has the declaration, because the base
    # class's value then stays in force.
    left_out = set(known)
    for namespace in namespaces:
        left_out -= namespace.keys()
        for name in sorted(namespace.keys() - known):
            if name.startswith("_"):
                continue
            for meant in difflib.get_close_matches(name.lower(), left_out, 1, _LEAST_SIMILARITY):
                if (
                    name.removesuffix(meant) not in _NEGATIONS
                    and _would_suit(contract, meant, getattr(component, name, None))
                    and name not in _attributes_read(classes)
                ):
                    return (
                        f"has an attribute {name}, which nothing reads; did you mean {meant}? "
                        f"Correct the name, or call it _{name} if it is the component's own"
                    )
    return None


def _would_suit(contract: Contract, meant: str, value: object) -> bool:
    """Return whether the value would be valid under the name that may have been meant."""
    if meant not in contract.declarations:
        return callable(value)
    is_valid = contract.declarations[meant].holds
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return is_valid(tuple(value)) or is_valid(set(value))
    return isinstance(value, str | Real | Set | None) and is_valid(value)


def _attributes_read(classes: list[type]) -> Iterator[str]:
    """Yield the ``name`` of each ``x.name`` that the methods and properties of these classes
    read."""
    members = (
        getattr(member, "fget", member)
        for cls in classes
        for name, member in vars(cls).items()
        if name not in _GENERATED_METHODS
    )
    functions = (getattr(member, "__wrapped__", member) for member in members)
    codes = [function.__code__ for function in functions if hasattr(function, "__code__")]
    while codes:
        code = codes.pop()
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        for instruction in dis.get_instructions(code):
            if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
                yield instruction.argval
