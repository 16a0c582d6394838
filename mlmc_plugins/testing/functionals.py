"""The conformance check for functionals."""

import functools
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mlmc_plugins.records import Array, Segment
from mlmc_plugins.testing.paths import PATHS, Index, PiecewiseLinearPaths, random_paths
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

    The functional is run on positive, piecewise linear paths with jumps. If it needs ``"exit"``,
    the paths drop from 1 to 0, and if it needs ``"spells"``, they switch between the two. If
    it needs ``"onsets"``, they rise from 0 in jumps of 1.

    ``args`` are its further arguments that are numbers. ``reference(times, values, *args)`` should
    return the right answer for one path through those points, in which a jump repeats a time. The
    values of any further expressions are passed after ``values``.
    """
    subject = Subject("functional", functional)
    further = subject.declared("further_expressions")
    names = tuple(name for name in subject.declared("arguments") if name not in further)
    subject.require(
        isinstance(args, Sized) and len(args) == len(names),
        f"takes the arguments {names}; give them in args, as a list",
    )
    needs = subject.declared("needs")
    paths = random_paths(np.random.default_rng(seed), needs, tuple(args), len(further))
    one_group = [np.arange(PATHS)]
    subject.require_repeatable(lambda instance: _run(instance, paths, one_group))
    values = _run(subject, paths, one_group)
    subject.require(np.isfinite(values).all(), "gives NaN or infinity")
    subject.require(
        close(values, _run(subject, paths, np.split(one_group[0][::-1], [1, 12]))),
        "mixes paths: its result changes when they are updated in other groups",
    )
    subject.require(
        close(values, _run(subject, paths.with_empty_segments(), one_group)),
        "changes its result for a segment in which no time passes and nothing moves",
    )
    if subject.declared("traceable") and needs - {"hit"}:
        _check_trace(subject, paths)
    if subject.implements("is_settled"):
        subject.require(
            close(values, _run(subject, paths, one_group, stops=True)),
            "says that a path is settled, and the rest of that path changes its value",
        )
    if not needs & {"exit", "spells", "onsets", "fixings"}:
        _check_algebra(subject, paths, values)
    if value_is := subject.declared("value_is"):
        subject.require(
            close(values, _standard_value(paths, value_is)),
            f"declares value_is = {value_is!r}, but gives another value",
        )
    if reference:
        for k, value in enumerate(values):
            own = (rows[:, k] for rows in (paths.times, paths.values, *paths.others))
            expected = reference(*own, *args)
            subject.require(
                close(value, np.asarray(expected)),
                f"gives {value:.9g} where the reference gives {expected:.9g}",
            )


def _standard_value(paths: PiecewiseLinearPaths, value_is: str) -> Array:
    """Return the value that the declaration ``value_is`` promises on each path."""
    values = paths.values
    if value_is == "exit":
        return np.asarray(np.where(values > 0, paths.times[-1], paths.times).min(axis=0))
    if value_is == "onsets":
        return np.asarray(values[-1] - values[0])
    if value_is == "spells":
        spell = longest = np.zeros(PATHS)
        for holds, dt in zip(values[:-1] * values[1:], np.diff(paths.times, axis=0), strict=True):
            spell = holds * (spell + dt)
            longest = np.maximum(longest, spell)
        return longest
    if value_is in ("last", "hit"):  # A functional that takes no expression is shown the time.
        return np.asarray(values[-1])
    return np.asarray(values.max(0) if value_is == "high" else values.min(0))


def _check_algebra(subject: Subject, paths: PiecewiseLinearPaths, values: Array) -> None:
    """Check ``linear``, ``integrates`` and ``exact_degree``, given the values on these paths."""
    one_group = [np.arange(PATHS)]
    if subject.declared("linear"):
        other = replace(paths, values=paths.values[::-1])
        both = replace(paths, values=paths.values + other.values)
        subject.require(
            close(values + _run(subject, other, one_group), _run(subject, both, one_group)),
            "declares that it is linear, but its value on a sum is not the sum of its values",
        )
    if subject.declared("integrates"):
        subject.require(
            (values >= 0).all(), "declares that it integrates, but is negative on a positive path"
        )
    if (degree := subject.declared("exact_degree") or 0) >= 1:
        subject.require(
            close(values, _run(subject, paths.halved(), one_group)),
            f"declares exact_degree {degree:g}, but its value changes when a straight segment is "
            "cut in two",
        )


def _check_trace(subject: Subject, paths: PiecewiseLinearPaths) -> None:
    """Compare traces with calls along the whole of the paths, so that ``update`` meets real
    states."""
    functional, first = subject.component, paths.instant(0)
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
    for segment in paths.segments(np.arange(PATHS), subject.declared("needs")):
        rows = np.vstack([state.reshape(-1, PATHS), *_rows(segment)])
        require_faithful_trace(subject, "update", functools.partial(update, segment), rows)
        state = update(segment, rows)


def _arrays(segment: Segment) -> dict[str, Array]:
    values = {field.name: getattr(segment, field.name) for field in fields(segment)}
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def _rows(segment: Segment) -> list[Array]:
    """Return every array of a segment, including those of its further expressions."""
    return [row for each in (segment, *segment.others) for row in _arrays(each).values()]


def _filled(segment: Segment, rows: Iterator[Array]) -> Segment:
    """Return the segment with its arrays replaced by the rows, in the order of ``_rows``."""
    own: dict[str, Any] = {name: next(rows) for name in _arrays(segment)}
    return replace(segment, **own, others=tuple(_filled(each, rows) for each in segment.others))


def _run(
    subject: Subject, paths: PiecewiseLinearPaths, groups: Sequence[Index], stops: bool = False
) -> Array:
    """Return the functional's values, updating each group of paths by a call of its own.

    If ``stops`` is true, a path is no longer updated once the functional says that it is settled.
    """
    first, last, needs = paths.instant(0), paths.instant(-1), subject.declared("needs")
    state = subject.call("start", first, given=first)
    state = subject.array(state, "start", (*np.shape(state)[:-1], PATHS))
    subject.require(not np.shares_memory(state, first.value), "must return a new array from start")
    for segments in zip(*(paths.segments(group, needs) for group in groups), strict=True):
        for group, segment in zip(groups, segments, strict=True):
            part = state.take(group, axis=-1)
            is_left = np.asarray(subject.component.is_settled(part.copy())) > 0 if stops else False
            updated = subject.array(
                subject.call("update", part, segment, given=segment), "update", part.shape
            )
            state[..., group] = np.where(is_left, state[..., group], updated)
    return subject.array(subject.call("finish", state, last, given=last), "finish", (PATHS,))
