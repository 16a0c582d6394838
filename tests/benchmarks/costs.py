"""Median costs in path-steps, and the behaviour of verdicts and distribution functions.

python tests/benchmarks/costs.py
"""

import statistics

import numpy as np
from timing import row, table

from mlmc_plugins import cdf, check

COMFORT, PEAK = "[ G<=1 theta <= limit ]", "maximum(theta, 1)"
CALL = "E=? [ exp(-r) * final(max(S - 100, 0), 1) ]"
RUNS = [
    ("thermostat", f"P=? {COMFORT}", 1e-3, 41),
    ("thermostat", f"P=? {COMFORT}", 1e-4, 3),
    ("thermostat", f"P>=0.5 {COMFORT}", 1e-3, 11),
    ("relay", "P=? [ G<=1 x < 1.6 ]", 1e-3, 7),
    ("gbm", CALL, 5e-3, 11),
    ("gbm", "P=? [ final(S, 1) > 100 ]", 2e-4, 11),
]


def main():
    table("Model", "Property", "eps", "Seeds", "Median cost", "Greatest")
    for model, text, eps, seeds in RUNS:
        costs = [float(check(model, text, eps=eps, seed=s).cost) for s in range(seeds)]
        row(model, f"`{text}`", eps, seeds, statistics.median(costs), max(costs))

    points, seeds = np.linspace(20.2, 20.5, 50), range(3)
    together = statistics.median(
        cdf("thermostat", PEAK, at=points, seed=s).results[0].cost for s in seeds
    )
    alone = max(
        statistics.median(check("thermostat", f"P=? [ {PEAK} <= {x} ]", seed=s).cost for s in seeds)
        for x in points[::5]
    )
    print(f"\nFifty points cost {together:.2g}; the costliest of ten of them alone {alone:.2g}.")

    claim = f"P>=0.7212604 {COMFORT}"
    verdicts = [check("thermostat", claim, eps=0.003, seed=s).verdict for s in range(200)]
    print(f"With the bound at the truth, {verdicts.count('undecided')} of 200 are undecided.")


if __name__ == "__main__":
    main()
