"""Checkpoints of earlier formats, brought up to date in memory and left unchanged on disk."""

from typing import Any

_NO_LEVEL = 1000
"""Above any level that has samples."""


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had uniform grids, and surveys in place of a tuning."""
    runs = []
    for run in content["runs"]:
        ledger: dict[str, Any] = dict(run["ledger"], pending=[], done=0)
        surveys = {int(level): survey for level, survey in ledger.pop("surveys").items()}
        ledger["tuning"] = {
            "coarsest": run["choices"]["steps"] or 1,
            "uniform": True,
            "best_order": 1.0,
        }
        if run["choices"]["method"] == "adaptive":
            lowest, trusted_above = _surveyed(
                surveys, max(map(int, ledger["failures"]), default=-1)
            )
            guess = surveys[max(surveys)]["means"] if surveys else None
            ledger["tuning"] |= {"lowest": lowest, "trusted_above": trusted_above, "guess": guess}
        runs.append(dict(run, ledger=ledger))
    return dict(content, runs=runs)


def _surveyed(surveys: dict[int, Any], broken: int) -> tuple[int, int]:
    """Where the run of levels not ``rough`` starts, and its first level not ``shifted``."""
    lowest = None
    for level in sorted(level for level in surveys if level > broken):
        if surveys[level]["rough"] is not None:
            lowest = None
            continue
        lowest = level if lowest is None else lowest
        if surveys[level]["shifted"] is None:
            return lowest, level
    return _NO_LEVEL, _NO_LEVEL
