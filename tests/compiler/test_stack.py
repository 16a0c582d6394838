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

from mlmc_plugins import UsageError, check
from mlmc_plugins.compiler.stack import call_interruptibly, call_with_stack
from mlmc_plugins.execution.signals import TimeIsUp, alarm_at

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


def test_a_deadline_does_not_wait_for_the_compiler():
    may_return, has_returned = threading.Event(), threading.Event()

    def work():
        may_return.wait(60)
        has_returned.set()

    with pytest.raises(TimeIsUp), alarm_at(time.monotonic()):
        call_interruptibly(16, work)
    assert not has_returned.is_set()
    may_return.set()
    assert has_returned.wait(60)


ENDLESS_COMPILER = """
import os, signal, sys, threading
import llvmlite.binding as llvm
from mlmc_plugins.cli import main

def emit_object(machine, module):
    os.kill(os.getpid(), signal.{})
    threading.Event().wait()

llvm.TargetMachine.emit_object = emit_object
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.argv[1:] = ["check", "thermostat", "--workers=1"]
sys.exit(main())
"""


@pytest.mark.parametrize("name", ["SIGTERM", pytest.param("SIGINT", marks=pytest.mark.slow)])
def test_the_command_ends_without_waiting_for_the_compiler(name, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", ENDLESS_COMPILER.format(name)],
        env=os.environ | {"MLMC_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == 130
    assert "interrupted" in done.stdout


def test_max_seconds_stops_the_writing_out_of_a_model(monkeypatch):
    def endless(model):
        while True:
            time.sleep(0.01)

    monkeypatch.setattr("mlmc_plugins.api.session.dynamics_of", endless)
    with pytest.raises(UsageError, match="max_seconds ran out while the model was being written"):
        check("thermostat", max_seconds=0.1)
