"""Call a user's function on numbers, to check its trace or because it cannot be traced."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Array
from hybrid_models.functions.conventions import Convention, Function, Values
from hybrid_models.functions.record import Names, Surroundings
from hybrid_models.messages import NO_COMPLEX, clip, listing


@dataclass(frozen=True, eq=False)
class Routine:
    """A function, and how to call it.

    Its arguments are an array with a row for each of ``names``, and a last row for the index of the
    mode.
    """

    function: Function
    convention: Convention
    names: Sequence[str]
    modes: Sequence[str]
    batched: bool
    surroundings: Surroundings

    @property
    def label(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return "the function" if name == "<lambda>" else f"the function {name}"

    def __call__(self, arguments: Array) -> Array:
        """Map an array of shape (arguments, paths) to one of shape (results, paths)."""
        *rows, indices = arguments.copy()  # The function may write to what it is given.
        modes = np.array(self.modes)[indices.astype(np.intp)]
        with np.errstate(all="ignore"):
            if self.batched:
                results = self._results(self._values(rows, modes), len(modes))
                return np.array(results).reshape(-1, len(modes))
            paths = zip(zip(*rows, strict=True), modes.tolist(), strict=True)
            results = [self._results(self._values(*path), 1) for path in paths]
            return np.array(results).reshape(len(modes), -1).T

    def uses(self, name: str, arguments: Array) -> bool:
        """Return whether the function fails at any of these arguments if one name has no value."""
        *rows, indices = arguments.copy()
        modes = np.array(self.modes)[indices.astype(np.intp)]
        each_path = zip(zip(*rows, strict=True), modes.tolist(), strict=True)
        try:
            for numbers, mode in [(rows, modes)] if self.batched else each_path:
                named = zip(self.names, numbers, strict=True)
                given = [object() if key == name else number for key, number in named]
                with np.errstate(all="ignore"):
                    results = self.convention(self.function, self._values(given, mode))
                for result in results:
                    _row(result, len(modes) if self.batched else 1)
        except Exception:  # Anything at all may go wrong with a stand-in for a number.
            return True
        return False

    def _values(self, numbers: Sequence[Any], mode: Any) -> Values:
        return Names(dict(zip(self.names, numbers, strict=True), mode=mode), self.surroundings)

    def _results(self, values: Values, paths: int) -> list[Any]:
        try:
            results = self.convention(self.function, values)
            return [_row(result, paths) for result in results]
        except ModelError as error:
            raise ModelError(f"in {self.label}, {error}") from None
        except Exception as error:
            state = (f"{key} = {values[key]:g}" for key in self.names if not self.batched)
            where = f" at {shown}" if (shown := listing(state, most=6)) else ""
            raise ModelError(f"{self.label} raised {describe(error)}{where}.") from error


@dataclass(frozen=True, eq=False)
class Call:
    """The ``External`` that runs a routine for the paths that are in its modes, and gives 0 for
    others."""

    routine: Routine
    outputs: int
    fingerprint: str
    place: str

    def __call__(self, arguments: Array) -> Array:
        results = np.zeros((self.outputs, arguments.shape[1]))
        finite = np.isfinite(arguments).all(axis=0)
        results[:, ~finite] = np.nan
        wanted = finite & (arguments[-1] >= 0)
        if wanted.any():
            results[:, wanted] = self._run(arguments[:, wanted])
        return results

    def _run(self, arguments: Array) -> Array:
        try:
            results = self.routine(arguments)
        except ModelError as error:
            raise ModelError(f"{self.place}: {error}") from error.__cause__
        if len(results) != self.outputs:
            raise ModelError(f"{self.place}: the size of {self.routine.label}'s result changed.")
        return results


def describe(error: BaseException) -> str:
    """Return an exception's type and message on one short line."""
    return clip(f"{type(error).__name__}: {error}", 200).rstrip(".")


def _row(result: Any, paths: int) -> Any:
    """Check one result, and return it as a real number for each path."""
    if paths == 1 and isinstance(result, float):
        return result
    array = np.asarray(result)
    if array.dtype.kind == "c":
        raise ModelError(f"the result must be made of real numbers. {NO_COMPLEX}")
    if array.dtype.kind not in "biuf":
        raise ModelError(f"the result must be made of real numbers, not {clip(repr(result))}.")
    if paths == 1 and array.size == 1:
        return float(array.item())
    if array.shape not in ((), (paths,)):
        raise ModelError(f"expected one number for each path, not an array of shape {array.shape}.")
    return np.broadcast_to(array, paths).astype(np.float64)
