"""One call of a functional, on arrays of paths. It takes the blame for its own faults."""

from typing import Any

import numpy as np

from mlmc_plugins.records import Array, Instant, Segment
from mlmc_plugins.sampling.watching.quantity import Call


class BatchFunctional:
    def __init__(self, call: Call) -> None:
        self.call, self._selected = call, call.functional
        self.needs = call.functional.declared("needs")

    @property
    def is_streamed(self) -> bool:
        """Whether it sees every segment."""
        return bool(self.needs)

    def start(self, value: Array) -> Array:
        state = self._asked(
            "start", len(value), Instant(0.0, value, self.call.horizon, self.call.args)
        )
        return state if state.dtype == object else np.array(state, dtype=np.float64)

    def update(
        self,
        state: Array,
        t: Array,
        dt: Array,
        start: Array,
        end: Array,
        extremes: dict[str, Array],
    ) -> Array:
        """``extremes`` has the ``high`` and the ``low`` that it needs."""
        high, low = extremes.get("high"), extremes.get("low")
        segment = Segment(t, dt, start, end, high, low, self.call.horizon, self.call.args)
        new = self._asked("update", len(t), state, segment)
        if new.shape != state.shape:
            raise self._selected.blame(
                f"changed the shape of its state from {state.shape} to {new.shape}"
            )
        return new

    def update_straight(self, state: Array, t: Array, dt: Array, start: Array, end: Array) -> Array:
        sides = {"high": np.maximum, "low": np.minimum}
        extremes = {
            side: extreme(start, end) for side, extreme in sides.items() if side in self.needs
        }
        return self.update(state, t, dt, start, end, extremes)

    def finish(self, state: Array, last: Array) -> Array:
        instant = Instant(self.call.horizon, last, self.call.horizon, self.call.args)
        value = self._asked("finish", len(last), state, instant)
        if value.ndim != 1:
            raise self._selected.blame(f"finish gave shape {value.shape}, not one value a path")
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
