"""The exceptions that this package raises, classed by where the fault lies.

Each message gives the place, the cause and the fix. A faulty model raises
``hybrid_models.ModelError``.
"""


class Error(Exception):
    """This is the base class of the package's errors."""


class UsageError(Error, ValueError):
    """An option, a choice of components or a checkpoint cannot be used."""


class SimulationError(Error):
    """The model cannot be simulated, because of a NaN, endless switching or a negative rate,
    say."""


class ComponentError(Error):
    """A component raised an exception or broke its protocol."""
