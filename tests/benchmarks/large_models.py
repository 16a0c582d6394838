"""The time and the memory of a first run of large models, at full size and at a tenth of it.

python tests/benchmarks/large_models.py [NAME ...]

Each run is the whole command, with one worker and an empty cache. It needs a Unix system.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import row, table


def guarded_modes(n):
    """A ladder. Each mode has a drift of its own, and a guard that leads to the next mode."""
    text = '[initial]\nmode = "m0"\nx = 0\n'
    for i in range(n):
        text += f'[modes.m{i}]\ndx = "({1 + i / n} - 0.1 * x) * dt + 0.3 * dW"\n'
    for i in range(n - 1):
        text += f'[[transitions]]\nfrom = "m{i}"\nto = "m{i + 1}"\nwhen = "x >= {(i + 1) / n}"\n'
    return text, "P=? [ F<=1 x >= 1.4 ]"


def chain_of(subject, n):
    """A drift that falls in n stairs as the subject goes from 0 to 1."""
    stairs = "".join(f"{subject} < {(i + 1) / n} ? {1.5 - i / n} : " for i in range(n - 1))
    text = f'[initial]\nx = 0\n[equations]\ndx = "({stairs}0.5) * dt + 0.3 * dW"\n'
    return text, "P=? [ F<=1 x >= 1 ]"


def chain_of_state(n):
    return chain_of("x", n)


def chain_of_time(n):
    return chain_of("t", n)


def indexed(n, drift):
    text = f"""
[parameters]
N = {n}
[indices]
i = "N"
j = "N"
[initial]
"x[i]" = "sin(i)"
[equations]
"dx[i]" = "({drift}) * dt + 0.3 * dW[i]"
"""
    return text, "P=? [ F<=1 x[0] >= 0.3 ]"


def ring(n):
    return indexed(n, "x[mod(i - 1, N)] - 2 * x[i] + x[mod(i + 1, N)] - x[i]^3")


def weighted_tanh(n):
    """A recurrent network, with a weight for each pair."""
    return indexed(n, "-x[i] + sum(cos(i * j + i) / N * tanh(x[j]) for j)")


def tanh_of_differences(n):
    return indexed(n, "-x[i] + sum(tanh(x[j] - x[i]) for j) / N")


def reactions(n):
    """A ring of n / 2 species. Each turns into either of its neighbours."""
    text = f'[parameters]\nN = {n // 2}\n[indices]\ni = "N"\n[initial]\n"X[i]" = 5\n'
    for rate, step in ((1, "+ 1"), (0.5, "- 1")):
        other = f"X[mod(i {step}, N)]"
        reset = f'{{ "X[i]" = "X[i] - 1", "{other}" = "{other} + 1" }}'
        text += f'[[transitions]]\nrate = "{rate} * X[i]"\nreset = {reset}\n'
    return text, "P=? [ F<=1 X[0] >= 8 ]"


SIZES = {
    guarded_modes: 250,
    chain_of_state: 190,
    chain_of_time: 190,
    ring: 1000,
    weighted_tanh: 200,
    tanh_of_differences: 200,
    reactions: 500,
}


def first_run(text, question):
    """The seconds of the whole command, on the clock and on the processor, and its peak in MB."""
    with tempfile.TemporaryDirectory() as folder:
        model = Path(folder, "model.toml")
        model.write_text(text)
        # Without -P, a checkout in the working directory would hide the installed copy.
        command = [sys.executable, "-P", "-m", "mlmc_plugins", "check", model, question]
        command += ["--eps=0.1", "--seed=1", "--workers=1"]
        began = time.perf_counter()
        process = subprocess.Popen(
            command, env=os.environ | {"MLMC_CACHE_DIR": folder}, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss // 1024


if __name__ == "__main__":
    began = time.process_time()
    for _ in range(100):
        np.random.default_rng(1).standard_normal(10**6)
    print(f"NumPy draws 1e8 normals in {time.process_time() - began:.2f} CPU seconds.")
    table("Model", "Size", "Seconds", "CPU seconds", "Peak MB", "CPU at a tenth", "Ratio")
    for model, size in SIZES.items():
        if model.__name__ in sys.argv or len(sys.argv) == 1:
            _, small, _ = first_run(*model(size // 10))
            seconds, cpu, megabytes = first_run(*model(size))
            row(model.__name__, size, seconds, cpu, megabytes, small, cpu / small)
