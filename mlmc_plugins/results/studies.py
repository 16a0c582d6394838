"""This module defines what ``sweep``, ``sensitivity`` and ``solve`` return, and how it reads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mlmc_plugins.display.html import summary_html
from mlmc_plugins.display.numbers import assignments, brief, measured, percent
from mlmc_plugins.display.summary import Fact, Summary, applicable, table_of
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.errors import UsageError
from mlmc_plugins.results.provenance import provenance, title_of
from mlmc_plugins.results.result import Result, rare_event_hint

_MOST_WARNINGS = 5
"""A study shows this many different warnings, so that they do not bury its table."""

_RELATIVE_CHANGE = 0.01
"""Parameters have different units, so they are ranked by the effect of a change of 1%."""


@dataclass(frozen=True)
class _Results:
    """A sequence of results that can be turned into a table."""

    results: tuple[Result, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The first few different warnings. One that only some results have says which."""
        affected: dict[str, list[Result]] = {}
        for result in self:
            for warning in result.warnings:
                affected.setdefault(warning, []).append(result)
        notes = [
            warning if len(results) == len(self) else f"{_places(results)}: {warning}"
            for warning, results in affected.items()
        ]
        if (left_out := len(notes) - _MOST_WARNINGS) > 0:
            notes[_MOST_WARNINGS:] = [f"the results and the JSON have more warnings ({left_out})"]
        return tuple(notes)

    def rows(self) -> list[dict[str, Any]]:
        """Return a flat record for each result, as in the CSV."""
        rows = []
        for result in self:
            answer = {
                "property": result.name or result.property,
                "estimate": result.estimate,
                "low": result.interval[0],
                "high": result.interval[1],
                "rmse": result.rmse,
                "status": result.status,
                "verdict": result.verdict,
                "cost": result.cost,
            }
            leading = {  # A parameter may have the name of one of the columns above.
                f"{key}_" if key in answer else key: value
                for key, value in self._leading_columns(result).items()
            }
            rows.append(leading | answer)
        return rows

    def to_frame(self) -> Any:
        """Return the rows as a pandas DataFrame. Nothing else in the package needs pandas."""
        try:
            import pandas
        except ImportError:
            raise UsageError("to_frame needs pandas; install it, or use rows()") from None
        return pandas.DataFrame(self.rows())

    def _leading_columns(self, result: Result) -> Mapping[str, Any]:
        return result.point or {}


def _places(results: Sequence[Result]) -> str:
    """Say where in a study the first of these results is, and how many others there are."""
    first, *others = results
    place = f"for {first.parameter}" if first.parameter else f"at {assignments(first.point or {})}"
    return f"{place} and {len(others)} more" if others else place


@dataclass(frozen=True)
class Sweep(_Results):
    """A sequence of results, with one for each property at each point.

    The results of one property come together, and within them the last parameter changes fastest.
    """

    values: Mapping[str, tuple[float, ...]]
    """The values that each varied parameter took."""
    times: tuple[str, ...] = ()
    """Those of the varied names that the properties use as a time, and the model not at all."""

    def __str__(self) -> str:
        return summary_text(summarise_sweep(self))

    def _repr_html_(self) -> str:
        return summary_html(summarise_sweep(self))


@dataclass(frozen=True)
class Sensitivity(_Results):
    """A sequence of results, one for each parameter. Each estimate is a derivative."""

    @property
    def ranking(self) -> list[tuple[Result, float]]:
        """Each result with the size of a 1% change in its parameter, the largest effect first."""
        changes = [
            (result, _RELATIVE_CHANGE * abs(value))
            for result in self
            for value in (result.point or {}).values()
        ]
        return sorted(changes, key=lambda each: -abs((each[0].estimate or 0) * each[1]))

    def _leading_columns(self, result: Result) -> Mapping[str, Any]:
        ((parameter, value),) = (result.point or {}).items()
        change = _RELATIVE_CHANGE * abs(value)
        effect = None if result.estimate is None else change * result.estimate
        return {"parameter": parameter, "value": value, "effect": effect}

    def __str__(self) -> str:
        return summary_text(summarise_sensitivity(self))

    def _repr_html_(self) -> str:
        return summary_html(summarise_sensitivity(self))


@dataclass(frozen=True, kw_only=True)
class Solution(Result):
    """A result whose estimate is the value of a parameter at which a bound is just met."""

    bound: float
    points: tuple[Result, ...]
    """The property's results at the values that the search tried, in order."""


def summarise_sweep(sweep: Sweep) -> Summary:
    """Give a table with a row for each property at each point."""
    titles = [*dict.fromkeys(title_of(result.name, result.property) for result in sweep)]
    digits = {name: _digits_to_tell_apart(values) for name, values in sweep.values.items()}
    rows = [
        [
            (result.name or result.property) if len(titles) > 1 else None,
            *(brief((result.point or {}).get(name), digits[name]) for name in sweep.values),
            *_estimate_cells(result),
            result.verdict,
            _status_cell(result, sweep.results),
        ]
        for result in sweep
    ]
    headings = ["property", *sweep.values, "estimate", "interval", "verdict", "status"]
    return Summary(
        title=titles[0] if len(titles) == 1 else f"{len(titles)} properties",
        tables=[table_of(headings, rows)],
        facts=_study_facts(sweep.results, varied=[*sweep.values], times=sweep.times),
        warnings=sweep.warnings,
    )


def summarise_sensitivity(sensitivity: Sensitivity) -> Summary:
    """Give a table with a row for each parameter, the largest effect first."""
    rows = [
        [
            result.parameter,
            brief((result.point or {}).get(result.parameter or ""), 6),
            *_estimate_cells(result),
            _effect_cell(result, change),
            _status_cell(result, sensitivity.results),
        ]
        for result, change in sensitivity.ranking
    ]
    headings = ["parameter", "value", "derivative", "interval", "effect of +1%", "status"]
    return Summary(
        title=title_of(sensitivity[0].name, sensitivity[0].property),
        tables=[table_of(headings, rows)],
        facts=_study_facts(sensitivity.results, varied=[]),
        warnings=sensitivity.warnings,
    )


def _digits_to_tell_apart(values: Sequence[float]) -> int:
    return 6 if len({brief(value, 6) for value in values}) == len({*values}) else 12


def _estimate_cells(result: Result) -> tuple[str | None, str | None]:
    return (None, None) if result.estimate is None else measured(result.estimate, result.interval)


def _effect_cell(result: Result, change: float) -> str | None:
    if result.estimate is None or not change:
        return None
    low, high = result.interval
    return measured(result.estimate * change, (low * change, high * change))[0]


def _status_cell(result: Result, results: Sequence[Result]) -> str | None:
    """Only a result that missed its goal shows its status, so that it stands out."""
    reached = ("converged", "decided")
    if result.status not in reached:
        return result.status
    return None if all(other.status in reached for other in results) else ""


def _study_facts(
    results: Sequence[Result], varied: Sequence[str], times: Sequence[str] = ()
) -> list[Fact]:
    """Give the lines below a study's table, with the cost of all of its runs together."""
    first = next((result for result in results if result.components), results[0])
    fixed = {
        name: value
        for name, value in first.settings.get("parameters", {}).items()
        if name.partition("[")[0] not in varied and name not in varied
    }
    whole = replace(
        first,
        cost=sum(result.cost for result in results),
        seconds=sum(result.seconds for result in results),
        settings={**first.settings, "parameters": fixed},
        delta=None,
    )
    # It is no sign of a rare event that nothing has happened by the time 0.
    later = [result for result in results if all((result.point or {})[name] for name in times)]
    facts = [
        ("intervals", f"each at {percent(first.confidence)} confidence"),
        ("hint", rare_event_hint(later)),
    ]
    return [*applicable(facts), *provenance(whole)]
