"""One call of a functional, on arrays of paths. It takes the blame for its own faults."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.records import Array, Instant, Segment


class BatchFunctional:
    """``values`` have a row for each of the call's expressions."""

    def __init__(self, call: Call) -> None:
        self.call, self._selected = call, call.functional
        self.needs = call.functional.declared("needs")

    def start(self, values: Sequence[Array] | Array) -> Array:
        state = self._asked("start", len(values[0]), self._instant(0.0, values))
        return state if state.dtype == object else np.array(state, dtype=np.float64)

    def update(
        self, state: Array, t: Array, dt: Array, courses: Sequence[Mapping[str, Array]]
    ) -> Array:
        """``courses`` has the further fields of a segment, for each expression."""

        def segment(course: Mapping[str, Array], *others: Segment) -> Segment:
            fields: dict[str, Any] = {"high": None, "low": None, **course, "others": others}
            return Segment(t, dt, horizon=self.call.horizon, args=self.call.args, **fields)

        new = self._asked("update", len(t), state, segment(courses[0], *map(segment, courses[1:])))
        if new.shape != state.shape:
            raise self._selected.blame(
                f"changed the shape of its state from {state.shape} to {new.shape}"
            )
        return new

    def update_straight(self, state: Array, t: Array, dt: Array, start: Array, end: Array) -> Array:
        sides = {"high": np.maximum, "low": np.minimum}
        extremes = {side: of(start, end) for side, of in sides.items() if side in self.needs}
        return self.update(state, t, dt, [{"start": start, "end": end, **extremes}])

    def is_settled(self, state: Array) -> Array:
        return self._for_each_path("is_settled", state.shape[-1], state)

    def finish(self, state: Array, values: Sequence[Array] | Array) -> Array:
        last = self._instant(self.call.horizon, values)
        return self._for_each_path("finish", len(values[0]), state, last)

    def bounds(self, state: Array, values: Array) -> Array:
        """The least and the greatest value that it could yet have, in two rows."""
        n = len(values[0])
        if not self._selected.implements("open_bounds"):
            return np.repeat([[-np.inf], [np.inf]], n, axis=1)
        found = self._asked("open_bounds", n, state, self._instant(self.call.horizon, values))
        if found.shape != (2, n):
            raise self._selected.blame(f"open_bounds gave shape {found.shape}, not two rows")
        return found

    def _instant(self, t: float, values: Sequence[Array] | Array) -> Instant:
        return Instant(t, values[0], self.call.horizon, self.call.args, tuple(values[1:]))

    def _for_each_path(self, method: str, n: int, *arguments: Any) -> Array:
        value = self._asked(method, n, *arguments)
        if value.ndim != 1:
            raise self._selected.blame(f"{method} gave shape {value.shape}, not one value a path")
        return value

    def _asked(self, method: str, n: int, *arguments: Any) -> Array:
        try:
            with np.errstate(all="ignore"):
                result = getattr(self._selected.component, method)(*arguments)
        except Exception as error:
            raise self._selected.blame(error) from error
        if not isinstance(result, np.ndarray) or result.shape[-1:] != (n,):
            raise self._selected.blame(
                f"{method} must return an array whose last axis has the {n} paths, "
                f"not {getattr(result, 'shape', type(result).__name__)}"
            )
        return result
