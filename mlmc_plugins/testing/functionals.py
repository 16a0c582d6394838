"""The conformance check for functionals."""

import functools
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mlmc_plugins.records import Array, Segment
from mlmc_plugins.testing.courses import PATHS, Course, Index, course_for
from mlmc_plugins.testing.subject import Subject, close
from mlmc_plugins.testing.tracing import require_faithful_trace


def check_functional(
    functional: object,
    *,
    args: Sequence[float] = (),
    reference: Callable[..., float] | None = None,
    seed: int = 0,
) -> None:
    """Check shapes, determinism, pickling, its declarations, and updates in any grouping.

    It is fed positive, piecewise linear paths with jumps; or, if it needs ``"exit"``, paths that
    drop from 1 to 0, and for ``"spells"``, that switch to and fro. ``args`` are its further
    arguments that are numbers. ``reference(times, values, *args)`` is the right answer for the one
    path through those points, where a jump repeats a time. Further expressions follow ``values``.
    """
    subject = Subject("functional", functional)
    further = subject.declared("further_expressions")
    names = tuple(name for name in subject.declared("arguments") if name not in further)
    subject.require(
        isinstance(args, Sized) and len(args) == len(names),
        f"takes the arguments {names}; give them in args, as a list",
    )
    needs = subject.declared("needs")
    course = course_for(np.random.default_rng(seed), needs, tuple(args), len(further))
    everyone = [np.arange(PATHS)]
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
    if subject.declared("traceable") and needs - {"hit"}:
        _check_trace(subject, course)
    if subject.implements("is_settled"):
        subject.require(
            close(values, _run(subject, course, everyone, stops=True)),
            "says that a path is settled, and the rest of that path changes its value",
        )
    if not needs & {"exit", "spells", "fixings"}:
        _check_algebra(subject, course, values)
    if value_is := subject.declared("value_is"):
        subject.require(
            close(values, _standard_value(course, value_is)),
            f"declares value_is = {value_is!r}, but gives another value",
        )
    if reference:
        for k, value in enumerate(values):
            paths = (rows[:, k] for rows in (course.times, course.values, *course.others))
            expected = reference(*paths, *args)
            subject.require(
                close(value, np.asarray(expected)),
                f"gives {value:.9g} where the reference gives {expected:.9g}",
            )


def _standard_value(course: Course, value_is: str) -> Array:
    """Return the value that the declaration ``value_is`` promises on each path."""
    values = course.values
    if value_is == "exit":
        return np.asarray(np.where(values > 0, course.times[-1], course.times).min(axis=0))
    return np.asarray({"last": values[-1], "high": values.max(0), "low": values.min(0)}[value_is])


def _check_algebra(subject: Subject, course: Course, values: Array) -> None:
    """``values`` are its own on the course."""
    everyone = [np.arange(PATHS)]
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


def _check_trace(subject: Subject, course: Course) -> None:
    """Along the whole course, so that ``update`` is tried on states that it comes to."""
    functional, first = subject.component, course.instant(0)
    state = functional.start(first)
    shape, size = state.shape[:-1], state.size // PATHS

    def start(rows: Array) -> Array:
        begun: Array = functional.start(replace(first, value=rows[0], others=tuple(rows[1:])))
        return begun.reshape(-1, rows.shape[1])

    def update(segment: Segment, rows: Array) -> Array:
        own = rows[:size].reshape(*shape, rows.shape[1])
        after: Array = functional.update(own, _filled(segment, iter(rows[size:])))
        return after.reshape(-1, rows.shape[1])

    require_faithful_trace(subject, "start", start, np.vstack([first.value, *first.others]))
    for segment in course.segments(np.arange(PATHS), subject.declared("needs")):
        rows = np.vstack([state.reshape(-1, PATHS), *_rows(segment)])
        require_faithful_trace(subject, "update", functools.partial(update, segment), rows)
        state = update(segment, rows)


def _arrays(segment: Segment) -> dict[str, Array]:
    values = {field.name: getattr(segment, field.name) for field in fields(segment)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _rows(segment: Segment) -> list[Array]:
    return [row for each in (segment, *segment.others) for row in _arrays(each).values()]


def _filled(segment: Segment, rows: Iterator[Array]) -> Segment:
    """The inverse of ``_rows``."""
    own: dict[str, Any] = {name: next(rows) for name in _arrays(segment)}
    return replace(segment, **own, others=tuple(_filled(each, rows) for each in segment.others))


def _run(subject: Subject, course: Course, groups: Sequence[Index], stops: bool = False) -> Array:
    """If it ``stops``, a path that is settled is left as it is."""
    first, last, needs = course.instant(0), course.instant(-1), subject.declared("needs")
    state = subject.call("start", first, given=first)
    state = subject.array(state, "start", (*np.shape(state)[:-1], PATHS))
    subject.require(not np.shares_memory(state, first.value), "must return a new array from start")
    for segments in zip(*(course.segments(group, needs) for group in groups), strict=True):
        for group, segment in zip(groups, segments, strict=True):
            part = state.take(group, axis=-1)
            is_left = np.asarray(subject.component.is_settled(part.copy())) > 0 if stops else False
            updated = subject.array(
                subject.call("update", part, segment, given=segment), "update", part.shape
            )
            state[..., group] = np.where(is_left, state[..., group], updated)
    return subject.array(subject.call("finish", state, last, given=last), "finish", (PATHS,))
