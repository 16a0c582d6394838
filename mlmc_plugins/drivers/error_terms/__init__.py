"""The terms of the error budget.

Every module in this package has a function ``terms(evidence)``, which yields an ``ErrorTerm`` for
each error of its kind that the evidence shows. A new module is found without being listed anywhere.
"""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Iterable

from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.drivers.evidence import Evidence

__all__ = ["error_terms"]


def error_terms(evidence: Evidence) -> tuple[ErrorTerm, ...]:
    """Return the terms that all the modules of this package find in the evidence."""
    return tuple(term for terms in _sources() for term in terms(evidence))


@functools.cache
def _sources() -> list[Callable[[Evidence], Iterable[ErrorTerm]]]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return [importlib.import_module(f"{__name__}.{name}").terms for name in names]
