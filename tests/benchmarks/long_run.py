"""Long-run values: their time against an expert's Numba run, and how often the interval holds.

    python tests/benchmarks/long_run.py speed
    python tests/benchmarks/long_run.py coverage [--seeds 200] [--first-seed 0] [--only MODEL]

``speed`` takes one core and a warm cache. Each rival is one long path that is told its step and its
warm-up, and is just long enough for the same eps. ``coverage`` repeats each row of long_run.tsv
that has an answer, at twice its eps. Exits with 1 if we are slower, or the pooled coverage is below
93.5%.
"""

import argparse
import math
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numba
import numpy as np
from by_hand import touch
from everyday import timed
from timing import row, table, use_one_core

sys.path.insert(0, str(Path(__file__).parents[1]))

from known import LONG_RUN

from mlmc_plugins import check

LEAST_COVERAGE, LOOSENESS = 0.935, 2


@numba.njit(fastmath=True)
def thermostat(rng):
    """The share of the time in the mode on. Its asymptotic variance is 0.023 hours."""
    step, warm_up, length = 0.25, 10.0, 0.023 / 0.00045**2
    theta, is_on, t, time_on = 20.0, False, 0.0, 0.0
    while t < warm_up + length:
        target, sigma, edge, side = (11.0, 0.22, 19.75, -1) if is_on else (32.0, 0.2, 20.25, 1)
        drift = (target - theta) / 15 * step * (1 - step / 30)
        end = theta + drift + sigma * math.sqrt(step) * rng.standard_normal()
        share = touch(rng, side * (edge - theta) / sigma, side * (edge - end) / sigma, step)
        time_on += min(share, 1) * step * (is_on and t >= warm_up)
        t += min(share, 1) * step
        theta, is_on = (end, is_on) if share > 1 else (edge, not is_on)
    return time_on / length


@numba.njit(fastmath=True)
def tandem(rng):
    """The mean number of customers, by uniformisation. Its asymptotic variance is 2e5."""
    arrival, first_rate, second_rate = 2.85, 3.0, 4.0
    rate = arrival + first_rate + second_rate
    warm_up, events = int(5000 * rate), int(2e5 / 0.2**2 * rate)
    first = second = total = 0
    for k in range(warm_up + events):
        u = rate * rng.random()
        moves = (arrival <= u < arrival + first_rate) & (first > 0)
        first += (u < arrival) - moves
        second += moves - ((u >= arrival + first_rate) & (second > 0))
        total += (first + second) * (k >= warm_up)
    return total / events


RIVALS = {"thermostat": thermostat, "tandem": tandem}


def speed(seeds=3):
    use_one_core()
    table("Model", "eps", "Path-steps", "Ours, s", "By hand, s", "Ratio")
    is_faster = True
    for case in (case for case in LONG_RUN if case.name in RIVALS):
        ours, rival = (
            partial(check, case.model(), case.text, eps=case.eps, workers=1),
            RIVALS[case.name],
        )
        ours(seed=0), rival(np.random.default_rng(0))
        runs = [
            (*timed(ours, seed=seed), *timed(rival, np.random.default_rng(seed)))
            for seed in range(1, seeds + 1)
        ]
        own, results, theirs, estimates = zip(*runs, strict=True)
        for estimate in (*estimates, *(result.estimate for result in results)):
            assert abs(estimate - case.truth) < 4 * case.eps, (case.name, estimate)
        own, theirs = statistics.median(own), statistics.median(theirs)
        cost = float(statistics.median(result.cost for result in results))
        row(f"`{case.name}`", case.eps, cost, own, theirs, own / theirs)
        is_faster &= own <= theirs
    return is_faster


def one_run(number, seed):
    case = LONG_RUN[number]
    eps = LOOSENESS * case.eps
    result = check(case.model(), case.text, eps=eps, seed=seed, workers=1)
    is_covered = result.interval[0] <= case.truth <= result.interval[1]
    return result.status == "converged", is_covered, (result.estimate - case.truth) / eps


def coverage(seeds, only, workers):
    def report(label, runs):
        converged, covered, errors = np.array(runs).T
        shares = (f"{100 * each.mean():.1f}%" for each in (converged, covered))
        row(label, len(runs), *shares, math.sqrt((errors**2).mean()), float(abs(errors).max()))
        return covered.mean()

    table("Question", "Runs", "Converged", "Coverage", "RMSE / eps", "Worst / eps")
    everything = []
    with ProcessPoolExecutor(workers) as pool:
        for number, case in enumerate(LONG_RUN):
            if not only or case.name in only:
                runs = [*pool.map(partial(one_run, number), seeds)]
                report(f"`{case.name}`, `{case.text}`", runs)
                everything += runs
    return report("all", everything) >= LEAST_COVERAGE


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["speed", "coverage"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", help="the names of models")
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    passed = speed() if given.what == "speed" else coverage(seeds, given.only, given.workers)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
