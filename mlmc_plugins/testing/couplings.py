"""The conformance check for couplings."""

import itertools
from collections.abc import Sequence

import numpy as np

from mlmc_plugins.records import Array, Coupled, Noise, Source
from mlmc_plugins.testing.noise import NoiseSource
from mlmc_plugins.testing.subject import Subject, arrays_in, close

_DT, _PROCESSES = 0.3, 2
_STANDARD_ERRORS = 5.0


def check_coupling(coupling: object, *, samples: int = 50_000, seed: int = 0) -> None:
    """Check shapes, determinism, pickling, its declarations and the telescoping identity.

    The levels telescope if each fine path, and each coarse one, has the law that it would have
    with no coupling at all. That is tested on moments, tails, and the end of a non-linear path.
    """
    subject = Subject("coupling", coupling)
    for area in (False, True) if "area" in subject.declared("gives") else (False,):
        _check(subject, area, samples, seed)


def _check(subject: Subject, area: bool, samples: int, seed: int) -> None:
    subject.require_repeatable(lambda twin: _couple(twin, NoiseSource(seed, 0), area, 16))
    coupled = _couple(subject, NoiseSource(seed, 1), area, samples)
    stream = NoiseSource(seed, 2)
    *fine, coarse = (_draw(stream, dt, samples, area) for dt in (_DT, _DT, 2 * _DT))
    for pair in coupled.fine:
        _require_same_law(subject, "fine", pair, fine)
    for noise in coupled.coarse:
        _require_same_law(subject, "coarse", [noise], [coarse])
    if subject.implements("first_level"):
        noises = subject.call(
            "first_level", Source(lambda: _draw(stream, _DT, samples, area)), given=()
        )
        subject.require(
            isinstance(noises, Sequence) and noises, "must give a list from first_level"
        )
        for noise in noises:
            _require_form(subject, noise, _DT, area, samples)
            _require_same_law(subject, "first-level", [noise], fine[:1])
    if subject.declared("cancels_area"):
        swept = sum(a.dW[0] * b.dW[1] - a.dW[1] * b.dW[0] for a, b in coupled.fine)
        subject.require(
            close(np.asarray(swept), np.zeros(samples)),
            "declares cancels_area, but the areas between its fine steps do not sum to 0",
        )


def _draw(stream: NoiseSource, dt: float, n: int, area: bool) -> Noise:
    return stream.draw(dt, _PROCESSES, n, area)


def _couple(subject: Subject, stream: NoiseSource, area: bool, n: int) -> Coupled:
    drawn: list[tuple[Array, Array]] = []

    def draw() -> Noise:
        noise = _draw(stream, _DT, n, area)
        drawn.extend((array, array.copy()) for array in arrays_in(noise))
        return noise

    coupled = subject.call("couple", Source(draw), given=())
    if not isinstance(coupled, Coupled):
        raise subject.failure(f"must return a Coupled, not {type(coupled).__name__}")
    subject.require(
        all(np.array_equal(*pair, equal_nan=True) for pair in drawn), "writes to the host's arrays"
    )
    subject.require(
        coupled.fine and coupled.coarse, "must give at least one fine path and one coarse path"
    )
    for pair in coupled.fine:
        paired = isinstance(pair, Sequence) and len(pair) == 2
        subject.require(paired, "must give a pair of steps for each fine path")
        for noise in pair:
            _require_form(subject, noise, _DT, area, n)
    for noise in coupled.coarse:
        _require_form(subject, noise, 2 * _DT, area, n)
    return coupled


def _require_form(subject: Subject, noise: Noise, dt: float, area: bool, n: int) -> None:
    subject.require(isinstance(noise, Noise), f"must give Noise, not {type(noise).__name__}")
    subject.require(np.isclose(noise.dt, dt), f"gives a step of {noise.dt} where {dt} is due")
    subject.array(noise.dW, "couple, as dW", (_PROCESSES, n))
    if area:
        subject.require(noise.area is not None, "declares that it gives areas, but drops them")
        subject.array(noise.area, "couple, as area", (_PROCESSES, _PROCESSES, n))
    subject.require(
        noise._key is not None,
        "drops the private part of the noise, which finds boundaries between grid points; "
        "make each Noise with source.draw(), then() or dataclasses.replace",
    )


def _require_same_law(
    subject: Subject, path: str, given: Sequence[Noise], fresh: Sequence[Noise]
) -> None:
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
    """Functions of one path's noise that between them pin down its law."""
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
