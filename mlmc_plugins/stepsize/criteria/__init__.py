"""The step-size criteria. Each module has one subclass of ``Criterion``, and is found unlisted."""

import functools
import importlib
import inspect
import pkgutil

from mlmc_plugins.stepsize.criterion import Criterion

__all__ = ["criteria"]


@functools.cache
def criteria() -> list[type[Criterion]]:
    """Return the criteria in the order of their names, so that programs come out alike."""
    own = []
    for info in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{info.name}")
        for _, each in inspect.getmembers(module, inspect.isclass):
            if issubclass(each, Criterion) and each.__module__ == module.__name__:
                own.append(each)
    return sorted(own, key=lambda each: each.name)
