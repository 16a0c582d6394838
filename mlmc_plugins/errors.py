"""What goes wrong, by whose fault. Each message gives the place, the cause and the fix."""


class Error(Exception):
    """The base of this package's errors."""


class UsageError(Error, ValueError):
    """An option, a choice of components or a checkpoint cannot be used."""


class SimulationError(Error):
    """The model cannot be simulated: a NaN, endless switching, a negative rate."""


class ComponentError(Error):
    """A component raised an exception or broke its protocol."""
