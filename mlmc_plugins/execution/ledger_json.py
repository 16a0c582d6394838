"""Convert a ledger to JSON data and back. Floats survive exactly.

The keys are the field names of the ledger's records, so those must not be renamed. A field that an
earlier format lacks takes its default. docs/clusters.md gives the format.
"""

import math
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from mlmc_plugins.findings import MissedRoute, RareValue, SearchTarget, TailSearch
from mlmc_plugins.ledger import (
    Failure,
    Feature,
    Ledger,
    LongRunStage,
    MarginCounts,
    OpenPaths,
    Request,
    Scramblings,
    StageValue,
    Stats,
    StepLimit,
    Tuning,
)
from mlmc_plugins.moments import Moments
from mlmc_plugins.splitting import Frame, PilotProgress, Proposal, Regions, Splitting

_COUNTERS = ("cost", "rounds", "halvings", "grain", "done")
_MOMENTS = ("term", "fine", "coarse")
_SPLITTING_ARRAYS = ("importance", "hastened", "tails")


def dump(ledger: Ledger) -> dict[str, Any]:
    data = {
        **{key: getattr(ledger, key) for key in _COUNTERS},
        "singles": {str(k): stats for k, stats in ledger.singles.items()},
        "pairs": {str(k): stats for k, stats in ledger.pairs.items()},
        "tuning": ledger.tuning and _with_splitting_dumped(ledger.tuning),
        "failures": {str(k): asdict(failure) for k, failure in ledger.failures.items()},
        "pending": [asdict(request) for request in ledger.pending],
        "search": ledger.search and asdict(ledger.search),
        "pilot": ledger.pilot and _with_splitting_dumped(ledger.pilot),
        "long_run": ledger.long_run and vars(ledger.long_run),
    }
    return dict(_plain(data))


def parse(data: dict[str, Any]) -> Ledger:
    return Ledger(
        **{key: data[key] for key in _COUNTERS},
        singles={int(k): _parse_stats(stats) for k, stats in data["singles"].items()},
        pairs={int(k): _parse_stats(stats) for k, stats in data["pairs"].items()},
        tuning=data["tuning"] and _parse_tuning(data["tuning"]),
        failures={int(k): Failure(**failure) for k, failure in data["failures"].items()},
        pending=[_parse_request(request) for request in data["pending"]],
        search=_parse_search(data["search"]) if data.get("search") else None,
        pilot=_parse_pilot(data["pilot"]) if data.get("pilot") else None,
        long_run=_parse_long_run(data["long_run"]) if data.get("long_run") else None,
    )


def _plain(value: Any) -> Any:
    """Convert arrays and tuples to lists, and infinity to null, since JSON has none of them."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Proposal | Moments | Scramblings | Stats):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [*map(_plain, value)]
    return None if value == math.inf else value


def _with_splitting_dumped(record: Tuning | PilotProgress) -> dict[str, Any]:
    """Return the record's fields. A splitting is stored flat, with its frame and regions."""
    if (own := record.splitting) is None:
        return vars(record)
    flat = {**vars(own), **vars(own.frame), **vars(own.regions)}
    del flat["frame"], flat["regions"]
    return vars(record) | {"splitting": flat}


def _parse_request(data: dict[str, Any]) -> Request:
    stakes = tuple(SearchTarget(*_numbers(stake)) for stake in data.get("stakes", ()))
    return Request(**_tuples(data) | {"stakes": stakes})


def _parse_search(data: dict[str, Any]) -> TailSearch:
    return TailSearch(
        tuple(SearchTarget(*_numbers(stake)) for stake in data["stakes"]),
        tuple(RareValue(*_numbers(rare)) for rare in data["found"]),
        data["undefined"],
        tuple(data["measured"]),
    )


def _parse_tuning(data: dict[str, Any]) -> Tuning:
    splitting = _parse_splitting(data.get("splitting"))
    features = tuple(Feature(*feature) for feature in data.get("features", ()))
    limits = tuple(StepLimit(*limit) for limit in data.get("step_limits", ()))
    rebuilt = {"splitting": splitting, "features": features, "step_limits": limits}
    return Tuning(**_tuples(data) | rebuilt)


def _parse_long_run(data: dict[str, Any]) -> LongRunStage:
    earlier = tuple(tuple(StageValue(*point) for point in stage) for stage in data["earlier"])
    return LongRunStage(**_tuples(data) | {"earlier": earlier})


def _parse_pilot(data: dict[str, Any]) -> PilotProgress:
    rebuilt = {
        "routes": None if data["routes"] is None else tuple(map(tuple, data["routes"])),
        "layout": data["layout"] and _numbers(data["layout"]),
        "proposals": _parse_proposals(data["proposals"]),
        "splitting": _parse_splitting(data["splitting"]),
    }
    return PilotProgress(**_tuples(data) | rebuilt)


def _parse_splitting(data: dict[str, Any] | None) -> Splitting | None:
    if data is None:
        return None
    fields = _tuples(data) | {key: np.array(data[key]) for key in _SPLITTING_ARRAYS}
    terms, coefficients = np.reshape(fields.pop("terms"), (-1, 2)), fields.pop("coefficients")
    fields |= {
        "frame": Frame(
            terms, np.array(coefficients), fields.pop("spacing"), fields.pop("forecasts")
        ),
        "regions": Regions(np.array(fields.pop("nodes"))),
        "climb": data["climb"] or math.inf,
        "proposals": _parse_proposals(data.get("proposals", [])),
        "missed_routes": tuple(MissedRoute(*route) for route in data.get("missed_routes", ())),
    }
    return Splitting(**fields)


def _parse_proposals(data: list[dict[str, Any]]) -> tuple[Proposal, ...]:
    return tuple(Proposal(own["transition"], np.array(own["rows"])) for own in data)


def _parse_stats(data: dict[str, Any]) -> Stats:
    moments: dict[str, Any] = {
        k: data[k] and Moments(data[k]["count"], np.array(data[k]["table"])) for k in _MOMENTS
    }
    margins = tuple(MarginCounts(*counts) for counts in data.get("margins", ()))
    if own := data.get("open"):
        own = OpenPaths(own[0], own[1], _numbers(own[2]), _numbers(own[3]), *own[4:])
    close_calls = tuple(map(tuple, data.get("close_calls", ())))
    nested: dict[str, Any] = {"margins": margins, "open": own, "close_calls": close_calls}
    if scramblings := data.get("scramblings"):
        nested["scramblings"] = Scramblings(**{k: np.array(v) for k, v in scramblings.items()})
    return Stats(**_tuples(data) | moments | nested)


def _numbers(values: list[Any]) -> tuple[Any, ...]:
    """Read a list of numbers in which null stands for infinity."""
    return tuple(math.inf if value is None else value for value in values)


def _tuples(data: dict[str, Any]) -> dict[str, Any]:
    """Turn the fields that JSON made into lists back into tuples."""
    return {key: tuple(v) if isinstance(v, list) else v for key, v in data.items()}
