"""One seed gives one result, whoever does the work."""

import functools
import json
import math
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pytest
from execution.dask_helpers import local_dask
from execution.held_stepper import HeldInWorkers, HeldOnceSaved
from execution.process_helpers import wait_until

from hybrid_models import batched, build
from mlmc_plugins import SimulationError, UsageError, check, hookimpl
from mlmc_plugins.execution import dispatcher, pace
from mlmc_plugins.execution.cluster import Cluster
from mlmc_plugins.execution.pool import Pool
from mlmc_plugins.execution.threads import Threads
from mlmc_plugins.paths.budget import Budget, CutOff

LONG = {"method": "fixed", "steps": 64, "samples": [15 * 10**5, 5 * 10**4], "seed": 1}


def essence(result):
    return result.estimate, result.interval, result.cost, result.levels, result.status


@pytest.fixture(scope="module")
def alone():
    return essence(check("thermostat", eps=0.002, seed=1, workers=1))


@pytest.fixture(scope="module")
def long_alone():
    return essence(check("thermostat", workers=1, **LONG))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with local_dask(tmp_path_factory.mktemp("dask")) as dask:
        dask.add_worker()
        yield dask


def test_an_executor_gives_the_same_result(alone):
    with ThreadPoolExecutor(3) as threads:
        assert essence(check("thermostat", eps=0.002, seed=1, executor=threads)) == alone


@pytest.fixture
def workers_used(monkeypatch):
    used, share_out = [], dispatcher.Dispatcher._outcomes_from_workers

    def noting(self, workers, *rest):
        used.append(type(workers))
        return share_out(self, workers, *rest)

    monkeypatch.setattr(dispatcher.Dispatcher, "_outcomes_from_workers", noting)
    monkeypatch.setattr(pace, "_SECONDS_WORTH_SENDING", 0)
    return used


def test_threads_give_the_same_result(monkeypatch, workers_used, alone):
    monkeypatch.setattr(pace, "_ITERATIONS_WORTH_A_POOL", math.inf)
    assert essence(check("thermostat", eps=0.002, seed=1, workers=3)) == alone
    assert set(workers_used) == {Threads}


def test_a_program_that_calls_python_gets_no_threads(monkeypatch, workers_used):
    monkeypatch.setattr(pace, "_ITERATIONS_WORTH_A_POOL", math.inf)
    options = {"method": "fixed", "steps": 8, "samples": [9000] * 3, "workers": 2}
    check("thermostat", stepper=HeldOnceSaved(), **options)
    assert not workers_used


def test_threads_give_up_tasks_that_are_no_longer_wanted():
    def endless():
        started.set()
        wait_until(Budget().check)

    threads, started = Threads(1), threading.Event()
    begun, waiting = threads.submit(endless), threads.submit(endless)
    started.wait()
    threads.close()
    assert isinstance(begun.exception(), CutOff)
    assert waiting.cancelled()


@pytest.mark.slow
def test_a_pool_takes_over_from_threads_and_gives_the_same_result(
    monkeypatch, workers_used, long_alone
):
    monkeypatch.setattr(pace, "_ITERATIONS_WORTH_A_POOL", 0)
    pool = Pool.acquire(2)  # Leave a started pool, or the run could end before one starts.
    pool.submit(functools.partial(check, "thermostat", eps=0.1)).result()
    pool.release()
    assert essence(check("thermostat", workers=2, **LONG)) == long_alone
    assert workers_used == [Threads, Pool]


@dataclass
class Heun:
    lock: object = field(default=None, repr=False)

    def step(self, step):
        shock = (step.diffusion() * step.dW).sum(axis=1)
        guess = step.x + step.drift() * step.dt + shock
        return step.x + (step.drift() + step.drift(guess)) / 2 * step.dt + shock

    @hookimpl
    def mlmc_steppers(self):
        return {"heun": self}


@pytest.mark.slow
def test_dask_from_python_and_from_the_command_line(cluster, alone):
    assert essence(check("thermostat", eps=0.002, seed=1, executor=cluster.client)) == alone
    line = f"check thermostat --eps 0.002 --seed 1 --json --scheduler {cluster.address}"
    output = subprocess.check_output([sys.executable, "-m", "mlmc_plugins", *line.split()])
    assert json.loads(output)["results"][0]["estimate"] == alone[0]


def test_run_time_components_and_python_functions_are_sent_to_workers(cluster):
    wear = batched(lambda s: np.round(0.1 + s.x**2, 15))
    model = build(
        initial={"x": 0, "n": 0},
        modes={"on": {"dx": lambda s: -s.x * s.dt + s.dW}},
        transitions=[{"rate": wear, "reset": {"n": "n + 1"}}],
    )
    options = {"eps": 0.02, "seed": 1, "stepper": "heun", "plugins": [Heun()]}
    text = "P=? [ F<=1 n >= 1 ]"
    there = check(model, text, executor=cluster.client, **options)
    assert essence(there) == essence(check(model, text, workers=1, **options))


def test_a_job_that_cannot_be_sent_or_run_gets_a_clear_error(cluster):
    with pytest.raises(UsageError, match="cannot be sent to workers"):
        check("gbm", stepper=Heun(threading.Lock()), executor=cluster.client)
    with pytest.raises(SimulationError, match="is NaN"):
        check("gbm", "E=? [ final(log(-S), 1) ]", executor=cluster.client, **LONG)


def test_a_task_that_is_given_up_as_it_is_fetched_leaves_the_client_usable(cluster):
    client = cluster.client
    workers, fetching = Cluster(client, waits_for_first_worker=True), client._gather_semaphore
    held = 0
    while not fetching.locked():  # No result can be fetched until these are released.
        held += client.sync(fetching.acquire)
    given_up = workers.submit(abs, -1)
    wait_until(lambda: client._gather_future)
    workers.cancel([given_up])
    client.nthreads()  # After this round trip, the client's loop has seen the cancellation.
    for _ in range(held):
        client.loop.add_callback(fetching.release)
    assert workers.submit(abs, -2).result() == 2


def test_a_lost_worker_changes_nothing(cluster, tmp_path):
    doomed, stepper = cluster.add_worker(), HeldInWorkers(tmp_path)
    options = {"stepper": stepper, "method": "fixed", "steps": 8, "samples": [9000] * 4, "seed": 1}
    with ThreadPoolExecutor(1) as background:
        running = background.submit(check, "thermostat", executor=cluster.client, **options)
        wait_until(lambda: stepper.is_holding(doomed.pid))
        doomed.kill()
        stepper.let_go()
        assert essence(running.result()) == essence(check("thermostat", workers=1, **options))
    assert len(cluster.client.nthreads()) == 1
