"""The error of a path that cannot go on, and how long finer steps are worth trying."""

from mlmc_plugins.errors import SimulationError

NO_STEP_HELPS = 0
"""This is the patience for a fault that does not depend on the steps."""
OVERSHOOT = 2**10
"""This is the patience for a fault that a step may have caused by going too far, such as a negative
rate."""
INSTABILITY = 2**15
"""This is the patience for a NaN or an overflow. An unstable step may need to be far shorter."""


class PathFailure(SimulationError):
    """A path could not go on. With fewer than ``patience`` steps, the steps may be to blame.

    ``path`` is the number of the path within its batch.
    """

    def __init__(self, message: str, patience: int = NO_STEP_HELPS, path: int = 0) -> None:
        super().__init__(message)
        self.patience, self.path = patience, path
