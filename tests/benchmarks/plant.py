"""A plant of wearing machines, against an expert's Numba event loop with a heap.

    python tests/benchmarks/plant.py [--units 100] [--rows availability outage crew]

One core and a warm cache. The loop takes as many paths as give it the same standard error as our
answer has. Exits with 1 if we are slower on a row, or if the two answers disagree.
"""

import argparse
import heapq
import math
import sys

import numba
import numpy as np
from everyday import timed
from timing import row, table, use_one_core

from hybrid_models import build
from mlmc_plugins import check

HORIZON, SHAPE, LOG_MEAN, LOG_DEVIATION = 5000.0, 1.5, 3.0, 0.5


def scales(units):
    return np.linspace(900, 4000, units) * max(units / 100, 0.1)


def plant(units, has_one_crew):
    wear = {"from": "unit[i].up", "after": f"weibull({SHAPE}, scale[i])"}
    mend = {"from": "unit[i].down", "after": f"lognormal({LOG_MEAN}, {LOG_DEVIATION})"}
    components = {"unit[i]": ["up", "down"]}
    transitions = [wear | {"to": "unit[i].down"}, mend | {"to": "unit[i].up"}]
    if has_one_crew:  # The first waiting machine in the list is served first.
        components = {"unit[i]": ["up", "waiting", "down"], "crew": ["idle", "busy"]}
        call = {"from": "unit[i].waiting & crew.idle", "to": "unit[i].down & crew.busy"}
        transitions = [
            wear | {"to": "unit[i].waiting"},
            call | {"when": "true"},
            mend | {"to": "unit[i].up & crew.idle"},
        ]
    return build(
        parameters={"scale": scales(units).tolist()},
        indices={"i": units},
        components=components,
        definitions={"out": "sum(!unit[i].up for i)"},
        transitions=transitions,
    )


@numba.njit(fastmath=True)
def by_hand(rng, paths, scale, has_one_crew, limit):
    """Each path's mean number of machines that are out, or whether that ever reaches a limit."""
    values, state = np.empty(paths), np.empty(len(scale), np.int64)
    for path in range(paths):
        heap = [
            (scale[i] * rng.standard_exponential() ** (1 / SHAPE), i) for i in range(len(scale))
        ]
        heapq.heapify(heap)
        state[:], now, out, area = 0, 0.0, 0, 0.0
        while heap[0][0] < HORIZON and out < limit:
            time, i = heapq.heappop(heap)
            area, now, served = area + out * (time - now), time, -1
            if state[i] == 0:
                state[i], out = 1, out + 1
                served = i if out == 1 or not has_one_crew else -1
            else:
                state[i], out = 0, out - 1
                heapq.heappush(
                    heap, (now + scale[i] * rng.standard_exponential() ** (1 / SHAPE), i)
                )
                served = np.argmax(state == 1) if has_one_crew and out else -1
            if served >= 0:
                state[served] = 2
                heapq.heappush(heap, (now + rng.lognormal(LOG_MEAN, LOG_DEVIATION), served))
        mean = (area + out * (HORIZON - now)) / HORIZON
        values[path] = mean if limit > len(scale) else out >= limit
    return values


ROWS = {
    "availability": (f"E=? [ integral(out, {HORIZON}) / {HORIZON} ]", 5e-4, False, math.inf),
    "outage": (f"P=? [ F<={HORIZON} out >= 6 ]", 5e-3, False, 6.0),
    "crew": (f"P=? [ F<={HORIZON} out >= 28 ]", 5e-3, True, 28.0),
}


def race(name, units, max_seconds):
    text, eps, has_one_crew, limit = ROWS[name]
    model, rng = plant(units, has_one_crew), np.random.default_rng(1)
    options = {"eps": eps, "workers": 1, "max_seconds": max_seconds}
    first, _ = timed(check, model, text, seed=0, **options)
    own, result = timed(check, model, text, seed=1, **options)
    pilot = by_hand(rng, 2000, scales(units), has_one_crew, limit)
    paths = math.ceil(pilot.var() / result.rmse**2)
    theirs, values = timed(by_hand, rng, paths, scales(units), has_one_crew, limit)
    row(name, eps, result.estimate, float(values.mean()), first, own, theirs, own / theirs)
    agrees = abs(result.estimate - values.mean()) < 4 * math.sqrt(2) * result.rmse
    return agrees and result.status == "converged" and own <= theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--units", type=int, default=100)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--max-seconds", type=float, default=120)
    options = parser.parse_args()
    use_one_core()
    table("Question", "eps", "Ours", "By hand", "First run, s", "Ours, s", "By hand, s", "Ratio")
    passed = [race(name, options.units, options.max_seconds) for name in options.rows]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
