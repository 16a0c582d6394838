"""A component under test, and the rules that hold for every kind."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.kinds import Kind
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.records import Array


class Subject:
    """The component under test. Its methods raise ``AssertionError`` with the component's name."""

    def __init__(self, kind: Kind, component: object) -> None:
        try:
            self.selected = Registry().select(kind, component)
        except UsageError as error:
            raise AssertionError(str(error)) from None
        self.component = self.selected.component
        self.declared, self.implements = self.selected.declared, self.selected.implements

    def failure(self, fault: str) -> AssertionError:
        return AssertionError(f"the {self.selected.kind} {self.selected.name} {fault}")

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise self.failure(fault)

    def call(self, method: str, *arguments: object, given: object) -> Any:
        """Call a method, which must not fail, nor write to the arrays in ``given``."""
        before = [(array, array.copy()) for array in arrays_in(given)]
        try:
            result = getattr(self.component, method)(*arguments)
        except Exception as error:
            raise self.failure(f"raised {type(error).__name__} in {method}: {error}") from error
        untouched = all(np.array_equal(array, copy) for array, copy in before)
        self.require(untouched, f"writes to the host's arrays in {method}")
        return result

    def array(self, result: object, method: str, shape: tuple[int, ...]) -> Array:
        """Return the result of a method, which must be floats of this shape."""
        if not isinstance(result, np.ndarray) or result.dtype != np.float64:
            got = getattr(result, "dtype", type(result).__name__)
            raise self.failure(f"must return a float64 array from {method}, not {got}")
        self.require(
            result.shape == shape, f"returns shape {result.shape} from {method}, not {shape}"
        )
        return result

    def require_repeatable(self, run: Callable[["Subject"], object]) -> None:
        """Require that ``run`` gives the same arrays twice, and again with a pickled copy."""
        first = [array.copy() for array in arrays_in(run(self))]
        self.require(
            _identical(first, run(self)),
            "is not deterministic: it must keep no state and draw no random numbers of its own",
        )
        try:
            instance = cloudpickle.loads(cloudpickle.dumps(self.component))
        except Exception as error:
            raise self.failure(f"cannot be pickled, so cannot reach a worker: {error}") from error
        same = _identical(first, run(Subject(self.selected.kind, instance)))
        self.require(same, "gives other results after pickling")


def arrays_in(value: object) -> Iterator[Array]:
    """Yield every array in a record or a sequence, however deeply it is nested."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from arrays_in(item)
    elif dataclasses.is_dataclass(value):
        yield from arrays_in([getattr(value, field.name) for field in dataclasses.fields(value)])


def close(a: Array, b: Array) -> bool:
    """Return whether two arrays are equal but for rounding."""
    return np.allclose(a, b, rtol=1e-9, atol=1e-12)


def _identical(expected: list[Array], value: object) -> bool:
    found = list(arrays_in(value))
    return len(found) == len(expected) and all(
        np.array_equal(a, b, equal_nan=True) for a, b in zip(expected, found, strict=True)
    )
