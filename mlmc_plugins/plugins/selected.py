"""A component that has been selected, with a record of where it came from."""

from dataclasses import dataclass, field
from typing import Any

from mlmc_plugins.errors import ComponentError
from mlmc_plugins.plugins import kinds
from mlmc_plugins.plugins.options import Spec, options_of, plain, qualified_name


@dataclass(frozen=True)
class Origin:
    """Where a component came from.

    A component that was given as an object has no plugin, and only an installed plugin has a
    distribution and a version.
    """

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
    """All that the engine, a worker or a result needs to know about a component."""

    component: Any
    kind: kinds.Kind
    name: str
    origin: Origin
    spec: str
    """The text that selects this component again. For one given as an object, it only describes
    it."""
    warnings: list[str] = field(default_factory=list, compare=False, repr=False)
    """The engine adds warnings here as it builds the component into a program."""

    @classmethod
    def of_object(cls, kind: kinds.Kind, component: object) -> "Selected":
        """Wrap a component that was given as an object, and not through a plugin."""
        spec = Spec(None, qualified_name(component), plain(options_of(component)))
        return cls(component, kind, type(component).__name__, Origin(), str(spec))

    def declared(self, attribute: str) -> Any:
        """Return the component's declaration, or else its protocol's default."""
        return kinds.declared(self.kind, self.component, attribute)

    def implements(self, method: str) -> bool:
        """Return whether the component has its own version of an optional method."""
        return kinds.implements(self.kind, self.component, method)

    def describe(self) -> dict[str, Any]:
        """Return the component's identity as JSON, which is the same in every process."""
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
        """Return an error that names the component, for its exception or a fault given in words."""
        if isinstance(fault, str):
            return ComponentError(f"{self} {fault}")
        error = ComponentError(f"{self} raised {type(fault).__name__}: {fault}")
        error.__cause__ = fault
        return error

    def __str__(self) -> str:
        return f"the {self.kind} {self.name} ({self.origin})"
