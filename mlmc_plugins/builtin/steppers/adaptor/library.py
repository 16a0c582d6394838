"""Steppers that call sdeint's own integrators.

No other module imports sdeint, and this one does so only when a step is taken.
"""

from dataclasses import dataclass

from mlmc_plugins.builtin.steppers.adaptor.calls import Integrator, many_columns, one_column
from mlmc_plugins.plugins.hookspecs import Refused
from mlmc_plugins.protocols import Stepper
from mlmc_plugins.records import Array, Step


def _sdeint(name: str) -> Integrator:
    import sdeint

    function: Integrator = getattr(sdeint, name)
    return function


class _Explicit(Stepper):
    """These declarations hold for each of sdeint's integrators that is offered."""

    stable = False
    separable = True
    traceable = True
    cacheable = True


@dataclass(frozen=True)
class ItoEuler(_Explicit):
    """sdeint's Euler–Maruyama."""

    def step(self, step: Step) -> Array:
        return one_column(_sdeint("itoEuler"), step)


@dataclass(frozen=True)
class StratHeun(_Explicit):
    """sdeint's Heun scheme."""

    calculus = "stratonovich"
    commutative_order = 1.0

    def step(self, step: Step) -> Array:
        return one_column(_sdeint("stratHeun"), step)


@dataclass(frozen=True)
class ItoSRI2(_Explicit):
    """sdeint's Rößler SRI2, of strong order 1 on any noise."""

    needs = frozenset({"area"})
    strong_order = 1.0

    def step(self, step: Step) -> Array:
        return many_columns(_sdeint("itoSRI2"), step, "I")


@dataclass(frozen=True)
class StratSRS2(_Explicit):
    """sdeint's Rößler SRS2, of strong order 1 on any noise."""

    calculus = "stratonovich"
    needs = frozenset({"area"})
    strong_order = 1.0

    def step(self, step: Step) -> Array:
        return many_columns(_sdeint("stratSRS2"), step, "J")


_SRI2, _SRS2 = ItoSRI2(), StratSRS2()

BY_FUNCTION_NAME: dict[str, Stepper | Refused] = {
    "itoEuler": ItoEuler(),
    "itoSRI2": _SRI2,
    "stratHeun": StratHeun(),
    "stratSRS2": _SRS2,
    # These two accept no noise, so they cannot be coupled. They only choose another integrator.
    "itoint": _SRI2,
    "stratint": _SRS2,
    "stratKP2iS": Refused(
        "it is a two-step method whose first step is explicit, so restarted at every step it "
        "never becomes implicit, and it has a bias of order √h; use sdeint.stratSRS2, or tamed "
        "for a stiff drift"
    ),
}
