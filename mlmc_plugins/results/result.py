"""What a run gives back, and its JSON form."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, fields
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any, Literal

from mlmc_plugins.display.html import result_html
from mlmc_plugins.display.summary import of_result
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.errors import UsageError

FORMAT = 1
_OF_STUDIES = ("point", "parameter", "holds")
Status = Literal["converged", "decided", "budget", "interrupted", "unverified", "failed"]
Verdict = Literal["holds", "fails", "undecided"]
Relation = Literal["<", "<=", ">", ">="]


@dataclass(frozen=True)
class Errors:
    """The sources of error. What a method does not estimate is None."""

    smoothing: float | None
    bias: float | None
    sampling: float | None
    """A standard deviation."""

    @property
    def rmse(self) -> float | None:
        if self.smoothing is None or self.bias is None or self.sampling is None:
            return None
        return math.hypot(self.smoothing + self.bias, self.sampling)


@dataclass(frozen=True)
class Level:
    """One term of the telescoping sum."""

    steps: int
    samples: int
    cost: int
    mean: float
    variance: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """The answer to one property. The fields are the keys of the JSON."""

    property: str
    name: str | None = None
    """The property's name in the model."""
    estimate: float | None
    """None if the run ended before any path did."""
    rmse: float | None
    errors: Errors
    interval: tuple[float, float]
    """An unbounded end is infinite here, and null in JSON."""
    confidence: float
    status: Status
    verdict: Verdict | None
    eps: float | None
    """The accuracy that was aimed at, after defaults and ``rel_eps``."""
    cost: int
    levels: tuple[Level, ...]
    delta: float | None
    rare: Mapping[str, Any] | None = None
    """If paths were split for a rare event: how."""
    components: Mapping[str, Any]
    settings: Mapping[str, Any]
    seed: int
    version: str
    seconds: float
    warnings: tuple[str, ...]
    point: Mapping[str, float] | None = None
    """From ``sweep`` or ``sensitivity``: the values of the parameters that were varied."""
    parameter: str | None = None
    """From ``sensitivity`` or ``solve``: the one that the estimate is about."""
    holds: Literal["above", "below", "everywhere", "nowhere"] | None = None
    """From ``solve``: where the bound is met."""

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON data."""
        data = asdict(Result(**{field.name: getattr(self, field.name) for field in fields(Result)}))
        data = {
            key: value for key, value in data.items() if value is not None or key not in _OF_STUDIES
        }
        data["interval"] = [end if math.isfinite(end) else None for end in self.interval]
        return dict(json.loads(json.dumps(data, allow_nan=False)))

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Result:
        """The inverse of ``to_dict``."""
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
        return summary_text(of_result(self))

    def _repr_html_(self) -> str:
        return result_html(self)


def envelope(model: str, results: Sequence[Result]) -> dict[str, Any]:
    """What ``--json`` prints."""
    return {"format": FORMAT, "model": model, "results": [r.to_dict() for r in results]}


def load_results(path: str | PathLike[str]) -> list[Result]:
    """The results in a file that a command's ``--json`` wrote."""
    try:
        data = json.loads(Path(expanduser(path)).read_bytes())
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read results from {path}: {error}") from None
    if not isinstance(data, dict) or not isinstance(data.get("results"), list):
        raise UsageError(f"{path} does not hold the output of --json")
    if data.get("format") != FORMAT:
        raise UsageError(
            f"{path} has format {data.get('format')!r}, and this version reads format {FORMAT}; "
            "upgrade mlmc-plugins"
        )
    return [Result.from_dict(result) for result in data["results"]]


def _record(cls: Any, data: Mapping[str, Any]) -> Any:
    """Keys that a later version added are passed over, and those that an earlier one lacked."""
    given = (f.name for f in fields(cls) if f.name in data or f.default is MISSING)
    return cls(**{key: data[key] for key in given})
