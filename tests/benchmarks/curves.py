"""Compares the time of a curve of 100 points with that of its most costly point alone.

    python tests/benchmarks/curves.py [NAME]...

Each is timed as a command, in seconds of the processor: first with an empty cache, and then again.
"""

import os
import resource
import subprocess
import sys
import tempfile
from typing import NamedTuple

POINTS = 100


class Case(NamedTuple):
    model: str
    property: str
    """It has ``{}`` in the place of the varied number."""
    values: str
    costliest: float
    eps: float


CASES = {
    "bounded G": Case("thermostat", "P=? [ G<={} theta <= 20.4 ]", "0:24", 24, 0.002),
    "final": Case("ou", "E=? [ final(x, {}) ]", "0:4", 4, 0.003),
    "integral": Case("thermostat", "E=? [ integral(mode == on, {}) ]", "0:24", 24, 0.005),
    "threshold": Case("thermostat", "P=? [ G<=1 theta <= {} ]", "20.26:20.5", 20.28, 0.001),
    "long-run threshold": Case("ou", "S=? [ x <= {} ]", "-2:2", 0, 0.002),
    "Markov chain": Case("tandem", "E=? [ final(first, {}) ]", "0:50", 50, 0.003),
}


def seconds(*arguments: str) -> tuple[float, float]:
    """Run a command twice, of which the first time has nothing compiled."""
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "mlmc_plugins", *arguments, "--seed=1", "--workers=1"]
        environment, times = {**os.environ, "MLMC_CACHE_DIR": cache}, []
        for _ in range(2):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
            times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return times[0], times[1]


def main(names: list[str]) -> None:
    print(f"{'':20}{'first run':^24}{'later run':^24}\n{'':20}" + "   point   curve   ratio" * 2)
    for name in names or CASES:
        model, text, values, costliest, eps = CASES[name]
        point = seconds("check", model, text.format(costliest), f"--eps={eps}")
        varied = f"--vary=v={values}", f"--points={POINTS}", f"--eps={eps}"
        curve = seconds("sweep", model, text.format("v"), *varied)
        cells = (f"{a:8.2f}{b:8.2f}{b / a:8.2f}" for a, b in zip(point, curve, strict=True))
        print(f"{name:20}{''.join(cells)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
