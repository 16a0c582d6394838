"""The monitors agree with the definition of the logic, for random formulas on random paths.

The definition works on the whole set of times at which each part holds, as a list of intervals.
The paths are piecewise linear. No two thresholds or windows are equal, so the ends of an interval
matter only at resets.
"""

import math
import os
import random
from dataclasses import replace

import numpy as np
import pytest
from sampling.sampling_helpers import sampler_of

from hybrid_models import ModelError, build
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.sampling.recording import record

PATHS, END = 50, 10
JUST_AFTER = 1e-9
"""A reset may end the left side of a U, and meet its right side, in one instant."""
SPEEDS = {"u": "uniform(-3, 3) - x", "v": "uniform(-3, 3) - y"}
ZIGZAG = build(
    initial={"x": "uniform(-1, 1)", "y": "uniform(-1, 1)", "u": 1, "v": -1},
    equations={"dx": "u * dt", "dy": "v * dt"},
    transitions=[
        {"rate": 2, "reset": SPEEDS},
        {"rate": 0.3, "reset": {"x": "uniform(-1, 1)"}},
    ],
)


def complement(spans):
    ends = [0, *(end for span in spans for end in span), math.inf]
    return [(a, b) for a, b in zip(ends[::2], ends[1::2], strict=True) if a < b]


def union(spans):
    joined = []
    for a, b in sorted(span for span in spans if span[0] < span[1]):
        if joined and a <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], b))
        else:
            joined.append((a, b))
    return joined


def common(left, right):
    return union((max(a, c), min(b, d)) for a, b in left for c, d in right)


def above(t, x, level):
    spans = []
    for t0, t1, x0, x1 in zip(t, t[1:], x, x[1:], strict=False):
        cut = t0 + (t1 - t0) * (level - x0) / (x1 - x0) if (x0 > level) != (x1 > level) else t0
        spans.append((t0 if x0 > level else cut, t1 if x1 > level else cut))
    return union(spans)


def until(hold, goal, start, end):
    """The times s with the goal at some t in [s + start, s + end], and ``hold`` from s to t."""
    spans = [
        (max(c - end, a), d - start)
        for a, b in hold
        for c, d in common([(a, b + JUST_AFTER)], goal)
    ]
    return union(spans + (goal if start == 0 else []))


def formula(rng, depth, is_top):
    """Return a random formula's text, and a function from a trace to the times at which it
    holds."""
    kind = rng.choice("FGU" * 2 * bool(depth) + "!&|" + "a" * (0 if is_top else 6))
    if kind == "a":
        row, level = rng.randrange(2), round(rng.uniform(-1, 1), 6)
        return f"{'xy'[row]} > {level}", lambda p: above(p.t, p.x[row], level)
    if kind in "!&|":
        (a, f), (b, g) = (formula(rng, depth, is_top) for _ in range(2))
        return {
            "!": (f"!({a})", lambda p: complement(f(p))),
            "&": (f"({a}) & ({b})", lambda p: common(f(p), g(p))),
            "|": (f"!({a}) => ({b})", lambda p: union(f(p) + g(p))),
        }[kind]
    start = round(rng.uniform(0, 1), 6) if is_top and rng.random() < 0.4 else 0
    end = round(start + rng.uniform(0.1, 3 if is_top else 1.5), 6)
    (a, f), (b, g), always = formula(rng, 0, False), formula(rng, depth - 1, False), [(0, math.inf)]
    window = f"[{start},{end}] ({b})"
    return {
        "F": (f"F{window}", lambda p: until(always, g(p), start, end)),
        "G": (f"G{window}", lambda p: complement(until(always, complement(g(p)), start, end))),
        "U": (f"({a}) U{window}", lambda p: until(f(p), g(p), start, end)),
    }[kind]


def disagreements(seed):
    rng = random.Random(seed)
    while True:
        try:
            text, times = formula(rng, 2, True)
            if len(text) < 300:
                sampler = sampler_of(ZIGZAG, f"P=? [ {text} ]")
                break
        except ModelError as error:
            if "memory of the path" not in str(error):
                raise
    _, values = sampler.outcomes(sampler.batch("lone", 0, PATHS, seed), Budget())
    whole = sampler_of(ZIGZAG, f"E=? [ final(x, {END}) ]")
    recipe = replace(whole.job.recipe, scheme=sampler.job.recipe.scheme)  # It takes the same draws.
    traces = record(recipe, whole.batch("lone", 0, PATHS, seed), range(PATHS), Budget())
    truths = [any(a == 0 for a, _ in times(trace)) for trace in traces]
    return [(seed, text)] if np.any(values != truths) else []


SLOW = int(os.environ.get("MLMC_TEST_FORMULAS", 200))


@pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, SLOW), marks=pytest.mark.slow)]
)
def test_monitors_agree_with_the_definition(seeds):
    assert [found for seed in seeds for found in disagreements(seed)] == []
