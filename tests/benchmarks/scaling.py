"""Start-up, memory, and two workers against one. Run it on an installed copy, on Linux.

python tests/benchmarks/scaling.py
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

from distributed import Client
from timing import best, row, table

from mlmc_plugins import check

LONG = "check thermostat --eps 0.0002 --seed 1"


def launch(*arguments, **environment):
    """The seconds that a Python process takes, and its peak memory in MB."""
    began = time.perf_counter()
    command = ["/usr/bin/time", "-f", "%M", sys.executable, *arguments]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return time.perf_counter() - began, int(done.stderr.split()[-1]) / 1024


def mlmc(line, *more, **environment):
    # Without -P, a checkout in the working directory would hide the installed copy.
    return launch("-P", "-m", "mlmc_plugins", *line.split(), *more, **environment)


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        run = partial(mlmc, "check thermostat", MLMC_CACHE_DIR=cache)
        cold = run()[0]
        pairs = [(launch("-c", "import numba")[0], run()[0]) for _ in range(11)]
    numba, warm = map(statistics.median, zip(*pairs, strict=True))
    table("Command", "Seconds", "Ratio")
    for label, seconds in {"import numba": numba, "warm cache": warm, "cold cache": cold}.items():
        row(label, seconds, seconds / numba)


def memory():
    table("Samples", "Horizon", "Peak MB")
    for samples, horizon in ((3e5, 1), (3e7, 1), (3e5, 10)):
        line = f"check thermostat --workers 1 --method fixed --steps {16 * horizon} --samples"
        text = f"P=? [ G<={horizon} theta <= 20.5 ]"
        row(samples, horizon, mlmc(line, f"{samples},{samples / 10}", text)[1])


def workers():
    table("Workers", "Seconds", "Speed-up")
    one = min(mlmc(LONG, "--workers=1")[0] for _ in range(2))
    two = min(mlmc(LONG, "--workers=2")[0] for _ in range(2))
    row("1", one, 1.0)
    row("2", two, one / two)
    with Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as dask:
        check("thermostat", executor=dask)
        seconds = best(partial(mlmc, LONG, "--scheduler", dask.scheduler.address), 2)[0]
    row("2 on Dask", seconds, one / seconds)


if __name__ == "__main__":
    start_up()
    memory()
    workers()
