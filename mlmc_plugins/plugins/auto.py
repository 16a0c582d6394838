"""The stepper ``auto``, as the user writes it.

Plain ``auto`` chooses among the built-in steppers, so that installing a plugin never changes an
answer. ``auto(allow=example)`` considers the steppers of the plugin ``example`` too. The choice
itself is made in ``sampling/stepper_choice.py``.
"""

from dataclasses import dataclass

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.defaults import AUTO
from mlmc_plugins.plugins.options import Spec, parse
from mlmc_plugins.plugins.registry import Registry


@dataclass(frozen=True)
class AutoStepper:
    """A request to choose the stepper."""

    allowed: tuple[str, ...] = ()
    """Each entry is the name of a plugin, or ``plugin:name`` for one of its steppers."""

    @classmethod
    def read(cls, spec: object, registry: Registry) -> "AutoStepper | None":
        """Read the option ``stepper``. Return None if it asks for one particular stepper.

        A plugin's stepper that is called ``auto`` keeps its name.
        """
        if spec is None:
            return cls()
        if not isinstance(spec, str):
            return None
        wanted = parse(spec)
        if (wanted.plugin, wanted.name) != (None, AUTO) or registry.offers("stepper", AUTO):
            return None
        allowed = wanted.options.get("allow", ())
        if isinstance(allowed, str):
            allowed = (allowed,)
        are_names = isinstance(allowed, tuple | list) and all(isinstance(a, str) for a in allowed)
        if wanted.options.keys() - {"allow"} or not are_names:
            raise UsageError(
                f"cannot read the stepper {spec!r}: the one option of auto is allow, which names "
                "plugins or their steppers, as in auto(allow=mine) or "
                "auto(allow=('mine', 'example:trapezoid'))"
            )
        return cls(tuple(allowed))

    @property
    def spec(self) -> str:
        """The text that makes this request again."""
        return str(Spec(None, AUTO, {"allow": self.allowed} if self.allowed else {}))
