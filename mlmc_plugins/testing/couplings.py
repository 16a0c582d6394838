"""The conformance check for couplings."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mlmc_plugins.randomness.increments import antisymmetric
from mlmc_plugins.records import Array, Coupled, Noise, Source
from mlmc_plugins.testing.noise import NoiseSource
from mlmc_plugins.testing.subject import Subject, arrays_in, close
from mlmc_plugins.testing.tracing import require_faithful_trace

_DT = 0.3
"""The fine step is not 1, so noise that is scaled wrongly with the step is caught."""
_PROCESSES = 2
"""Two Wiener processes are the fewest that have a Lévy area."""
_STANDARD_ERRORS = 5.0
"""Many statistics are compared, so each may be this far off before the check fails."""
_FEW_PATHS = 16
"""A check that is not statistical uses this many paths."""


def check_coupling(coupling: object, *, samples: int = 50_000, seed: int = 0) -> None:
    """Check shapes, determinism, pickling, its declarations and the telescoping identity.

    The levels telescope if each fine path, and each coarse one, has the law that it would have
    with no coupling at all. That is tested on moments, tails, and the end of a non-linear path.
    Each path of ``first_level`` is tested in the same way, if the coupling has that method.
    """
    subject = Subject("coupling", coupling)
    for area in (False, True) if "area" in subject.declared("gives") else (False,):
        _check(subject, area, samples, seed)


def _check(subject: Subject, area: bool, samples: int, seed: int) -> None:
    """Run every check, with or without Lévy areas."""
    subject.require_repeatable(
        lambda instance: _couple(instance, NoiseSource(seed, 0), area, _FEW_PATHS)
    )
    coupled = _couple(subject, NoiseSource(seed, 1), area, samples)
    source = NoiseSource(seed, 2)
    *fine, coarse = (_draw(source, dt, samples, area) for dt in (_DT, _DT, 2 * _DT))
    for pair in coupled.fine:
        _require_same_law(subject, "fine", pair, fine)
    for noise in coupled.coarse:
        _require_same_law(subject, "coarse", [noise], [coarse])
    if subject.implements("first_level"):
        subject.require_repeatable(
            lambda instance: _first_level(instance, NoiseSource(seed, 0), area, _FEW_PATHS)
        )
        for noise in _first_level(subject, source, area, samples):
            _require_same_law(subject, "first-level", [noise], fine[:1])
    if subject.declared("traceable"):
        _check_trace(subject, "couple", _noises_in, area, source)
        if subject.implements("first_level"):
            _check_trace(subject, "first_level", list, area, source)
    if subject.declared("cancels_area"):
        swept = sum(a.dW[0] * b.dW[1] - a.dW[1] * b.dW[0] for a, b in coupled.fine)
        subject.require(
            close(np.asarray(swept), np.zeros(samples)),
            "declares cancels_area, but the areas between its fine steps do not sum to 0",
        )


def _draw(source: NoiseSource, dt: float, n: int, area: bool) -> Noise:
    return source.draw(dt, _PROCESSES, n, area)


def _ask(subject: Subject, method: str, source: NoiseSource, area: bool, n: int) -> object:
    """Call a method of the coupling, which must not write to the noise that it draws."""
    drawn: list[tuple[Array, Array]] = []

    def draw() -> Noise:
        noise = _draw(source, _DT, n, area)
        drawn.extend((array, array.copy()) for array in arrays_in(noise))
        return noise

    answer = subject.call(method, Source(draw), given=())
    untouched = all(np.array_equal(*pair, equal_nan=True) for pair in drawn)
    subject.require(untouched, f"writes to the host's arrays in {method}")
    return answer


def _first_level(subject: Subject, source: NoiseSource, area: bool, n: int) -> Sequence[Noise]:
    noises = _ask(subject, "first_level", source, area, n)
    if not (isinstance(noises, Sequence) and noises):
        raise subject.failure("must return from first_level a list with a Noise for each path")
    for noise in noises:
        _require_form(subject, "first_level", noise, _DT, area, n)
    return noises


def _couple(subject: Subject, source: NoiseSource, area: bool, n: int) -> Coupled:
    coupled = _ask(subject, "couple", source, area, n)
    if not isinstance(coupled, Coupled):
        raise subject.failure(f"must return a Coupled, not {type(coupled).__name__}")
    subject.require(
        coupled.fine and coupled.coarse, "must give at least one fine path and one coarse path"
    )
    for pair in coupled.fine:
        paired = isinstance(pair, Sequence) and len(pair) == 2
        subject.require(paired, "must give a pair of steps for each fine path")
        for noise in pair:
            _require_form(subject, "couple", noise, _DT, area, n)
    for noise in coupled.coarse:
        _require_form(subject, "couple", noise, 2 * _DT, area, n)
    return coupled


def _noises_in(coupled: Coupled) -> list[Noise]:
    return [*itertools.chain(*coupled.fine), *coupled.coarse]


def _check_trace(
    subject: Subject,
    method: str,
    noises_in: Callable[..., list[Noise]],
    area: bool,
    source: NoiseSource,
) -> None:
    """Compare the trace of a method with a call of it.

    The first row of the input is dt. Each draw then has rows for its increments, its area and its
    key.
    """
    ask, draws, height = getattr(subject.component, method), itertools.count(), _PROCESSES + 2

    def counted() -> Noise:
        next(draws)
        return _draw(source, _DT, _FEW_PATHS, area)

    def on_rows(rows: Array) -> Iterator[Array]:
        starts = itertools.count(1, height)

        def draw() -> Noise:
            own = rows[next(starts) :][:height]
            areas = antisymmetric(own[-2:-1], _PROCESSES).view(type(own)) if area else None
            return Noise(rows[0, 0], own[:_PROCESSES], areas, own[-1])

        for noise in noises_in(ask(Source(draw))):
            yield from noise.dW
            if noise.area is not None:
                yield noise.area[0, 1]

    ask(Source(counted))
    rows = np.vstack([np.full(_FEW_PATHS, _DT), source.normal(next(draws) * height, _FEW_PATHS)])
    require_faithful_trace(subject, method, on_rows, rows)


def _require_form(
    subject: Subject, method: str, noise: Noise, dt: float, area: bool, n: int
) -> None:
    """Require that the noise has the right length and shapes, and has kept the host's key."""
    subject.require(isinstance(noise, Noise), f"must give Noise, not {type(noise).__name__}")
    subject.require(np.isclose(noise.dt, dt), f"gives a step of {noise.dt} where {dt} is due")
    subject.array(noise.dW, f"{method}, as dW", (_PROCESSES, n))
    if area:
        subject.require(noise.area is not None, "declares that it gives areas, but drops them")
        subject.array(noise.area, f"{method}, as area", (_PROCESSES, _PROCESSES, n))
    subject.require(
        noise._key is not None,
        "drops the private part of the noise, which finds boundaries between grid points; "
        "make each Noise with source.draw(), then() or dataclasses.replace",
    )


def _require_same_law(
    subject: Subject, path: str, given: Sequence[Noise], fresh: Sequence[Noise]
) -> None:
    """Require that one path's noise has the same statistics as fresh noise."""
    expected = _statistics(fresh)
    for label, values in _statistics(given).items():
        error = np.sqrt((values.var() + expected[label].var()) / len(values))
        subject.require(
            abs(values.mean() - expected[label].mean()) <= _STANDARD_ERRORS * error,
            f"breaks the telescoping identity: on a {path} path the mean of {label} is "
            f"{values.mean():.4f}, and with fresh noise {expected[label].mean():.4f} "
            f"(standard error {error:.4f}, in units where dt = 1)",
        )


def _statistics(steps: Sequence[Noise]) -> dict[str, Array]:
    """Return functions of one path's noise, by name, whose means would show a change in its law."""
    basics: dict[str, Array] = {}
    for i, noise in enumerate(steps, start=1):
        basics |= {f"dW{k} of step {i}": w / np.sqrt(noise.dt) for k, w in enumerate(noise.dW, 1)}
        if noise.area is not None:
            basics[f"the area of step {i}"] = 2 * noise.area[0, 1] / noise.dt
    found = dict(basics)
    for (a, x), (b, y) in itertools.combinations_with_replacement(basics.items(), 2):
        found |= {f"({a}) × ({b})": x * y, f"({a})² × ({b})²": (x * y) ** 2}
    found |= {f"[{label} > 1]": (x > 1).astype(float) for label, x in basics.items()}
    end = np.full(steps[0].dW.shape[1], 0.5)
    for noise in steps:
        end = end - np.sin(end) * noise.dt + np.cos(end) * noise.dW[0] + end * noise.dW[1]
    return found | {"a non-linear path's end": np.tanh(end)}
