"""Time to an answer on sixteen ordinary questions, against an expert's own Numba loop for each.

    python tests/benchmarks/everyday.py [--rows relay feeder] [--seeds 5]

One core, a warm cache and default options. Times are medians of CPU time. Each seed's run is
followed by a run of the rival, so both meet the same load on the machine.

The limits on speed apply to the eleven questions of everyday.tsv and larger.tsv. The five of
others.tsv show how far the speed carries over to other shapes of model. Exits with 1 if a limit is
broken, or if any answer is wrong, be it ours or a rival's.
"""

import argparse
import statistics
import sys
import time
from functools import partial
from pathlib import Path

import by_hand
import by_hand_larger
import by_hand_others
import numpy as np
from timing import row, table, use_one_core

sys.path.insert(0, str(Path(__file__).parents[1]))

from known import EVERYDAY, LARGER, OTHERS

from mlmc_plugins import check

RIVALS = by_hand.RIVALS | by_hand_larger.RIVALS | by_hand_others.RIVALS
WORST_RATIO, WORST_MEAN, WORST_ERROR = 2.5, 1.0, 4


def timed(work, *arguments, **options):
    """The CPU time that the work takes, and its result."""
    began = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - began, result


def race(case, seeds):
    """Print a question's row. Return the ratio of the times, and whether all answers are right."""
    ours = partial(check, case.model(), case.text, eps=case.eps, workers=1)
    rival, samples = RIVALS[case.name]
    ours(seed=0)
    rival(np.random.default_rng(0), 1)
    runs = [
        (*timed(ours, seed=seed), *timed(rival, np.random.default_rng(seed), samples))
        for seed in range(1, seeds + 1)
    ]
    our_times, results, their_times, their_estimates = zip(*runs, strict=True)
    own, theirs = statistics.median(our_times), statistics.median(their_times)
    errors = [
        max(abs(estimate - case.truth) for estimate in estimates) / case.eps
        for estimates in ([result.estimate for result in results], their_estimates)
    ]
    cost = float(statistics.median(result.cost for result in results))
    stepper = results[0].components["stepper"]["name"]
    row(f"`{case.name}`", case.eps, f"`{stepper}`", cost, own, theirs, own / theirs, *errors)
    converged = all(result.status == "converged" for result in results)
    return own / theirs, converged and max(errors) < WORST_ERROR


def race_all(cases, seeds):
    """Print a table of questions. Return the ratios by name, and a list of faults."""
    table(
        "Model",
        "eps",
        "Stepper",
        "Path-steps",
        "Ours, s",
        "By hand, s",
        "Ratio",
        "Our worst error / eps",
        "Its worst error / eps",
    )
    ratios, faults = {}, []
    for case in cases:
        ratios[case.name], is_right = race(case, seeds)
        if not is_right:
            faults.append(f"An answer for {case.name} is wrong, or did not converge.")
    mean = statistics.geometric_mean(ratios.values())
    print(f"\nThe geometric mean of these {len(ratios)} ratios is {mean:.2f}.")
    return ratios, faults


def broken_limits(ratios):
    faults = [
        f"The ratio for {name} is above {WORST_RATIO}."
        for name, ratio in ratios.items()
        if ratio > WORST_RATIO
    ]
    is_complete = len(ratios) == len(EVERYDAY + LARGER)
    if is_complete and statistics.geometric_mean(ratios.values()) > WORST_MEAN:
        faults.append(f"The geometric mean of the first table is above {WORST_MEAN}.")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--rows", nargs="+", choices=RIVALS, default=list(RIVALS), help="the questions to time"
    )
    parser.add_argument("--seeds", type=int, default=5, help="the timed runs of each question")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    use_one_core()
    faults = []
    for cases, has_limits in (EVERYDAY + LARGER, True), (OTHERS, False):
        if chosen := [case for case in cases if case.name in options.rows]:
            ratios, wrong = race_all(chosen, options.seeds)
            faults += wrong + (broken_limits(ratios) if has_limits else [])
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
