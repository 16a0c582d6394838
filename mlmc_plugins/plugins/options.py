"""Reads and sets the options of a component, written as ``plugin:name(option=value, …)``."""

import ast
import dataclasses
import re
from collections.abc import Mapping, Set
from typing import Any, NamedTuple

import numpy as np

from mlmc_plugins.errors import UsageError

NAME = r"\w[\w.-]*"
"""The pattern of the name of a plugin or a component."""
_SPEC = re.compile(rf"\s*(?:({NAME}):)?({NAME})\s*(\(.*\))?\s*", re.DOTALL)
_NAMED_VALUES = {"true": True, "false": False, "inf": float("inf")}
_SIMPLE_TYPES: dict[type, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}


class Spec(NamedTuple):
    """A spec names a component, and perhaps its plugin and some options."""

    plugin: str | None
    name: str
    options: Mapping[str, Any]

    def __str__(self) -> str:
        prefix = f"{self.plugin}:" if self.plugin else ""
        settings = ", ".join(f"{key}={value!r}" for key, value in self.options.items())
        return prefix + self.name + (f"({settings})" if settings else "")


def parse(text: str) -> Spec:
    """Read the text of a spec. Values are literals or bare words, and no code is run."""
    match = _SPEC.fullmatch(text)
    try:
        if match:
            return Spec(match[1], match[2], _keywords(match[3] or "()"))
    except (SyntaxError, ValueError, TypeError):
        pass
    raise UsageError(
        f"cannot read {text!r} as a component: write name, plugin:name or name(option=value, …), "
        "with plain values such as 0.5, true or 'text'"
    )


def _keywords(brackets: str) -> dict[str, Any]:
    """Read ``(a=1, b=2)`` as a dictionary."""
    match ast.parse(f"f{brackets}", mode="eval").body:
        case ast.Call(func=ast.Name(), args=[], keywords=keywords):
            values = {keyword.arg: _literal(keyword.value) for keyword in keywords if keyword.arg}
            if len(values) == len(keywords):
                return values
    raise ValueError("not distinct keywords")


def _literal(node: ast.expr) -> Any:
    return (
        _NAMED_VALUES.get(node.id, node.id)
        if isinstance(node, ast.Name)
        else ast.literal_eval(node)
    )


def options_of(component: object) -> dict[str, Any]:
    """Return the public fields that a dataclass is constructed from, with their values."""
    fields = dataclasses.fields(component) if dataclasses.is_dataclass(component) else ()
    public = [f.name for f in fields if f.init and not f.name.startswith("_")]
    return {name: getattr(component, name) for name in public}


def configure(component: Any, changes: Mapping[str, Any], title: str) -> Any:
    """Return a copy of the component with other options. ``title`` names it in errors."""
    if not changes:
        return component
    current = options_of(component)
    for key in changes:
        if key not in current:
            known = f"its options are {', '.join(current)}" if current else "it takes none"
            raise UsageError(f"{title} has no option {key!r}; {known}")
    annotations = {field.name: field.type for field in dataclasses.fields(component)}
    typed = {
        k: _checked_value(annotations[k], v, f"option {k} of {title}") for k, v in changes.items()
    }
    try:
        return dataclasses.replace(component, **typed)
    except Exception as error:
        raise UsageError(f"{title} refuses these options: {error}") from error


def _checked_value(annotation: object, value: Any, title: str) -> Any:
    """Return the value, after checking it against its field's type if that is a simple one."""
    for simple, wanted in _SIMPLE_TYPES.items():
        if annotation in (simple, simple.__name__):
            if simple is float and type(value) is int:
                value = float(value)
            if type(value) is not simple:
                raise UsageError(f"{title} must be {wanted}, not {value!r}")
    return value


def qualified_name(thing: Any) -> str:
    """Return the module and name of a class or a function, or else of the object's class."""
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{getattr(named, '__module__', None) or 'builtins'}.{named.__qualname__}"


def plain(value: Any) -> Any:
    """Return a value as strict JSON that is the same in every process."""
    match value:
        case np.ndarray() | np.generic():
            return plain(value.tolist())
        case float():
            return value if np.isfinite(value) else repr(value)
        case None | int() | str():
            return value
        case Mapping():
            return {str(key): plain(item) for key, item in value.items()}
        case Set():
            return sorted(map(plain, value), key=repr)
        case list() | tuple():
            return [plain(item) for item in value]
    return str(Spec(None, qualified_name(value), plain(options_of(value))))
