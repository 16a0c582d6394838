"""What a faulty model or property raises."""


class ModelError(ValueError):
    """A model or property cannot be read. The message gives the place, the cause and the fix."""
