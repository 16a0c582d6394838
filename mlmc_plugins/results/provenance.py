"""This module words the lines that end every summary: what a run cost, and how to repeat it."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

from mlmc_plugins.display.numbers import assignments, brief
from mlmc_plugins.display.summary import Fact, applicable
from mlmc_plugins.plugins import defaults

_UNREMARKABLE = {
    "stepper": defaults.STEPPER,
    "coupling": defaults.COUPLING,
    "method": "adaptive",
    "crossing": "bridge",
}
"""The line ``using`` leaves out these choices, which a reader would assume."""


class Run(Protocol):
    """The fields in which both a ``Result`` and a ``Diagnosis`` record how they were made."""

    @property
    def cost(self) -> int: ...
    @property
    def seconds(self) -> float: ...
    @property
    def seed(self) -> int: ...
    @property
    def delta(self) -> float | None: ...
    @property
    def settings(self) -> Mapping[str, Any]: ...
    @property
    def components(self) -> Mapping[str, Any]: ...


def title_of(name: str | None, text: str) -> str:
    """Return a property's text, after its name if it has one."""
    return f"{name}: {text}" if name else text


def provenance(run: Run) -> list[Fact]:
    """Return the lines ``cost``, ``using``, ``with`` and ``seed``, as far as they apply.

    Before them comes whatever the functionals have said about their arguments.
    """
    functionals = run.components.get("functionals", ())
    return applicable(
        [
            *((used["name"], words) for used in functionals for words in used.get("meanings", ())),
            ("cost", f"{brief(run.cost)} path-steps in {run.seconds:.1f} s"),
            ("using", ", ".join(_choices(run))),
            ("with", assignments(run.settings.get("parameters", {}))),
            ("seed", str(run.seed)),
        ]
    )


def _choices(run: Run) -> Iterator[str]:
    """Name each choice worth noting. A plugin's component always is, whatever it is called."""
    for key in ("method", "crossing"):
        if run.settings.get(key, _UNREMARKABLE[key]) != _UNREMARKABLE[key]:
            yield f"{key} {run.settings[key]}"
    if not run.components:
        return
    for kind in ("stepper", "coupling"):
        used = run.components[kind]
        if (used["plugin"], used["name"]) != ("builtin", _UNREMARKABLE[kind]):
            yield f"{kind} {_component(used)}"
    if run.delta is not None and run.components["smoother"]["name"] != defaults.NO_SMOOTHER:
        yield f"smoother {_component(run.components['smoother'])} with δ = {brief(run.delta)}"
    for used in run.components["functionals"]:
        if used["plugin"] != "builtin":
            yield f"functional {_component(used)}"


def _component(used: Mapping[str, Any]) -> str:
    """Write a component as the user would select it, and say which package it came from."""
    given = {
        key: value
        for key, value in used["options"].items()
        if value is not False or used["plugin"] != "builtin"
    }
    options = ", ".join(f"{key}={value!r}" for key, value in given.items())
    name = f"{used['name']}({options})" if options else str(used["name"])
    if used["plugin"] in ("builtin", None):
        return name
    package = f" from {used['distribution']} {used['version']}" if used["distribution"] else ""
    return f"{used['plugin']}:{name}{package}"
