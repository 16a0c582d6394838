"""Send a job to another process, and perform its tasks there."""

import functools
import io
import pickle
import sys
import sysconfig
import threading
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.tasks import Task, perform
from mlmc_plugins.execution.uninstalled_code import is_uninstalled
from mlmc_plugins.ledger import Outcome
from mlmc_plugins.sampling.choice import sampler_for
from mlmc_plugins.sampling.job import Job
from mlmc_plugins.sampling.sampler import REVISION, Sampler
from mlmc_plugins.version import __version__

_registry_lock = threading.Lock()
"""Cloudpickle has one list of the modules that travel by value, for all threads."""


def pack(job: Job) -> bytes:
    """Pickle a job, with any code that is not installed, such as a script's or a notebook's."""
    buffer = io.BytesIO()
    pickler = _Pickler(buffer)
    with _registry_lock:
        try:
            pickler.dump(job)
        except Exception as error:
            raise UsageError(
                f"the model or a component cannot be sent to workers ({error}); keep files, locks "
                "and connections out of it, or use workers=1"
            ) from error
        finally:
            for module in pickler.by_value:
                cloudpickle.unregister_pickle_by_value(module)
    return pickle.dumps((_versions(), buffer.getvalue()))


def perform_packed(packed: bytes, task: Task, seconds: float, allowance: float) -> Outcome:
    """Perform a task in a worker, which builds the job's sampler only the first time."""
    return perform(_unpack(packed), task, seconds, allowance)


def warm_up(packed: bytes) -> None:
    """Import and compile, while the parent is still working alone."""
    _unpack(packed).prepare()


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Sampler:
    sender, job = pickle.loads(packed)
    # The job may hold bytecode, which would crash another Python. So it is still only bytes.
    for name, here in _versions().items():
        if sender[name] != here:
            raise UsageError(
                f"a worker has {name} {here} and the client has {sender[name]}; "
                "use the same version on both"
            )
    try:
        return sampler_for(pickle.loads(job))
    except Exception as error:
        raise UsageError(
            f"a worker cannot load the model or a component ({type(error).__name__}: {error}); "
            "install the same packages and plugins on every worker"
        ) from None


def _versions() -> dict[str, str]:
    """Return the versions that the client and a worker must have in common."""
    return {
        "Python": sysconfig.get_python_version(),
        "mlmc-plugins": __version__,
        "the sampler's revision": str(REVISION),
    }


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler that sends functions and classes from uninstalled modules by value, not by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.by_value: list[ModuleType] = []

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, type | FunctionType):
            module = sys.modules.get(obj.__module__)
            registered = cloudpickle.list_registry_pickle_by_value()
            if module is not None and module.__name__ not in registered and is_uninstalled(module):
                cloudpickle.register_pickle_by_value(module)
                self.by_value.append(module)
        return super().reducer_override(obj)
