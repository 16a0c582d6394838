"""Time to an answer on seven ordinary questions, against an expert's own Numba loop for each.

    python tests/benchmarks/everyday.py

One core, a warm cache and default options. Each seed's run is followed by a run of the rival, so
both meet the same load on the machine. Exits with 1 if a limit is broken.
"""

import statistics
import sys
from functools import partial
from pathlib import Path

import numpy as np
from by_hand import RIVALS
from timing import best, row, table, use_one_core

sys.path.insert(0, str(Path(__file__).parents[1]))

from known import EVERYDAY

from mlmc_plugins import check

SEEDS = range(1, 8)
WORST_RATIO, WORST_MEAN, WORST_ERROR = 5, 2.5, 4


def main():
    use_one_core()
    table(
        "Model",
        "eps",
        "Stepper",
        "Path-steps",
        "Ours, s",
        "By hand, s",
        "Ratio",
        "Worst error / eps",
    )
    ratios, sound = [], True
    for case in EVERYDAY:
        ours = partial(check, case.model(), case.text, eps=case.eps, workers=1)
        rival, samples = RIVALS[case.name]
        ours(seed=0), rival(np.random.default_rng(0), 1)
        runs = [
            (
                best(partial(ours, seed=seed), 1),
                best(partial(rival, np.random.default_rng(seed), samples), 1)[0],
            )
            for seed in SEEDS
        ]
        results = [result for (_, result), _ in runs]
        own, theirs = (
            statistics.median(s for (s, _), _ in runs),
            statistics.median(s for _, s in runs),
        )
        error = max(abs(result.estimate - case.truth) for result in results) / case.eps
        cost, stepper = (
            float(statistics.median(r.cost for r in results)),
            results[0].components["stepper"]["name"],
        )
        row(f"`{case.name}`", case.eps, f"`{stepper}`", cost, own, theirs, own / theirs, error)
        ratios.append(own / theirs)
        sound &= error < WORST_ERROR and all(result.status == "converged" for result in results)
    mean = statistics.geometric_mean(ratios)
    print(f"\nThe geometric mean of the ratios is {mean:.2f}.")
    return 0 if sound and max(ratios) <= WORST_RATIO and mean <= WORST_MEAN else 1


if __name__ == "__main__":
    sys.exit(main())
