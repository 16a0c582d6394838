"""This module declares the keyword arguments of the public functions, and checks their values.

The typed dictionaries say which function takes which. docs/python.md describes every option.
"""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict, cast, get_args

from mlmc_plugins.errors import UsageError
from mlmc_plugins.protocols import Coupling, Smoother, Stepper
from mlmc_plugins.sampling.job import Quasi
from mlmc_plugins.simulation.crossing import RULES

METHODS = ("adaptive", "paper", "fixed")
_WIDEST_ACCURACY = 1e70
"""eps must lie within this factor of 1, because a kurtosis needs the fourth power of an error, and
that must fit in double precision."""


class PathOptions(TypedDict, total=False):
    """These options say how paths are simulated."""

    parameters: Mapping[str, float | str] | None
    seed: int | None
    stepper: str | Stepper | None
    crossing: str | None
    steps: int | None
    max_cost: float | None
    max_seconds: float | None
    plugins: Iterable[object] | Mapping[str, object] | None
    third_party: bool


class SamplingOptions(PathOptions, total=False):
    """These add how paths are paired into samples, and where that is done."""

    coupling: str | Coupling | None
    smoother: str | Smoother | None
    delta: float | None
    samples: int | Sequence[int] | None
    workers: int | None
    executor: Any
    scheduler: str | None
    progress: bool


class Options(SamplingOptions, total=False):
    """These add how an estimate is made from the samples."""

    eps: float | None
    rel_eps: float | None
    confidence: float
    method: Literal["adaptive", "paper", "fixed"]
    split: Sequence[float] | None
    quasi: Quasi
    checkpoint: str | os.PathLike[str] | None


class RareOptions(TypedDict, total=False):
    """These options say whether and how paths are split for a rare event."""

    rare: Literal["auto", "off"]
    score: str | None


class StudyOptions(RareOptions, total=False):
    """These are the options of ``check`` that ``sweep``, ``sensitivity`` and ``solve`` also
    take."""

    parameters: Mapping[str, float | str] | None
    seed: int | None
    stepper: str | Stepper | None
    coupling: str | Coupling | None
    crossing: str | None
    eps: float | None
    rel_eps: float | None
    confidence: float
    quasi: Quasi
    max_cost: float | None
    max_seconds: float | None
    workers: int | None
    executor: Any
    scheduler: str | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool
    plugins: Iterable[object] | Mapping[str, object] | None
    third_party: bool


class SimulateOptions(PathOptions, RareOptions, total=False):
    """These are all the options of ``simulate``."""


class CheckOptions(Options, RareOptions, total=False):
    """These are all the options of ``check``."""


@dataclass(frozen=True)
class Settings:
    """The options that are plain values, after checking. None stands for the default."""

    method: str
    crossing: str
    eps: float | None
    rel_eps: float | None
    confidence: float
    steps: int | None
    samples: tuple[int, ...] | None
    delta: float | None
    split: tuple[float, ...] | None
    max_cost: float | None
    max_seconds: float | None
    seed: int | None
    workers: int | None
    rare: str
    score: str | None
    quasi: Quasi

    @classmethod
    def of(cls, options: Mapping[str, Any], allowed: Collection[str]) -> Settings:
        """Check the options of a function that accepts only the ``allowed`` names."""
        _check_names(options, allowed)
        given = {key: value for key, value in options.items() if value is not None}
        _check_combinations(given)
        if "executor" in given and not hasattr(given["executor"], "submit"):
            raise UsageError("executor must be a concurrent.futures executor or a Dask client")
        method = _choice("method", given.get("method", "adaptive"), METHODS)
        crossing = given.get("crossing", "project" if method == "paper" else "bridge")
        confidence = positive("confidence", given.get("confidence", 0.95))
        if confidence >= 1:
            raise UsageError(f"confidence must be below 1, such as 0.95, not {confidence:g}")
        for key in given.keys() & {"eps", "rel_eps"}:
            _check_accuracy(key, given[key])
        reals = ("eps", "rel_eps", "delta", "max_cost", "max_seconds")
        samples, split = _listed(given.get("samples")), _listed(given.get("split"))
        if split is not None and len(split) != 3:
            raise UsageError(f"split must be three numbers a1, a2, a3, such as 4,2,2, not {split}")
        rare = _choice("rare", given.get("rare", "auto"), ("auto", "off"))
        score = given.get("score")
        if score is not None and not isinstance(score, str):
            raise UsageError(f"score must be the text of an expression, not {score!r}")
        if score is not None and rare == "off":
            raise UsageError("score has no effect with rare off; leave out one of them")
        quasi = _choice("quasi", given.get("quasi", "auto"), get_args(Quasi))
        if quasi == "on" and method != "adaptive":
            raise UsageError(
                f"the method {method} takes plain random numbers; leave out quasi, or use the "
                "method adaptive"
            )
        return cls(
            quasi=cast(Quasi, quasi if method == "adaptive" and "quasi" in allowed else "off"),
            rare=rare,
            score=score,
            method=method,
            crossing=_choice("crossing", crossing, tuple(RULES)),
            confidence=confidence,
            samples=samples and tuple(whole("samples", n) for n in samples),
            split=split and tuple(positive("split", a) for a in split),
            seed=whole("seed", given["seed"], least=0) if "seed" in given else None,
            steps=whole("steps", given["steps"]) if "steps" in given else None,
            workers=whole("workers", given["workers"]) if "workers" in given else None,
            **{key: positive(key, given[key]) if key in given else None for key in reals},
        )

    def check_method(self) -> None:
        """Refuse an option that the method would ignore, and ask for any that it needs."""
        methods_that_use = {
            "steps": ("fixed", "paper"),
            "samples": ("fixed",),
            "delta": ("fixed",),
            "split": ("paper",),
            "eps": ("adaptive", "paper"),
            "rel_eps": ("adaptive",),
            "score": ("adaptive",),
        }
        for key, methods in methods_that_use.items():
            if getattr(self, key) is not None and self.method not in methods:
                raise UsageError(
                    f"{key} has no effect with the method {self.method}; "
                    f"leave it out, or use the method {' or '.join(methods)}"
                )
        if self.method == "fixed" and not (self.steps and self.samples):
            raise UsageError(
                "the method fixed needs steps and samples, as in --steps 16 --samples 100000,10000"
            )


def _check_names(options: Mapping[str, Any], allowed: Collection[str]) -> None:
    for key in options.keys() - allowed:
        close = difflib.get_close_matches(key, allowed, n=1)
        hint = f"did you mean {close[0]}?" if close else f"use {', '.join(sorted(allowed))}"
        raise UsageError(f"there is no option {key} here; {hint}")


def _check_combinations(given: Mapping[str, Any]) -> None:
    for a, b in (("eps", "rel_eps"), ("executor", "scheduler"), ("workers", "scheduler")):
        if a in given and b in given:
            raise UsageError(f"give {a} or {b}, not both")


def _check_accuracy(key: str, value: Any) -> None:
    if not 1 / _WIDEST_ACCURACY <= positive(key, value) <= _WIDEST_ACCURACY:
        raise UsageError(
            f"{key} must lie between {1 / _WIDEST_ACCURACY:g} and {_WIDEST_ACCURACY:g}, "
            f"not {value:g}; if the answer is of that size, change the model's units"
        )


def positive(key: str, value: object) -> float:
    """Return the option ``key`` as a positive, finite number, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise UsageError(f"{key} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise UsageError(f"{key} must be positive and finite, not {value}")
    return float(value)


def whole(key: str, value: Any, least: int = 1) -> int:
    """Return the option ``key`` as a whole number of at least ``least``, or refuse it."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise UsageError(f"{key} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def _choice(key: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise UsageError(f"{key} must be one of {', '.join(choices)}, not {value!r}")
    return value


def _listed(value: Any) -> tuple[Any, ...] | None:
    if value is None:
        return None
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
