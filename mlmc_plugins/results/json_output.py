"""This module defines the document that ``--json`` prints, and reads it back."""

import json
from collections.abc import Sequence
from os import PathLike
from os.path import expanduser
from pathlib import Path
from typing import Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.results.result import Result

FORMAT = 1
"""The version of the document. Adding a key does not change it, as readers skip unknown keys."""


def json_document(model: str, results: Sequence[Result]) -> dict[str, Any]:
    """Return the data that ``--json`` prints for these results."""
    return {"format": FORMAT, "model": model, "results": [r.to_dict() for r in results]}


def load_results(path: str | PathLike[str]) -> list[Result]:
    """Read the results from a file that holds the output of a command's ``--json``."""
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
