"""What quasi-random points gain, and what two further techniques would add to them.

    python tests/benchmarks/quasi.py [--qmcpy]

The first table has the factors by which the variance of a level's mean falls, at 65,536 samples:

- Sobol': the points as the product uses them.
- With a control variate: the least-squares linear function of all the coordinates is taken off.
- With one direction integrated out: each sample is the mean of 16 paths that differ only in their
  first coordinate. Doing that exactly would take at least four paths, to find where the outcome
  changes, so it would have to gain a further factor of 4.

With --qmcpy, which needs that package, a second table races it on an Asian call. It is told to take
64 steps. Exits with 1 if we take over half of its time, or if an answer is wrong.
"""

import argparse
import statistics
import sys
from functools import partial
from pathlib import Path

import numpy as np
from everyday import WORST_ERROR, timed
from timing import row, table, use_one_core

sys.path.insert(0, str(Path(__file__).parents[1]))

from known import EVERYDAY, LARGER, OTHERS

from mlmc_plugins import check
from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import Scramblings
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.sampling.quasi import coordinates_of, with_draws

CASES = {case.name: case for case in EVERYDAY + LARGER + OTHERS}
LEVELS = {"thermostat": 2, "relay": 2, "ou": 3, "neuron": 3, "heston": 2, "stiff": 0, "asian": 1}
SAMPLES, NODES, WORST_RATIO = 2**16, 16, 0.5


def gains(case, level):
    session = Session(case.model(), {"seed": 1}, ["seed", "quasi"])
    sampler = session.tuned_sampler(session.quantity(session.read(case.text)), None, Budget())
    layout, batch = sampler.quasi_layout("single", level), sampler.batch("single", level, SAMPLES)
    coordinates = coordinates_of(batch, layout)

    def payoffs(first):
        own = np.vstack([first, coordinates[1:]])
        return sampler.outcomes(with_draws(batch, layout, own), Budget())[1]

    values = payoffs(coordinates[0])
    slopes = np.linalg.lstsq(coordinates.T, values - values.mean())[0]
    # A sample's nodes are equally spaced quantiles, with an offset that is its first coordinate's.
    normal = statistics.NormalDist()
    offsets, quantile = np.vectorize(normal.cdf)(coordinates[0]), np.vectorize(normal.inv_cdf)
    smooth = np.mean([payoffs(quantile((k + offsets) / NODES)) for k in range(NODES)], axis=0)
    rows = np.array([values, values - slopes @ coordinates, smooth])
    scramblings = Scramblings.of(rows, np.arange(SAMPLES))
    return layout.cells, *(float(values.var()) / scramblings.variance(k) for k in range(3))


def with_qmcpy(eps, seed):
    import qmcpy

    option = qmcpy.FinancialOption(
        qmcpy.DigitalNetB2(64, seed=seed),
        option="ASIAN",
        volatility=0.2,
        start_price=100,
        strike_price=100,
        interest_rate=0.05,
        asian_mean_quadrature_rule="TRAPEZOIDAL",
    )
    return float(qmcpy.CubQMCSobolG(option, abs_tol=eps).integrate()[0])


def race(eps, seeds=9):
    """Print a row of median CPU times, after a run to warm up. Return whether the limits hold."""
    case = CASES["asian"]
    ours = partial(check, case.model(), case.text, eps=eps, workers=1)
    runs = [(*timed(ours, seed=seed), *timed(with_qmcpy, eps, seed)) for seed in range(seeds + 1)]
    our_times, results, their_times, estimates = zip(*runs[1:], strict=True)
    own, theirs = statistics.median(our_times), statistics.median(their_times)
    errors = [
        max(abs(estimate - case.truth) for estimate in side) / eps
        for side in ([result.estimate for result in results], estimates)
    ]
    row(eps, own, theirs, own / theirs, *errors)
    return own / theirs <= WORST_RATIO and max(errors) < WORST_ERROR


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--qmcpy", action="store_true", help="race QMCPy too")
    options = parser.parse_args()
    use_one_core()
    table(
        "Model",
        "Time steps",
        "Sobol'",
        "With a control variate",
        "With one direction integrated out",
    )
    for name, level in LEVELS.items():
        row(f"`{name}`", *gains(CASES[name], level))
    if not options.qmcpy:
        return 0
    table("eps", "Ours, s", "QMCPy, s", "Ratio", "Our worst error / eps", "Its worst error / eps")
    return 0 if min(race(0.005), race(0.001)) else 1


if __name__ == "__main__":
    sys.exit(main())
