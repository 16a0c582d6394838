"""What the benchmarks share."""

import os
import time


def use_one_core():
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def best(work, repeats=3):
    """The least time that the work takes, and its result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def in_turn(works, repeats=5):
    """Like ``best`` for each, but taking turns, so that all meet the same load on the machine."""
    works = list(works)
    rounds = [[best(work, 1) for work in works] for _ in range(repeats + 1)]
    return [min(timed[1:], key=lambda each: each[0]) for timed in zip(*rounds, strict=True)]


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )


def table(*headings):
    print()
    row(*headings)
    print("|---" * len(headings) + "|")
