"""Checks that a stepper, a coupling and a model go together."""

from typing import get_args

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import NoiseClass


def reason_to_refuse(
    stepper: Selected, coupling: Selected, noise: NoiseClass, is_linear: bool
) -> str | None:
    """Return why the combination would give wrong answers, or None if it would not.

    ``noise`` and ``is_linear`` describe the model.
    """
    widest, narrowest_first = stepper.declared("noise"), get_args(NoiseClass)
    if narrowest_first.index(noise) > narrowest_first.index(widest):
        return (
            f"{stepper} converges only for {widest} noise, and this model's is {noise}; "
            "choose a stepper for general noise, such as euler"
        )
    if stepper.declared("linear_only") and not is_linear:
        return (
            f"{stepper} solves only linear equations, and this model's drift or diffusion is not "
            "linear in the time and the variables; choose another stepper"
        )
    if uses_areas(stepper, noise) and "area" not in coupling.declared("gives"):
        return (
            f"{stepper} needs Lévy areas, as this model's noise does not commute, and "
            f"{coupling} does not give them; choose a coupling that does, such as brownian"
        )
    return None


def uses_areas(stepper: Selected, noise: NoiseClass) -> bool:
    """Return whether Lévy areas must be drawn. They have no effect on noise that commutes."""
    return noise == "general" and "area" in stepper.declared("needs")


def check_combination(
    stepper: Selected, coupling: Selected, noise: NoiseClass, is_linear: bool = False
) -> list[str]:
    """Refuse a combination that would be wrong, and return warnings for one that would be slow."""
    if reason := reason_to_refuse(stepper, coupling, noise, is_linear):
        raise UsageError(reason)
    if noise != "general" or uses_areas(stepper, noise) or coupling.declared("cancels_area"):
        return []
    order, best = stepper.declared("strong_order"), stepper.declared("commutative_order")
    if best is None or best <= order:
        return []
    return [
        f"this model's noise may not commute, and then the stepper {stepper.name} has strong "
        f"order {order:g}, not {best:g}; the coupling antithetic restores its level variances"
    ]
