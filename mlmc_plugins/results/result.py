"""A ``Result`` is the answer to one property. This module defines it, and words its summary."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from typing import Any, Literal

from mlmc_plugins.display.html import summary_html
from mlmc_plugins.display.numbers import brief, counted, measured, percent
from mlmc_plugins.display.summary import Fact, Summary, Table, applicable
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.errors import UsageError
from mlmc_plugins.results.provenance import provenance, title_of

Status = Literal["converged", "decided", "budget", "interrupted", "unverified", "failed"]
Verdict = Literal["holds", "fails", "undecided"]
Relation = Literal["<", "<=", ">", ">="]

_GAIN_WORTH_NAMING = 1.05
"""A smaller gain of quasi-random points would be printed as a factor of 1."""
_OPTIONAL_KEYS = ("point", "parameter", "holds", "long_run")
"""Only studies and long-run questions set these fields, and other JSON omits them."""


@dataclass(frozen=True)
class Errors:
    """The error of an estimate, by source. A source that was not estimated is None."""

    smoothing: float | None
    """The bias from replacing an indicator function by a smooth one."""
    bias: float | None
    """All other systematic error, above all that of the finest time step."""
    sampling: float | None
    """The standard deviation of the estimate."""

    @property
    def rmse(self) -> float | None:
        """The root-mean-square error, √((smoothing + bias)² + sampling²)."""
        if self.smoothing is None or self.bias is None or self.sampling is None:
            return None
        return math.hypot(self.smoothing + self.bias, self.sampling)


@dataclass(frozen=True)
class Level:
    """One term of the multilevel sum: the value on the first level, or a correction to it."""

    steps: int
    """The nominal number of steps in a path. Events and shortened steps add to it."""
    samples: int
    cost: int
    """The path-steps that all of this level's samples took."""
    mean: float
    variance: float
    """The variance of one sample."""
    quasi_gain: float | None = None
    """The factor by which quasi-random points are credited with cutting the variance of the mean,
    or None if all the samples are plain."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The answer to one property. The fields are the keys of its JSON."""

    property: str
    name: str | None = None
    """The property's name in the model, if it has one."""
    estimate: float | None
    """This is None if the run ended before it had a value to report."""
    rmse: float | None
    errors: Errors
    interval: tuple[float, float]
    """An unbounded end is infinite here, and null in JSON."""
    confidence: float
    status: Status
    verdict: Verdict | None
    eps: float | None
    """The absolute error that the run aimed at, once defaults and ``rel_eps`` were applied."""
    cost: int
    """The work done, in path-steps. A path-step is one time step of one path."""
    levels: tuple[Level, ...]
    delta: float | None
    """The smoothing width, or None if nothing was smoothed."""
    rare: Mapping[str, Any] | None = None
    """This describes the splitting, if that was used for a rare event."""
    long_run: Mapping[str, Any] | None = None
    """For a long-run value, this says how long the paths were, and how the start was forgotten."""
    components: Mapping[str, Any]
    settings: Mapping[str, Any]
    seed: int
    version: str
    seconds: float
    warnings: tuple[str, ...]
    point: Mapping[str, float] | None = None
    """``sweep`` and ``sensitivity`` give here the values of the parameters that they varied."""
    parameter: str | None = None
    """``sensitivity`` and ``solve`` name here the parameter that the estimate is about."""
    holds: Literal["above", "below", "everywhere", "nowhere"] | None = None
    """``solve`` says here for which values of the parameter the bound is met."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as strict JSON data, with no NaN or infinity."""
        data = asdict(Result(**{field.name: getattr(self, field.name) for field in fields(Result)}))
        for key in _OPTIONAL_KEYS:
            if data[key] is None:
                del data[key]
        data["interval"] = [end if math.isfinite(end) else None for end in self.interval]
        return dict(json.loads(json.dumps(data, allow_nan=False)))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Result:
        """Rebuild a result from the data that ``to_dict`` gave."""
        try:
            low, high = data["interval"]
            rebuilt = {
                "errors": _record(Errors, data["errors"]),
                "interval": (-math.inf if low is None else low, math.inf if high is None else high),
                "levels": tuple(_record(Level, level) for level in data["levels"]),
                "warnings": tuple(data["warnings"]),
            }
            result: Result = _record(cls, {**data, **rebuilt})
        except KeyError as error:
            raise UsageError(f"this is not a result: it has no key {error}") from None
        except (TypeError, ValueError) as error:
            raise UsageError(f"this is not a result: {error}") from None
        return result

    def __str__(self) -> str:
        return summary_text(summarise_result(self))

    def _repr_html_(self) -> str:
        return summary_html(summarise_result(self))


def _record(cls: Any, data: Mapping[str, Any]) -> Any:
    """Build a dataclass from another version's data, which may have more keys or fewer."""
    given = (f.name for f in fields(cls) if f.name in data or f.default is MISSING)
    return cls(**{key: data[key] for key in given})


def summarise_result(result: Result) -> Summary:
    """Say what a result found, in only the lines that apply to it."""
    # The estimate of ``solve`` is a value of its parameter, and its levels are its last point's.
    solved_for = result.parameter if result.point is None else None
    facts: list[tuple[str, str | None]] = [("verdict", result.verdict), ("holds", _holds(result))]
    if result.estimate is not None:
        estimate, interval = measured(result.estimate, result.interval)
        facts += [
            (solved_for or "estimate", estimate),
            ("interval", f"{interval} {coverage_text(result)}"),
            ("error", error_text(result)),
        ]
    elif not solved_for:
        facts.append(("estimate", "none"))
    facts.append(("status", status_text(result)))
    details = {}
    if result.levels and not solved_for:
        facts.append(sampling_fact(result))
        details["Levels"] = _level_table(result)
    facts.append(("quasi", None if solved_for else _quasi_random(result)))
    facts.append(("long run", _long_run(result)))
    facts += [("rare", _splitting(result)), ("hint", rare_event_hint([result]))]
    return Summary(
        title=title_of(result.name, result.property),
        facts=[*applicable(facts), *provenance(result)],
        warnings=result.warnings,
        error_budget=error_sizes(result),
        details=details,
    )


def coverage_text(result: Result) -> str:
    """Give the interval's confidence, and say so if it leaves out the bias."""
    text = f"at {percent(result.confidence)} confidence"
    if result.status == "unverified" or result.settings.get("method") != "adaptive":
        return f"{text}, sampling only"
    return text


def error_text(result: Result) -> str | None:
    """Give the root-mean-square error, and those of its sources that are not zero."""
    if result.estimate is None:
        return None
    sources = _error_sources(result)
    parts = ", ".join(
        f"{source} {'unknown' if size is None else brief(size, 2)}"
        for source, size in sources.items()
    )
    if result.rmse is None or not sources:
        return parts
    if len(sources) == 1:
        return f"rmse {brief(result.rmse, 2)}, all from {next(iter(sources))}"
    return f"rmse {brief(result.rmse, 2)}: {parts}"


def error_sizes(result: Result) -> dict[str, float]:
    """Return the sources of error, their total and the target, where known and positive."""
    sizes = {**_error_sources(result), "rmse": result.rmse, "eps": result.eps}
    return {name: size for name, size in sizes.items() if size}


def _error_sources(result: Result) -> dict[str, float | None]:
    """Return the sources of error that the result has, under the names that a user sees.

    A study uses the field ``smoothing`` for an error of its own: that of interpolating between
    points in ``solve``, and that of the difference quotient's width in ``sensitivity``.
    """
    errors = result.errors
    sources: dict[str, float | None] = {}
    if result.parameter:
        sources["interpolation" if result.holds else "width"] = errors.smoothing
    elif errors.smoothing or result.delta is not None:
        sources["smoothing"] = errors.smoothing
    sources |= {"bias": errors.bias, "sampling": errors.sampling}
    return {source: size for source, size in sources.items() if size != 0}


def status_text(result: Result) -> str:
    """Give the status and what it means. A target of 0, or none, is not mentioned."""
    target = f"eps {brief(result.eps)}" if result.eps else None
    match result.status:
        case "converged":
            return f"converged to {target}" if target else "converged"
        case "decided":
            return "decided: the verdict is clear, so sampling stopped early"
        case "budget" if target:
            return f"budget: the target of {target} was not reached"
        case "budget":
            return "budget: the run stopped before it had a reliable answer"
        case "interrupted" if result.estimate is not None:
            return "interrupted: this is the best estimate so far"
        case "unverified":
            return "unverified: this method does not verify the bias of its time step"
    return result.status


def sampling_fact(result: Result) -> Fact:
    """Say how many samples were taken, for a result that has at least one level."""
    first, last = result.levels[0], result.levels[-1]
    if len(result.levels) > 1:
        coarsest, finest = (
            f"{counted(level.samples, 'sample')} of {counted(level.steps, 'step')}"
            for level in (first, last)
        )
        return "levels", f"{len(result.levels)}, from {coarsest} to {finest}"
    if result.errors.bias == 0:
        return "samples", f"{first.samples:,}, with no error from the time step"
    return "samples", f"{first.samples:,} of {counted(first.steps, 'step')}"


def rare_event_hint(results: Sequence[Result]) -> str | None:
    """Suggest a relative accuracy if a probability converged without a single hit."""
    for result in results:
        is_plain = result.property.startswith("P=") and not (result.parameter or result.rare)
        if is_plain and result.status == "converged" and result.estimate == 0 < result.interval[1]:
            return "no path had the event; to measure a small chance, use --rel-eps 0.1"
    return None


def _holds(result: Result) -> str | None:
    if result.holds in ("above", "below"):
        return f"for {result.parameter} {result.holds} this value"
    return f"{result.holds} in the range" if result.holds else None


def _quasi_random(result: Result) -> str | None:
    gains = [level.quasi_gain for level in result.levels if level.quasi_gain is not None]
    if not gains:
        return None
    if max(gains) < _GAIN_WORTH_NAMING:
        return "Sobol' points were used, but did not measurably reduce the variance"
    extent = "by up to" if len(result.levels) > 1 else "by"
    return f"Sobol' points cut the variance {extent} a factor of {brief(max(gains), 2)}"


def _splitting(result: Result) -> str | None:
    if result.rare is None:
        return None
    method = "splitting of the complement" if result.rare["complement"] else "splitting"
    return f"{method}, with a score learnt on {counted(result.rare['regions'], 'region')}"


def _long_run(result: Result) -> str | None:
    if (own := result.long_run) is None:
        return None
    text = (
        f"paths of length {brief(own['length'])}; a pilot's had forgotten their start by "
        f"t = {brief(own['settled_by'])}"
    )
    if own["start_error"]:
        text += f", and it adds at most {brief(own['start_error'], 2)} to the bias"
    return text


def _level_table(result: Result) -> Table:
    rows = [
        (f"{k.steps:,}", f"{k.samples:,}", brief(k.mean, 5), brief(k.variance), f"{k.cost:,}")
        for k in result.levels
    ]
    return [("steps", "samples", "mean", "variance", "path-steps"), *rows]
