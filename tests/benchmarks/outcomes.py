"""The table of accuracy that the benchmarks of random questions print."""

import math
import statistics
from dataclasses import dataclass

from timing import row, table


@dataclass(frozen=True)
class Outcome:
    family: str
    converged: bool = False
    error: float = math.nan
    """The distance from the truth, in units of eps."""
    wrong: bool = False
    covered: bool = True
    seconds: float = math.nan
    decided: bool = False
    wrong_verdict: bool = False


def report(outcomes):
    """Print a row for each family and one for all, and return the exit status."""
    headings = (
        "Family,Models,Converged,Wrong,RMSE / eps,Worst / eps,Coverage,Wrong verdicts,Seconds"
    )
    table(*headings.split(","))
    for family in dict.fromkeys(o.family for o in outcomes):
        _print_row(f"`{family}`", [o for o in outcomes if o.family == family])
    _print_row("all", outcomes)
    return int(any(o.wrong for o in outcomes))


def _print_row(label, outcomes):
    errors = [o.error for o in outcomes if o.converged] or [math.nan]
    verdicts = sum(o.decided for o in outcomes)
    row(
        label,
        str(len(outcomes)),
        f"{statistics.fmean(o.converged for o in outcomes):.1%}",
        str(sum(o.wrong for o in outcomes)),
        math.sqrt(statistics.fmean(error**2 for error in errors)),
        max(errors),
        f"{statistics.fmean(o.covered for o in outcomes):.1%}",
        f"{sum(o.wrong_verdict for o in outcomes)} of {verdicts}" if verdicts else "",
        statistics.median([o.seconds for o in outcomes if o.converged] or [math.nan]),
    )
