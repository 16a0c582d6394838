"""Coupled populations: the cost of a path as they grow, and running them apart against together.

python tests/benchmarks/coupled.py [NAME ...]
"""

import sys
import time
from pathlib import Path
from unittest import mock

from timing import row, table

from hybrid_models import load
from mlmc_plugins import check
from mlmc_plugins.sampling import job

MODELS = Path(__file__).parent.parent / "populations" / "models"
QUESTIONS = {
    "feeder": (30, 0.02),
    "sampled": (40, 0.005),
    "ring": (30, 0.02),
    "grid": (40, 0.02),
    "synapse": (80, 0.005),
    "spiking": (80, 0.02),
    "epidemic": (600, 0.005),
}
"""For each model, a size at which its units run apart, and the eps to ask for."""


def timed(name, size, **options):
    """Return the result of a warm run, its seconds, and the seconds that the first run added."""
    seconds = []
    for _ in range(2):
        model, start = load(MODELS / f"{name}.toml", {"N": size}), time.process_time()
        result = check(model, seed=1, workers=1, **options)
        seconds.append(time.process_time() - start)
    return result, seconds[1], seconds[0] - seconds[1]


def growth():
    table("Units in feeder", "µs for each step of a path")
    for size in (30, 300):
        result, seconds, _ = timed("feeder", size, eps=0.01, rare="off")
        row(size, f"{1e6 * seconds / result.cost:.2f}")


def apart_and_together(names):
    table("Model", "Units", "Apart", "s", "First run adds, s", "Together", "s", "First run adds, s")
    for name in names:
        size, eps = QUESTIONS[name]
        runs = [timed(name, size, eps=eps)]
        with mock.patch.object(job, "_coupled_plan_of", return_value=None):
            runs.append(timed(name, size, eps=eps))
        cells = [(f"{r.estimate:.4f}", f"{warm:.1f}", f"{first:.1f}") for r, warm, first in runs]
        row(name, size, *cells[0], *cells[1])


if __name__ == "__main__":
    if not sys.argv[1:]:
        growth()
    apart_and_together(sys.argv[1:] or QUESTIONS)
