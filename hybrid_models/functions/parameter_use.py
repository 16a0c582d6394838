"""Tell whether an uncompiled function reads a parameter from its record ``s``."""

import dis
from collections.abc import Mapping
from types import CodeType, FunctionType

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Array
from hybrid_models.functions.fingerprint import MOST_OBJECTS, PLAIN, parts_of
from hybrid_models.functions.probe import probe
from hybrid_models.functions.rebinding import globals_of, is_users
from hybrid_models.functions.routine import Routine


def may_read(routine: Routine, parameter: str, states: Mapping[str, Array]) -> bool:
    """Return whether its code names the parameter, or its results at the states change with it.

    The first test finds a use in a branch that none of the states takes. The second finds a name
    that is put together as the function runs.
    """
    entries = [key for key in routine.names if key.partition("[")[0] == parameter]
    if not entries:
        return False
    if parameter in _attributes_and_texts(routine.function):
        return True
    changed = {key: 1.5 * abs(states[key]) + 1 for key in entries}  # Any other value would do.
    try:
        return not probe(routine, states).matches(probe(routine, {**states, **changed}).results)
    except ModelError:
        return True


def _attributes_and_texts(function: object) -> set[str]:
    """Return each ``name`` of an ``x.name`` or ``"name"`` in a function and all it refers to."""
    found: set[str] = set()
    seen: dict[int, object] = {}  # Holding an object keeps its id from being reused.
    waiting = [function]
    while waiting and len(seen) < MOST_OBJECTS:
        item = waiting.pop()
        if isinstance(item, str):
            found.add(item)
        if isinstance(item, PLAIN) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, CodeType):
            found.update(i.argval for i in dis.get_instructions(item) if i.opname == "LOAD_ATTR")
            waiting += item.co_consts
        elif isinstance(item, FunctionType) and is_users(item):
            # The names of its globals are left out: a global v is not the parameter v.
            *other_parts, _ = parts_of(item)
            waiting += [*other_parts, *globals_of(item).values()]
        else:
            waiting += parts_of(item)
    return found
