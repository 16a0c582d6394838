"""The study of the paper's Section 7, with true errors beside the costs.

python tests/benchmarks/paper_study.py docs/images/paper-study.png
"""

import math
import statistics
import sys

import numpy as np
from matplotlib.figure import Figure
from timing import row, table

from mlmc_plugins import check, diagnose

TEXT, TRUTH = "P=? [ maximum(theta, 1) <= limit ]", 0.7212604
TOLERANCES = 2.0 ** -np.arange(3, 9)
SEEDS, MOST_COST = 20, 1e8
ENOUGH_COST = 3e9
"""A point that has cost this much takes no more seeds, once it has three."""
PLAIN, PAPER, DEFAULT = "plain Monte Carlo", "--method paper", "default"


def by_level(variances, means):
    """With the digital controller, as the paper simulates it."""
    for delta in (None, 2**-3, 2**-4, 2**-5, 2**-6):
        options = {"crossing": "sampled", "steps": 1, "levels": 11, "samples": 100_000, "seed": 1}
        levels = diagnose("thermostat", TEXT, delta=delta, **options).levels[1:]
        label = "indicator" if delta is None else f"δ = 1/{1 / delta:.0f}"
        variances.semilogy(range(1, 11), [k.correction_variance for k in levels], "o-", label=label)
        means.semilogy(range(1, 11), [abs(k.correction_mean) for k in levels], "o-")
    variances.set(xlabel="level", title="Variance of the correction")
    means.set(xlabel="level", title="|Mean| of the correction")
    variances.legend()


def measured(**options):
    """The mean cost, the true root-mean-square error, and that it was really run."""
    results = []
    while len(results) < (SEEDS if sum(r.cost for r in results) < ENOUGH_COST else 3):
        results.append(check("thermostat", TEXT, seed=len(results), **options))
    error = math.sqrt(statistics.fmean((r.estimate - TRUTH) ** 2 for r in results))
    return statistics.fmean(r.cost for r in results), error, True


def plain(eps, constant):
    """Algorithm 3 on Algorithm 1, told that its bias is constant / √steps."""
    steps, samples = (
        math.ceil(2 * constant**2 / eps**2),
        math.ceil(2 * TRUTH * (1 - TRUTH) / eps**2),
    )
    if steps * samples > MOST_COST:
        return float(steps * samples), eps, False
    return measured(method="fixed", crossing="project", steps=steps, samples=samples)


def main(path):
    figure = Figure((11, 7.5), layout="constrained")
    (variances, means), (gains, errors) = figure.subplots(2, 2)
    by_level(variances, means)
    fine = check(
        "thermostat", method="fixed", crossing="project", steps=1024, samples=10**6, seed=1
    )
    found = {
        PLAIN: [plain(eps, (fine.estimate - TRUTH) * 32) for eps in TOLERANCES],
        PAPER: [measured(method="paper", eps=eps) for eps in TOLERANCES],
        DEFAULT: [measured(eps=eps) for eps in TOLERANCES],
    }
    baseline, _, baseline_run = np.array(found[PLAIN]).T
    for label, points in found.items():
        cost, error, run = np.array(points).T
        for axes, x, y, real in (
            (gains, TOLERANCES, baseline / cost, baseline_run > 0),
            (errors, cost, error, run > 0),
        ):
            (line,) = axes.loglog(x, y, "o-", markerfacecolor="white", label=label)
            axes.plot(x[real], y[real], "o", color=line.get_color())
    gains.set_xscale("log", base=2)
    gains.set(xlabel="ε", title="Gain in cost over plain Monte Carlo")
    errors.set(xlabel="path-steps", title="True error, for ε = 1/8 … 1/256")
    gains.legend(title="hollow: extrapolated, not run")
    figure.savefig(path, dpi=80)

    table("ε", *(f"{label}: cost, true error / ε" for label in found))
    for eps, *points in zip(TOLERANCES, *found.values(), strict=True):
        cells = [
            f"{c:.1e}, " + (f"{e / eps:.1f}" if run else "extrapolated") for c, e, run in points
        ]
        row(f"1/{1 / eps:.0f}", *cells)


if __name__ == "__main__":
    main(sys.argv[1])
