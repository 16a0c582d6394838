"""A delay equation, against a ring buffer written by hand in Numba.

    python tests/benchmarks/shower.py [--seeds 5]

The question is whether x(6) > 0.5, for dx = -1.2 x(t - 1) dt + 0.5 dW. The loop is told the fewest
steps at which its bias is at most eps / 2, and the sample count. Exits with 1 if it is faster.
"""

import argparse
import math
import statistics
import sys

import numpy as np
from by_hand import jit
from everyday import timed
from timing import row, table, use_one_core

from hybrid_models import build
from mlmc_plugins import check

TRUTH = 0.1335253
"""From the normal law, whose moments the method of steps gives."""
STEPS_IN_A_LAG = {0.002: 5, 0.0005: 10}
"""For each eps. The bias of the loop is about 0.025 divided by the square of this."""


@jit
def by_hand(rng, paths, steps):
    """The trapezoidal rule, which is explicit here as the drift reads only the past."""
    ring, above = np.empty(steps + 1), 0
    pull, spread = 0.6 / steps, 0.5 / math.sqrt(steps)
    for _ in range(paths):
        ring[:], x, oldest = 1.0, 1.0, 0
        for _ in range(6 * steps):
            following = oldest + 1 if oldest < steps else 0
            x += spread * rng.standard_normal() - pull * (ring[oldest] + ring[following])
            ring[oldest], oldest = x, following
        above += x > 0.5
    return above / paths


def race(eps, seeds):
    model = build(initial={"x": 1}, equations={"dx": "-1.2 * x(t - 1) * dt + 0.5 * dW"})
    paths = math.ceil(TRUTH * (1 - TRUTH) / (0.75 * eps**2))
    ours, theirs = [], []
    for seed in range(seeds + 1):  # The first run compiles both.
        ours.append(timed(check, model, "P=? [ final(x, 6) > 0.5 ]", eps=eps, seed=seed, workers=1))
        theirs.append(timed(by_hand, np.random.default_rng(seed), paths, STEPS_IN_A_LAG[eps]))
    own, other = (statistics.median(time for time, _ in runs[1:]) for runs in (ours, theirs))
    estimates = [result.estimate for _, result in ours], [estimate for _, estimate in theirs]
    errors = [max(abs(estimate - TRUTH) for estimate in each) / eps for each in estimates]
    row(eps, own, other, own / other, *errors)
    return own <= other and max(errors) < 4


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    seeds = parser.parse_args().seeds
    use_one_core()
    table("eps", "Ours, s", "By hand, s", "Ratio", "Our worst error / eps", "Its worst error / eps")
    passed = [race(eps, seeds) for eps in STEPS_IN_A_LAG]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
