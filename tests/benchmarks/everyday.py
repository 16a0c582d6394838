"""Time to an answer on sixteen ordinary questions, against an expert's own Numba loop for each.

    python tests/benchmarks/everyday.py [--rows relay feeder] [--seeds 5] [--finer]

One core, a warm cache and default options. Times are medians of CPU time. Each seed's run is
followed by a run of the rival, so both meet the same load on the machine.

With --finer we are asked for a fifth of each eps of everyday.tsv. The rival would need 25 times the
samples for that, so its time is multiplied by 25. It would need shorter steps too.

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
WORST_ERROR, FINER = 4, 5
LIMITS = {1: (1.5, 0.5), FINER: (1.0, 0.25)}
"""For each divisor of eps, the limits on one ratio and on their geometric mean."""


def timed(work, *arguments, **options):
    """The CPU time that the work takes, and its result."""
    began = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - began, result


def race(case, seeds, divisor):
    """Print a question's row. Return the ratio of the times, and whether all answers are right."""
    ours = partial(check, case.model(), case.text, eps=case.eps / divisor, workers=1)
    rival, samples = RIVALS[case.name]
    ours(seed=0, eps=case.eps)
    rival(np.random.default_rng(0), 1)
    runs = [
        (*timed(ours, seed=seed), *timed(rival, np.random.default_rng(seed), samples))
        for seed in range(1, seeds + 1)
    ]
    our_times, results, their_times, their_estimates = zip(*runs, strict=True)
    own, theirs = statistics.median(our_times), divisor**2 * statistics.median(their_times)
    errors = [
        max(abs(result.estimate - case.truth) for result in results) / case.eps * divisor,
        max(abs(estimate - case.truth) for estimate in their_estimates) / case.eps,
    ]
    cost = float(statistics.median(result.cost for result in results))
    stepper = results[0].components["stepper"]["name"]
    row(
        f"`{case.name}`",
        case.eps / divisor,
        f"`{stepper}`",
        cost,
        own,
        theirs,
        own / theirs,
        *errors,
    )
    converged = all(result.status == "converged" for result in results)
    return own / theirs, converged and max(errors) < WORST_ERROR


def race_all(cases, seeds, divisor):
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
        ratios[case.name], is_right = race(case, seeds, divisor)
        if not is_right:
            faults.append(f"An answer for {case.name} is wrong, or did not converge.")
    mean = statistics.geometric_mean(ratios.values())
    print(f"\nThe geometric mean of these {len(ratios)} ratios is {mean:.2f}.")
    return ratios, faults


def broken_limits(ratios, cases, divisor):
    worst_ratio, worst_mean = LIMITS[divisor]
    faults = [
        f"The ratio for {name} is above {worst_ratio}."
        for name, ratio in ratios.items()
        if ratio > worst_ratio
    ]
    is_complete = len(ratios) == len(cases)
    if is_complete and statistics.geometric_mean(ratios.values()) > worst_mean:
        faults.append(f"The geometric mean of the first table is above {worst_mean}.")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--rows", nargs="+", choices=RIVALS, default=list(RIVALS), help="the questions to time"
    )
    parser.add_argument("--seeds", type=int, default=5, help="the timed runs of each question")
    parser.add_argument("--finer", action="store_true", help="ask for a fifth of each eps")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    use_one_core()
    faults, divisor = [], FINER if options.finer else 1
    tables = [(EVERYDAY, True)] if options.finer else [(EVERYDAY + LARGER, True), (OTHERS, False)]
    for cases, has_limits in tables:
        if chosen := [case for case in cases if case.name in options.rows]:
            ratios, wrong = race_all(chosen, options.seeds, divisor)
            faults += wrong + (broken_limits(ratios, cases, divisor) if has_limits else [])
    for fault in faults:
        print(fault, file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
