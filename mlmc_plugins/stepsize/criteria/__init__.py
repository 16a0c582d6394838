"""The step-size criteria. Each module has one subclass of ``Criterion``, and is found unlisted."""

import functools
import importlib
import pkgutil

from mlmc_plugins.stepsize.criterion import Criterion

__all__ = ["criteria"]


@functools.cache
def criteria() -> list[type[Criterion]]:
    """Return the criteria in the order of their names, so that programs come out alike."""
    modules = (
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    )
    names = {module.__name__ for module in modules}
    own = {each for each in Criterion.__subclasses__() if each.__module__ in names}
    return sorted(own, key=lambda each: each.name)
