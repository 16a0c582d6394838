"""Results as plain text. The command line leaves the warnings out, for standard error."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mlmc_plugins.display import summary
from mlmc_plugins.display.escaping import one_line

if TYPE_CHECKING:
    from mlmc_plugins.results.diagnosis import Diagnosis
    from mlmc_plugins.results.distribution import Distribution
    from mlmc_plugins.results.result import Result


def result_text(result: Result, *, warnings: bool = True) -> str:
    return _text(summary.of_result(result), warnings)


def distribution_text(
    distribution: Distribution, quantiles: Sequence[float] = (), *, warnings: bool = True
) -> str:
    return _text(summary.of_distribution(distribution, quantiles), warnings)


def diagnosis_text(diagnosis: Diagnosis, *, warnings: bool = True) -> str:
    return _text(summary.of_diagnosis(diagnosis), warnings)


def columns(table: summary.Table, align: str = "<") -> list[str]:
    """The lines of a table, indented."""
    rows = [[one_line(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "".join(f"  {cell:{align}{n}}" for cell, n in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]


def _text(said: summary.Summary, warnings: bool) -> str:
    lines = [one_line(said.title, 300)]
    for table in said.tables:
        lines += [*columns(table, ">"), ""]
    notes = [("warning", warning) for warning in said.warnings if warnings]
    return "\n".join([*lines, *columns([*said.facts, *notes])])
