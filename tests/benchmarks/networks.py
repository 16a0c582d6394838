"""The cost of one event as a network of reactions grows, against Gillespie's method in Numba.

    python tests/benchmarks/networks.py

Molecules hop either way round a ring of species. The loop keeps the total rate, which is constant
here, so its only cost that grows with the ring is the search for the molecule that hops.
"""

import numba
import numpy as np
from timing import in_turn, row, table, use_one_core

from hybrid_models import build
from mlmc_plugins import check

MOLECULES = 5


def ring(species):
    transitions = []
    for i in range(species):
        for rate, step in ((1, 1), (0.5, -1)):
            x, y = f"X{i}", f"X{(i + step) % species}"
            transitions.append({"rate": f"{rate} * {x}", "reset": {x: f"{x} - 1", y: f"{y} + 1"}})
    return build(initial={f"X{i}": MOLECULES for i in range(species)}, transitions=transitions)


@numba.njit(fastmath=True)
def by_hand(rng, species, horizon, paths):
    events, total = 0, MOLECULES * species
    for _ in range(paths):
        counts, t = np.full(species, MOLECULES), rng.standard_exponential() / (1.5 * total)
        while t < horizon:
            u, i = rng.random() * total, 0
            while u >= counts[i]:
                u, i = u - counts[i], i + 1
            counts[i] -= 1
            counts[(i + (1 if rng.random() < 2 / 3 else -1)) % species] += 1
            t, events = t + rng.standard_exponential() / (1.5 * total), events + 1
    return events


def nanoseconds(reactions):
    """The time of an event in our run and in the loop. A path has about four for each reaction."""
    model, text = ring(reactions // 2), "P=? [ final(X0, 1) >= 6 ]"
    timed = in_turn(
        [
            lambda: check(model, text, eps=0.1, seed=1, workers=1).cost,
            lambda: by_hand(np.random.default_rng(1), reactions // 2, 1.0, 500),
        ],
        repeats=1,
    )
    return [1e9 * seconds / events for seconds, events in timed]


if __name__ == "__main__":
    use_one_core()
    table("Reactions", "Ours, ns an event", "By hand", "Ratio")
    for reactions in (20, 50, 100, 200, 500, 2000):
        ours, theirs = nanoseconds(reactions)
        row(reactions, ours, theirs, ours / theirs)
