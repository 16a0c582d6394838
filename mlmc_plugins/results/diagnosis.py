"""A ``Diagnosis`` shows how a property converges as the time step is halved."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from mlmc_plugins.display.html import summary_html
from mlmc_plugins.display.numbers import brief
from mlmc_plugins.display.summary import Summary, Table, applicable, table_of
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.results.provenance import provenance, title_of

_MOST_STEP_LIMITS = 3
"""Only this many reasons for short steps are printed."""


@dataclass(frozen=True)
class LevelReport:
    """One row of the convergence table.

    The *correction* is the value on a fine path less the value on the coarse path that is coupled
    to it. The first level has no coarse path, so its correction is the value itself.
    """

    steps: int
    samples: int
    value_mean: float
    value_variance: float
    correction_mean: float
    correction_variance: float
    kurtosis: float | None
    """The kurtosis of the correction, or None if the correction does not vary."""
    consistency: float | None
    """This level's coarse paths must have the law of the fine paths of the level below. This is
    how far they differ, in units of four standard errors, so a value above 1 shows a fault."""
    cost: float
    """The path-steps that one sample takes, on average."""
    mode_mismatch: float | None
    """The share of coupled pairs whose two paths end in different modes."""


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """The convergence table of a property, and the rates that were fitted to it.

    From one level to the next, the mean correction shrinks by the factor 2^alpha, its variance
    shrinks by 2^beta, and the cost of a sample grows by 2^gamma. A rate is None if the samples do
    not show it.
    """

    property: str
    levels: tuple[LevelReport, ...]
    alpha: float | None
    beta: float | None
    gamma: float | None
    consistent: bool
    """This is true if no level's ``consistency`` is above 1."""
    complete: bool
    """This is false if a budget or Ctrl-C cut the run short."""
    interrupted: bool
    delta: float | None
    cost: int
    components: Mapping[str, Any]
    settings: Mapping[str, Any]
    seed: int
    version: str
    seconds: float
    warnings: tuple[str, ...]
    name: str | None = None
    """The property's name in the model, if it has one."""
    step_limits: tuple[Mapping[str, Any], ...] = ()
    """What sets the step size, the chief reason first. Each has the ``criterion``, its ``subject``
    in the model, the ``share`` of the steps on level 0 that it causes, and a ``remedy``."""

    def to_dict(self) -> dict[str, Any]:
        """Return the diagnosis as strict JSON data, with no NaN or infinity."""
        return dict(json.loads(json.dumps(asdict(self), allow_nan=False)))

    def __str__(self) -> str:
        return summary_text(summarise_diagnosis(self))

    def _repr_html_(self) -> str:
        return summary_html(summarise_diagnosis(self))


def summarise_diagnosis(diagnosis: Diagnosis) -> Summary:
    """Give the convergence table, and below it the lines that apply."""
    facts = [
        ("alpha", _rate(diagnosis.alpha, "corrections fall as steps^-alpha")),
        ("beta", _rate(diagnosis.beta, "their variance falls as steps^-beta")),
        ("gamma", _rate(diagnosis.gamma, "a sample's cost grows as steps^gamma")),
        ("check", _consistency(diagnosis)),
        *_step_limits(diagnosis),
        ("status", _status(diagnosis)),
    ]
    return Summary(
        title=title_of(diagnosis.name, diagnosis.property),
        tables=[_convergence_table(diagnosis.levels)] if diagnosis.levels else [],
        facts=[*applicable(facts), *provenance(diagnosis)],
        warnings=diagnosis.warnings,
    )


def _convergence_table(levels: Sequence[LevelReport]) -> Table:
    headings = "steps samples value variance correction variance kurtosis check cost mismatch"
    modes_differ = any(level.mode_mismatch for level in levels)
    rows = [
        [
            f"{level.steps:,}",
            f"{level.samples:,}",
            brief(level.value_mean, 6),
            brief(level.value_variance),
            brief(level.correction_mean),
            brief(level.correction_variance),
            None if level.kurtosis is None else brief(level.kurtosis),
            _formatted(level.consistency, ".2f"),
            brief(level.cost),
            _formatted(level.mode_mismatch, ".2%") if modes_differ else None,
        ]
        for level in levels
    ]
    return table_of(headings.split(), rows)


def _formatted(value: float | None, form: str) -> str | None:
    return None if value is None else format(value, form)


def _rate(rate: float | None, meaning: str) -> str | None:
    return None if rate is None else f"{rate:.2f} ({meaning})"


def _step_limits(diagnosis: Diagnosis) -> list[tuple[str, str]]:
    limits = diagnosis.step_limits[:_MOST_STEP_LIMITS]
    line = "{criterion}, at {subject} ({share:.0%} of the steps)"
    advice = [("to go faster", limit["remedy"]) for limit in limits[:1]]
    return [*(("steps set by", line.format_map(limit)) for limit in limits), *advice]


def _consistency(diagnosis: Diagnosis) -> str | None:
    if len(diagnosis.levels) < 2:
        return None
    if diagnosis.consistent:
        return "passed: each level's coarse paths agree with the fine paths of the level below"
    return "FAILED: where it is above 1, coarse paths disagree with the fine paths below them"


def _status(diagnosis: Diagnosis) -> str | None:
    if diagnosis.complete:
        return None
    return f"{'interrupted' if diagnosis.interrupted else 'budget'}: some samples were not taken"
