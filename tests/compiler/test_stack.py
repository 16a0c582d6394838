"""Large and deep models run in a thread with a small stack.

Each is tried in a process of its own, since running out of stack would crash it.
"""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from mlmc_plugins.compiler.stack import call_with_stack

IN_A_SMALL_THREAD = """
import threading
import numpy as np
from hybrid_models import build
from mlmc_plugins import check

def work():
{}

threading.stack_size(512 * 1024)
threading.Thread(target=work).start()
"""
NETWORK = """
    n = {}
    model = build(
        indices={{"i": n, "j": n}},
        initial={{"x[i]": f"i / {{n}}"}},
        equations={{"dx[i]": f"(-x[i] + sum(tanh(x[j] - x[i]) for j) / {{n}}) * dt + 0.3 * dW[i]"}},
    )
    found = check(model, "E=? [ final(sum(x[i] for i), 1) ]", eps=0.05, seed=1, workers=1)
    # The coupling cancels in the sum, which therefore decays at the rate 1.
    print(found.estimate - (n - 1) / 2 * np.exp(-1), found.rmse)
"""
NESTED = """
    drift = "abs(" * 190 + "t" + ")" * 190
    model = build(initial={"x": 0}, equations={"dx": f"{drift} * dt + dW"})
    found = check(model, "E=? [ final(x, 1) ]", eps=0.05, seed=1, workers=1)
    print(found.estimate - 0.5, found.rmse)
"""


@pytest.mark.parametrize(
    "work",
    [NETWORK.format(24), NESTED, pytest.param(NETWORK.format(46), marks=pytest.mark.slow)],
    ids=["network", "nested", "large network"],
)
def test_a_small_stack_is_enough(work, tmp_path):
    command = [sys.executable, "-c", IN_A_SMALL_THREAD.format(work)]
    out = subprocess.check_output(command, env=os.environ | {"MLMC_CACHE_DIR": str(tmp_path)})
    error, rmse = map(float, out.split())
    assert abs(error) < 4 * rmse <= 0.2


def test_an_error_reaches_the_caller_and_other_threads_keep_their_stack_size():
    usual = threading.stack_size()
    with pytest.raises(ZeroDivisionError):
        call_with_stack(16, divmod, 1, 0)
    assert threading.stack_size() == usual


def test_ctrl_c_waits_for_the_function():
    finished = []

    def work():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        finished.append(True)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            call_with_stack(16, work)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert finished
