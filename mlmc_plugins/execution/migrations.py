"""Bring what earlier formats stored up to date. This happens in memory, and never on disk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybrid_models import Model
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import name, names

_NO_LEVEL = 1000
"""This is above any level that has samples."""


def migrated(content: Mapping[str, Any], stored_format: int) -> dict[str, Any]:
    """Return a checkpoint's content in today's format.

    Format 3 only added fields to format 2, and ``ledger_json`` gives those their defaults.
    """
    if stored_format == 1:
        return dict(content, runs=[*map(_run_from_format_1, content["runs"])])
    return dict(content)


def parameters_before_format_3(model: Model) -> dict[str, float]:
    """Return the values of the parameters that went into a fingerprint of format 1 or 2.

    A parameter that is derived from others was then computed in binary, so that 3 * 0.1 came to
    0.30000000000000004. Arithmetic on single numbers is now decimal, but that on arrays is not.
    """
    values = dict(model.parameters)
    for key, formula in model.vocabulary.derived.items():
        given = {name(used): np.array([values[used]]) for used in names([formula])}
        values[key] = float(evaluate([formula], given)[0].item())
    return values


def _run_from_format_1(run: Mapping[str, Any]) -> dict[str, Any]:
    """Format 1 had uniform grids, and a survey of each level in place of a tuning."""
    ledger: dict[str, Any] = dict(run["ledger"], pending=[], done=0)
    surveys = {int(level): survey for level, survey in ledger.pop("surveys").items()}
    tuning = {"coarsest": run["choices"]["steps"] or 1, "uniform": True, "best_order": 1.0}
    if run["choices"]["method"] == "adaptive":
        finest_failed = max(map(int, ledger["failures"]), default=-1)
        tuning["lowest"], tuning["trusted_above"] = _usable_levels(surveys, finest_failed)
        tuning["guess"] = surveys[max(surveys)]["means"] if surveys else None
    return dict(run, ledger=dict(ledger, tuning=tuning))


def _usable_levels(surveys: dict[int, Any], finest_failed: int) -> tuple[int, int]:
    """Return the lowest level that may be used, and the level above which corrections are trusted.

    A survey marked its level ``rough`` if it could not be used, and ``shifted`` if it could not
    be trusted. The second level returned is the first that has neither mark, and the first is the
    start of the unbroken range of levels below it that are not ``rough``.
    """
    lowest = None
    for level in sorted(level for level in surveys if level > finest_failed):
        if surveys[level]["rough"] is not None:
            lowest = None
            continue
        if lowest is None:
            lowest = level
        if surveys[level]["shifted"] is None:
            return lowest, level
    return _NO_LEVEL, _NO_LEVEL
