"""Ctrl-C, SIGTERM and SIGKILL, as terminals and batch queues send them."""

import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import psutil
import pytest
from execution.process_helpers import (
    ENDLESS,
    TESTS,
    assert_is_an_estimate,
    running,
    saved_cost,
    wait_until,
)

from mlmc_plugins import check

# The workers are never let go, so only being stopped can end them.
STUCK = """
import pathlib, sys
from execution.held_stepper import HeldInWorkers
from mlmc_plugins import check

options = dict(method="fixed", steps=64, samples=2e9, max_cost=1e13, workers=2)
print(check("thermostat", stepper=HeldInWorkers(pathlib.Path(sys.argv[1])), **options).status)
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_a_signal_to_the_whole_group_as_workers_start(tmp_path, stop):
    file = tmp_path / "run.json"
    with running(ENDLESS, "--workers=2", "--checkpoint", file) as job:
        workers = job.wait_until(job.workers)
        # The first worker is the one at risk. Let it get as far as Python's imports.
        job.wait_until(lambda: is_gone(workers[0]) or sum(workers[0].cpu_times()[:2]) > 0.1)
        workers[0].send_signal(stop)
        cost = saved_cost(file)
        job.wait_until(lambda: saved_cost(file) > cost)
        assert not is_gone(workers[0])
        job.signal_all(stop)
        result = job.result(status=130)
        assert all(line.startswith("warning: ") for line in job.errors.splitlines()), job.errors
        assert all(map(is_gone, workers))
    assert (result["status"], result["cost"]) == ("interrupted", saved_cost(file))
    assert_is_an_estimate(result)


def test_a_repeated_sigterm_is_one_request(tmp_path):
    file = tmp_path / "run.json"
    with running(ENDLESS, "--workers=1", "--checkpoint", file) as job:
        job.wait_until(lambda: saved_cost(file))
        wait_until(lambda: job.process.terminate() or "interrupted" in job.errors)
        _, output = job.finish()
    assert '"status": "interrupted"' in output


@pytest.mark.parametrize(
    ("stop", "printed"), [(signal.SIGTERM, "interrupted\n"), (signal.SIGKILL, "")]
)
@pytest.mark.slow
def test_busy_workers_end_with_the_program(tmp_path, stop, printed):
    with running("", tmp_path, program=[sys.executable, "-c", STUCK], PYTHONPATH=TESTS) as job:
        job.wait_until(lambda: any(tmp_path.iterdir()))
        workers = job.workers()
        job.process.send_signal(stop)
        assert job.finish()[1] == printed
        wait_until(lambda: all(map(is_gone, workers)))


@dataclass
class Watching:
    """Notes who handles SIGTERM during a run."""

    _seen: set

    def step(self, step):
        self._seen.add(signal.getsignal(signal.SIGTERM))
        return step.x + step.drift() * step.dt


def handlers_in_a_run():
    seen = set()
    check("gbm", "digital", stepper=Watching(seen), method="fixed", steps=2, samples=9, workers=1)
    return seen


@pytest.fixture
def handle_sigterm():
    before = signal.getsignal(signal.SIGTERM)
    yield lambda handler: signal.signal(signal.SIGTERM, handler)
    signal.signal(signal.SIGTERM, before)


def test_the_default_handler_is_put_back(handle_sigterm):
    handle_sigterm(signal.SIG_DFL)
    assert any(map(callable, handlers_in_a_run()))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda number, frame: None])
def test_the_programs_own_handler_is_left_alone(handle_sigterm, handler):
    handle_sigterm(handler)
    assert handlers_in_a_run() == {handler}


def test_other_threads_leave_signals_alone(handle_sigterm):
    handle_sigterm(signal.SIG_DFL)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(handlers_in_a_run).result() == {signal.SIG_DFL}
