"""How the sampler says that a path cannot go on."""

from mlmc_plugins.errors import SimulationError

# How many steps are worth trying before a fault is put down to the model.
NO_STEP_HELPS = 0
OVERSHOOT = 2**10
INSTABILITY = 2**15


class Breakdown(SimulationError):
    """A fault that steps too coarse for the model may have caused, below ``patience`` steps."""

    def __init__(self, message: str, patience: int = NO_STEP_HELPS) -> None:
        super().__init__(message)
        self.patience = patience


def endless(transition: str, state: str, patience: int) -> Breakdown:
    return Breakdown(
        f"{transition} fires endlessly in finite time, at {state}. A `when` is tested again "
        "straight after it fires: make it false by then (h <= 0 & v < 0 for a bounce), change "
        "the mode, or leave a gap between the thresholds. If the events crowd together, as a "
        "ball's bounces do, add a mode for coming to rest. Noise cannot be reflected by a reset: "
        "let x move freely and use abs(x)",
        patience,
    )
