"""A chosen component, with where it came from."""

from dataclasses import dataclass, field
from typing import Any

from mlmc_plugins.errors import ComponentError
from mlmc_plugins.plugins import kinds
from mlmc_plugins.plugins.options import Spec, options_of, plain, qualified_name


@dataclass(frozen=True)
class Origin:
    """A plugin's name, unless the component came without one, and its package, if installed."""

    plugin: str | None = None
    distribution: str | None = None
    version: str | None = None

    def __str__(self) -> str:
        if self.plugin is None:
            return "given as an object"
        if self.distribution is None:
            return f"plugin {self.plugin}, registered at run time"
        return f"plugin {self.plugin}, from {self.distribution} {self.version}"


@dataclass(frozen=True)
class Selected:
    """All that the engine, a worker or a result needs to know of a component."""

    component: Any
    kind: kinds.Kind
    name: str
    origin: Origin
    spec: str
    """Text that selects exactly this again. For a bare object it can only describe it."""
    warnings: list[str] = field(default_factory=list, compare=False, repr=False)
    """What the engine finds to warn of as it builds the component into a program."""

    @classmethod
    def of_object(cls, kind: kinds.Kind, component: object) -> "Selected":
        spec = Spec(None, qualified_name(component), plain(options_of(component)))
        return cls(component, kind, type(component).__name__, Origin(), str(spec))

    def declared(self, attribute: str) -> Any:
        """The component's declaration, or else its protocol's default."""
        return kinds.declared(self.kind, self.component, attribute)

    def implements(self, method: str) -> bool:
        return kinds.implements(self.kind, self.component, method)

    def describe(self) -> dict[str, Any]:
        """Its identity as JSON, the same in every process."""
        description = {
            "name": self.name,
            "plugin": self.origin.plugin,
            "distribution": self.origin.distribution,
            "version": self.origin.version,
            "options": plain(options_of(self.component)),
        }
        if self.origin.distribution is None:
            description["class"] = qualified_name(self.component)
        return description

    def blame(self, fault: BaseException | str) -> ComponentError:
        """The error to raise for its exception, or for a fault such as "returned None"."""
        if isinstance(fault, str):
            return ComponentError(f"{self} {fault}")
        error = ComponentError(f"{self} raised {type(fault).__name__}: {fault}")
        error.__cause__ = fault
        return error

    def __str__(self) -> str:
        return f"the {self.kind} {self.name} ({self.origin})"
