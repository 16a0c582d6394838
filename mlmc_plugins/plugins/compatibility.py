"""Whether a stepper, a coupling and a model's noise go together."""

from typing import Literal

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.selected import Selected

_Noise = Literal["additive", "commutative", "general"]
_NARROWEST_FIRST = ["additive", "commutative", "general"]


def check_combination(stepper: Selected, coupling: Selected, noise: _Noise) -> list[str]:
    """Refuse a combination that would be wrong, and warn of one that would be slow."""
    widest = stepper.declared("noise")
    if _NARROWEST_FIRST.index(noise) > _NARROWEST_FIRST.index(widest):
        raise UsageError(
            f"{stepper} converges only for {widest} noise, and this model's is {noise}; "
            "choose a stepper for general noise, such as euler"
        )
    if noise != "general":
        return []  # Lévy areas have no effect.
    if "area" in stepper.declared("needs"):
        if "area" not in coupling.declared("gives"):
            raise UsageError(
                f"{stepper} needs Lévy areas, as this model's noise does not commute, and "
                f"{coupling} does not give them; choose a coupling that does, such as brownian"
            )
        return []
    order, best = stepper.declared("strong_order"), stepper.declared("commutative_order")
    if best is not None and best > order and not coupling.declared("cancels_area"):
        return [
            f"this model's noise may not commute, and then the stepper {stepper.name} has strong "
            f"order {order:g}, not {best:g}; the coupling antithetic restores its level variances"
        ]
    return []
