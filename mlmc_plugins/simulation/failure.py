"""How the sampler says that a path cannot go on."""

from mlmc_plugins.errors import SimulationError

# How many steps are worth trying before a fault is put down to the model.
NO_STEP_HELPS = 0
OVERSHOOT = 2**10
INSTABILITY = 2**15


class PathFailure(SimulationError):
    """A fault that steps too coarse for the model may have caused, below ``patience`` steps."""

    def __init__(self, message: str, patience: int = NO_STEP_HELPS, path: int = 0) -> None:
        super().__init__(message)
        self.patience, self.path = patience, path
