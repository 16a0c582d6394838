"""The conformance check for functionals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array, Instant, Segment
from mlmc_plugins.testing.subject import Subject, arrays_in, close
from mlmc_plugins.testing.tracing import require_faithful_trace

_PATHS, _SEGMENTS, _HORIZON = 37, 24, 1.5
_Index = NDArray[np.intp]


def check_functional(
    functional: object,
    *,
    args: Sequence[float] = (),
    reference: Callable[..., float] | None = None,
    seed: int = 0,
) -> None:
    """Check shapes, determinism, pickling, its declarations, and updates in any grouping.

    It is fed positive, piecewise linear paths with jumps; or, if it needs ``"exit"``, paths that
    drop from 1 to 0. ``args`` are its further arguments. ``reference(times, values, *args)`` is
    the right answer for the one path through those points, where a jump repeats a time.
    """
    subject = Subject("functional", functional)
    names = subject.declared("arguments")
    subject.require(len(args) == len(names), f"takes the arguments {names}; give them in args")
    course = _course(np.random.default_rng(seed), "exit" in subject.declared("needs"), tuple(args))
    everyone = [np.arange(_PATHS)]
    subject.require_repeatable(lambda twin: _run(twin, course, everyone))
    values = _run(subject, course, everyone)
    subject.require(np.isfinite(values).all(), "gives NaN or infinity")
    subject.require(
        close(values, _run(subject, course, np.split(everyone[0][::-1], [1, 12]))),
        "mixes paths: its result changes when they are updated in other groups",
    )
    subject.require(
        close(values, _run(subject, course.stuttering(), everyone)),
        "changes its result for a segment in which no time passes and nothing moves",
    )
    if subject.declared("traceable") and subject.declared("needs"):
        _check_trace(subject, course)
    if "exit" not in subject.declared("needs"):
        _check_algebra(subject, course, values)
    if reference:
        for t, path, value in zip(course.times.T, course.values.T, values, strict=True):
            expected = reference(t, path, *args)
            subject.require(
                close(value, np.asarray(expected)),
                f"gives {value:.9g} where the reference gives {expected:.9g}",
            )


@dataclass(frozen=True)
class _Course:
    """The corners of every path, as (corners, paths)."""

    times: Array
    values: Array
    args: tuple[float, ...]

    def stuttering(self) -> "_Course":
        return _Course(self.times.repeat(2, axis=0), self.values.repeat(2, axis=0), self.args)

    def halved(self) -> "_Course":
        """The same paths, with a corner in the middle of each segment."""
        both = self.stuttering()
        times, values = ((rows[1:] + rows[:-1]) / 2 for rows in (both.times, both.values))
        return _Course(times, values, self.args)

    def instant(self, k: int) -> Instant:
        return Instant(float(self.times[k, 0]), self.values[k].copy(), _HORIZON, self.args)

    def segment(self, k: int, group: _Index, needs: set[str]) -> Segment:
        (t, later), (start, end) = self.times[k : k + 2, group], self.values[k : k + 2, group]
        high = np.maximum(start, end) if "high" in needs else None
        low = np.minimum(start, end) if "low" in needs else None
        return Segment(t, later - t, start, end, high, low, _HORIZON, self.args)


def _course(rng: np.random.Generator, condition: bool, args: tuple[float, ...]) -> _Course:
    lengths = rng.uniform(0.5, 1.5, (_SEGMENTS, _PATHS))
    moves = rng.normal(0, 0.2, (_SEGMENTS + 1, _PATHS))
    if condition:
        # Some paths fail at once, some never, and the rest in a segment of no length.
        failure = rng.permutation(_PATHS)
        values = (np.arange(_SEGMENTS + 1)[:, None] < failure).astype(float)
        lengths[values[1:] != values[:-1]] = 0
    else:
        values = np.exp(moves.cumsum(axis=0))
        lengths[rng.random(lengths.shape) < 0.2] = 0
    elapsed = np.vstack([np.zeros(_PATHS), lengths.cumsum(axis=0)])
    return _Course(elapsed / elapsed[-1] * _HORIZON, values, args)


def _check_algebra(subject: Subject, course: _Course, values: Array) -> None:
    """``values`` are its own on the course."""
    everyone = [np.arange(_PATHS)]
    if subject.declared("linear"):
        other = replace(course, values=course.values[::-1])
        both = replace(course, values=course.values + other.values)
        subject.require(
            close(values + _run(subject, other, everyone), _run(subject, both, everyone)),
            "declares that it is linear, but its value on a sum is not the sum of its values",
        )
    if (degree := subject.declared("exact_degree") or 0) >= 1:
        subject.require(
            close(values, _run(subject, course.halved(), everyone)),
            f"declares exact_degree {degree:g}, but its value changes when a straight segment is "
            "cut in two",
        )


def _check_trace(subject: Subject, course: _Course) -> None:
    """Along the whole course, so that ``update`` is tried on states that it comes to."""
    functional, needs = subject.component, subject.declared("needs")
    state = functional.start(course.instant(0))
    shape = state.shape[:-1]

    def start(rows: Array) -> Array:
        first: Array = functional.start(replace(course.instant(0), value=rows[0]))
        return first.reshape(-1, rows.shape[1])

    def update(rows: Array) -> Array:
        t, dt, start, end, high, low = rows[:6]
        extremes = high if "high" in needs else None, low if "low" in needs else None
        segment = Segment(t, dt, start, end, *extremes, _HORIZON, course.args)
        after: Array = functional.update(rows[6:].reshape(*shape, rows.shape[1]), segment)
        return after.reshape(-1, rows.shape[1])

    require_faithful_trace(subject, "start", start, course.values[:1])
    for k in range(len(course.times) - 1):
        s = course.segment(k, np.arange(_PATHS), {"high", "low"})
        rows = np.vstack(
            [s.t, s.dt, s.start, s.end, *arrays_in([s.high, s.low]), state.reshape(-1, _PATHS)]
        )
        require_faithful_trace(subject, "update", update, rows)
        state = update(rows)


def _run(subject: Subject, course: _Course, groups: Sequence[_Index]) -> Array:
    first, last, needs = course.instant(0), course.instant(-1), subject.declared("needs")
    state = subject.call("start", first, given=first)
    state = subject.array(state, "start", (*np.shape(state)[:-1], _PATHS))
    subject.require(not np.shares_memory(state, first.value), "must return a new array from start")
    for k in range(len(course.times) - 1 if needs else 0):
        for group in groups:
            segment, part = course.segment(k, group, needs), state.take(group, axis=-1)
            updated = subject.call("update", part, segment, given=segment)
            state[..., group] = subject.array(updated, "update", part.shape)
    return subject.array(subject.call("finish", state, last, given=last), "finish", (_PATHS,))
