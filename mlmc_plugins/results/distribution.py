"""A ``Distribution`` is a distribution function that was estimated at a number of points."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlmc_plugins.display.html import summary_html
from mlmc_plugins.display.numbers import brief, measured, rounded
from mlmc_plugins.display.summary import Summary, Table, applicable
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.errors import UsageError
from mlmc_plugins.results.provenance import provenance
from mlmc_plugins.results.result import (
    Result,
    coverage_text,
    error_sizes,
    error_text,
    sampling_fact,
    status_text,
)


class Quantile(NamedTuple):
    """The value at which a distribution function reaches a given level."""

    estimate: float | None
    """This is None if the quantile lies outside the points."""
    interval: tuple[float, float]
    """Each end is one of the points, or is infinite if no point bounds the quantile there."""


@dataclass(frozen=True)
class Distribution:
    """Estimates of P(functional <= s), one for each s in ``points``.

    The estimates never fall as s rises. Each interval holds for its own point, and not for all
    the points at once.
    """

    functional: str
    points: tuple[float, ...]
    results: tuple[Result, ...]
    stepwise: bool = False
    """This is true if the functional seems to be a count, and there is a point at each value."""

    @property
    def weakest(self) -> Result:
        """The result with the largest error, among the unconverged ones if there are any."""
        return max(
            self.results,
            key=lambda r: (r.status != "converged", r.rmse or r.interval[1] - r.interval[0]),
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the weakest result. The others share its paths, so theirs are alike."""
        return self.weakest.warnings

    def quantile(self, level: float) -> Quantile:
        """Find where the function reaches ``level``, by linear interpolation unless stepwise."""
        if not 0 < level < 1:
            raise UsageError(f"a quantile's level must lie between 0 and 1, not {level}")
        pairs = list(zip(self.points, self.results, strict=True))
        low = max((s for s, r in pairs if r.interval[1] < level), default=-math.inf)
        high = min((s for s, r in pairs if r.interval[0] >= level and s > low), default=math.inf)
        values = [r.estimate for r in self.results if r.estimate is not None]
        after = bisect.bisect_left(values, level)
        if not 0 < after < len(values):
            return Quantile(None, (low, high))
        share = (level - values[after - 1]) / (values[after] - values[after - 1])
        left, right = self.points[after - 1 : after + 1]
        return Quantile(right if self.stepwise else left + share * (right - left), (low, high))

    def __str__(self) -> str:
        return summary_text(summarise_distribution(self))

    def _repr_html_(self) -> str:
        return summary_html(summarise_distribution(self))


def summarise_distribution(distribution: Distribution, quantiles: Sequence[float] = ()) -> Summary:
    """Give a table of the points, one of the quantiles, and the weakest result's accuracy."""
    points = [
        (brief(s, 15), *measured(result.estimate, result.interval))
        for s, result in zip(distribution.points, distribution.results, strict=True)
    ]
    tables: list[Table] = [[("s", "probability", "interval"), *points]]
    if quantiles:
        rows = [_quantile_row(distribution, level) for level in quantiles]
        tables.append([("level", "quantile", "interval"), *rows])
    weakest = distribution.weakest
    facts = [
        ("intervals", f"pointwise, {coverage_text(weakest)}"),
        ("worst error", error_text(weakest)),
        ("status", status_text(weakest)),
    ]
    if weakest.levels:
        facts.append(sampling_fact(weakest))
    return Summary(
        title=f"P({distribution.functional} <= s)",
        tables=tables,
        facts=[*applicable(facts), *provenance(weakest)],
        warnings=distribution.warnings,
        error_budget=error_sizes(weakest),
    )


def _quantile_row(distribution: Distribution, level: float) -> tuple[str, str, str]:
    estimate, (low, high) = distribution.quantile(level)
    value = "outside the points" if estimate is None else rounded(estimate, (low, high))
    return brief(level, 15), value, f"[{brief(low, 15)}, {brief(high, 15)}]"
