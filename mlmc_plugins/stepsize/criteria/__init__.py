"""The step-size criteria. Each module has one subclass of ``Criterion``, and is found unlisted."""

import functools
import importlib
import pkgutil

from mlmc_plugins.stepsize.criterion import Criterion

__all__ = ["criteria"]


@functools.cache
def criteria() -> list[type[Criterion]]:
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    own = (each for each in Criterion.__subclasses__() if each.__module__.startswith(__name__))
    return sorted(own, key=lambda each: each.name)
