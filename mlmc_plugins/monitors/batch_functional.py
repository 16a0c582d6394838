"""Calls a functional's methods on arrays of paths, and checks what they return."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.records import Array, Instant, Segment


class BatchFunctional:
    """One call of a functional. Any fault of the functional is reported under its name.

    Each argument ``values`` has a row for each of the call's expressions, and a column for each
    path.
    """

    def __init__(self, call: Call) -> None:
        self.call, self._selected = call, call.functional
        self.needs = call.functional.declared("needs")

    def start(self, values: Sequence[Array] | Array) -> Array:
        state = self._call_method("start", len(values[0]), self._instant(self.call.start, values))
        return state if state.dtype == object else np.array(state, dtype=np.float64)

    def update(
        self, state: Array, t: Array, dt: Array, fields: Sequence[Mapping[str, Array]]
    ) -> Array:
        """Return the state after a segment. ``fields`` has the rest of the segment, by
        expression."""

        def segment(own: Mapping[str, Array], *others: Segment) -> Segment:
            given: dict[str, Any] = {"high": None, "low": None, **own, "others": others}
            return Segment(t, dt, args=self.call.args, **{"horizon": self.call.horizon} | given)

        new = self._call_method(
            "update", len(t), state, segment(fields[0], *map(segment, fields[1:]))
        )
        if new.shape != state.shape:
            raise self._selected.blame(
                f"changed the shape of its state from {state.shape} to {new.shape}"
            )
        return new

    def update_straight(self, state: Array, t: Array, dt: Array, start: Array, end: Array) -> Array:
        """Return the state after a segment on which the one expression moves in a straight line."""
        sides = {"high": np.maximum, "low": np.minimum}
        extremes = {side: of(start, end) for side, of in sides.items() if side in self.needs}
        return self.update(state, t, dt, [{"start": start, "end": end, **extremes}])

    def is_settled(self, state: Array) -> Array:
        return self._one_value_a_path("is_settled", state.shape[-1], state)

    def finish(self, state: Array, values: Sequence[Array] | Array) -> Array:
        last = self._instant(self.call.horizon, values)
        return self._one_value_a_path("finish", len(values[0]), state, last)

    def bounds(self, state: Array, values: Array) -> Array:
        """Return two rows, with the least and the greatest value that each path could yet have."""
        n = len(values[0])
        if not self._selected.implements("open_bounds"):
            return np.repeat([[-np.inf], [np.inf]], n, axis=1)
        found = self._call_method("open_bounds", n, state, self._instant(self.call.horizon, values))
        if found.shape != (2, n):
            raise self._selected.blame(f"open_bounds gave shape {found.shape}, not two rows")
        return found

    def in_words(self) -> str:
        """Return what a result should say about the call's arguments, which may be nothing."""
        if not self._selected.implements("in_words"):
            return ""
        try:
            return str(self._selected.component.in_words(self.call.horizon, self.call.args))
        except Exception as error:
            raise self._selected.blame(error) from error

    def _instant(self, t: float, values: Sequence[Array] | Array) -> Instant:
        return Instant(t, values[0], self.call.horizon, self.call.args, tuple(values[1:]))

    def _one_value_a_path(self, method: str, n: int, *arguments: Any) -> Array:
        value = self._call_method(method, n, *arguments)
        if value.ndim != 1:
            raise self._selected.blame(f"{method} gave shape {value.shape}, not one value a path")
        return value

    def _call_method(self, method: str, n: int, *arguments: Any) -> Array:
        """Call a method, which must return an array with the n paths along its last axis."""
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
