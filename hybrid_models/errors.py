"""The exception for a faulty model or property."""


class ModelError(ValueError):
    """A model or property cannot be read. The message gives the place, the cause and the fix."""
