"""Is a converged answer ever wrong? Random models with exact answers, at eps 0.005.

    python tests/benchmarks/random_models.py [--models 1300] [--first-seed 0] [--only FAMILY]

A converged answer that is more than 4 eps off is repeated with another seed. Each model that is
wrong, refused or not converged in 10 seconds is listed by its seed. Exits with 1 if one is wrong.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from generated import trial
from outcomes import Outcome, report

from mlmc_plugins import Error


def outcome_of(seed, **options):
    family, question = trial.family_of(seed).__name__, trial.question_of(seed)
    try:
        first = trial.estimate(question, seed, **options)
        converged = first.result.status in ("converged", "decided")
        wrong = (
            converged
            and first.error > 4
            and trial.estimate(question, seed + 1, **options).error > 4
        )
        given, right = (converged and trial.verdict(question, seed, **options)) or (
            "undecided",
            None,
        )
    except Error as error:
        print(f"{seed} {family}: {error}", file=sys.stderr, flush=True)
        return Outcome(family)
    decided = given != "undecided"
    if not converged or first.error > 4 or (decided and given != right):
        found = f"{first.result.status} at {first.result.estimate} for {question.truth}, {given}"
        print(f"{seed} {family}: {found}", *first.result.warnings, file=sys.stderr, flush=True)
    return Outcome(
        family,
        converged,
        first.error,
        wrong,
        first.is_covered,
        first.result.seconds,
        decided,
        decided and given != right,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=1300)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the names of families")
    parser.add_argument("--stepper", default="auto")
    parser.add_argument("--max-seconds", type=float, default=10)
    parser.add_argument("--max-cost", type=float)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.models)
    seeds = [s for s in seeds if not given.only or trial.family_of(s).__name__ in given.only]
    run = partial(
        outcome_of, stepper=given.stepper, max_seconds=given.max_seconds, max_cost=given.max_cost
    )
    with ProcessPoolExecutor(given.workers) as pool:
        outcomes = list(pool.map(run, seeds))
    return report(outcomes)


if __name__ == "__main__":
    sys.exit(main())
