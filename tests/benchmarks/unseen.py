"""Random questions that rest on a rare, large value or on a second route to a rare event.

    python tests/benchmarks/unseen.py [--models 600] [--first-seed 0] [--only FAMILY]

An answer is wrong if it has converged and is more than 4 eps off, or if it has not converged and
its interval misses the truth by more than 4 eps. Exits with 1 if one is wrong.
"""

import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from generated import unseen
from outcomes import Outcome, report


def family_of(seed):
    return unseen.FAMILIES[seed % len(unseen.FAMILIES)].__name__


def outcome_of(seed, max_seconds):
    question = unseen.question_of(seed)
    result = question.ask(seed, max_seconds=max_seconds)
    (low, high), truth = result.interval, question.truth
    converged = result.status == "converged"
    error = (result.estimate - truth) / question.eps if converged else math.nan
    wrong = abs(error) > 4 or max(low - truth, truth - high) > 4 * question.eps
    if wrong or not converged:
        found = f"{result.status} at {result.estimate} for {truth}" + " WRONG" * wrong
        print(f"{seed} {family_of(seed)}: {found}", *result.warnings, file=sys.stderr, flush=True)
    return Outcome(
        family_of(seed), converged, abs(error), wrong, low <= truth <= high, result.seconds
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=600)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the names of families")
    parser.add_argument("--max-seconds", type=float, default=30)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.models)
    seeds = [seed for seed in seeds if not given.only or family_of(seed) in given.only]
    with ProcessPoolExecutor(given.workers) as pool:
        outcomes = list(pool.map(partial(outcome_of, max_seconds=given.max_seconds), seeds))
    return report(outcomes)


if __name__ == "__main__":
    sys.exit(main())
