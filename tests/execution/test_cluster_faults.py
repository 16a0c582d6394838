"""Dask clusters that are empty, mismatched, or lose their workers or their scheduler."""

import os
import signal
import sysconfig

import pytest
from cli.cli_helpers import mlmc
from execution.dask_helpers import local_dask
from execution.held_stepper import Euler
from execution.process_helpers import ENDLESS, assert_is_an_estimate, running, saved_cost

from mlmc_plugins import UsageError, check

SMALL = {"method": "fixed", "steps": 4, "samples": 100, "seed": 1}


@pytest.fixture
def dask(tmp_path):
    with local_dask(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.json"


@pytest.mark.slow
def test_the_wait_for_the_first_worker(dask, monkeypatch):
    line = f"check thermostat --json --scheduler {dask.address}"
    monkeypatch.setenv("MLMC_WORKER_WAIT", "inf")
    unpiloted = f"{line} --method fixed --steps 4 --samples 100"
    for seconds in (1e-6, 1):  # The first is over before the scheduler is even reached.
        done = mlmc(unpiloted, "--max-seconds", seconds)
        assert (done.status, done.json["results"][0]["estimate"]) == (3, None)
        assert "no workers when the run ended" in done.err
        assert "stopped at --max-seconds" in done.err

    monkeypatch.setenv("MLMC_WORKER_WAIT", "0.1")
    done = mlmc(line)
    assert done.status == 2
    assert f"start one with `dask worker {dask.address}`" in done.err
    # A cluster of the user's own may take hours to get its first worker from a queue.
    assert check("thermostat", executor=dask.client, max_seconds=1).status == "budget"

    monkeypatch.setenv("MLMC_WORKER_WAIT", "soon")
    assert "MLMC_WORKER_WAIT must be a number of seconds" in mlmc(line).err


@pytest.mark.slow
def test_losing_the_last_worker_ends_with_the_estimate(dask, file):
    worker = dask.add_worker()
    options = "--scheduler", dask.address, "--checkpoint", file
    with running(ENDLESS, *options, MLMC_WORKER_WAIT="1") as job:
        job.wait_until(lambda: saved_cost(file))
        worker.kill()
        result = job.result(status=3)
        assert "had no workers just now; waiting up to 1 s" in job.errors
    assert (result["status"], result["cost"]) == ("budget", saved_cost(file))
    assert any("had no workers for 1 s" in warning for warning in result["warnings"])
    assert_is_an_estimate(result)


@pytest.mark.slow
def test_a_worker_that_comes_in_time_takes_over(dask, file):
    worker = dask.add_worker()
    with running(ENDLESS, "--scheduler", dask.address, "--checkpoint", file) as job:
        job.wait_until(lambda: saved_cost(file))
        worker.kill()
        job.wait_until(lambda: "waiting up to 60 s" in job.errors)
        cost = saved_cost(file)
        dask.add_worker()
        for _ in range(2):  # The first save may hold only what the lost worker did.
            job.wait_until(lambda cost=cost: saved_cost(file) > cost)
            cost = saved_cost(file)
        job.signal_all(signal.SIGINT)
        result = job.result(status=130)
    assert not any("no workers" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    "stop",
    [
        signal.SIGKILL,
        pytest.param(signal.SIGTERM, marks=pytest.mark.slow),
        pytest.param(signal.SIGSTOP, marks=pytest.mark.slow),  # Like a cut cable: no word at all.
    ],
)
@pytest.mark.slow
def test_losing_the_scheduler_ends_with_the_estimate(dask, file, stop):
    dask.add_worker()
    dask.client.close()
    options = "--scheduler", dask.address, "--checkpoint", file
    with running(ENDLESS, *options, MLMC_WORKER_WAIT="2") as job:
        job.wait_until(lambda: saved_cost(file))
        dask.scheduler.send_signal(stop)
        result = job.result(status=3)
        assert all(line.startswith("warning: ") for line in job.errors.splitlines()), job.errors
    assert any(f"scheduler at {dask.address}" in warning for warning in result["warnings"])
    assert_is_an_estimate(result)


class Fatal:
    """Whoever unpickles this dies, as from the bytecode of another Python."""

    def step(self, step):
        return step.x

    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_task_that_kills_its_workers_gets_a_clear_error(tmp_path):
    with local_dask(tmp_path, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as dask:
        dask.add_worker()
        with pytest.raises(UsageError, match="a task killed each worker that ran it"):
            check("gbm", "digital", stepper=Fatal(), executor=dask.client, **SMALL)


def test_a_worker_that_reports_another_python_is_refused_before_it_loads_the_job(dask):
    worker = dask.add_worker()
    dask.client.run(exec, "import sysconfig; sysconfig.get_python_version = lambda: '3.99'", {})
    here = sysconfig.get_python_version()
    with pytest.raises(UsageError, match=f"a worker has Python 3.99 and the client has {here}"):
        check("gbm", "digital", stepper=Fatal(), executor=dask.client, **SMALL)
    assert worker.poll() is None


@pytest.mark.slow
@pytest.mark.skipif(
    not os.environ.get("MLMC_TEST_OTHER_PYTHON"),
    reason="MLMC_TEST_OTHER_PYTHON must name another version of Python that has this package",
)
def test_a_worker_on_another_python_is_refused(dask):
    worker = dask.add_worker(python=os.environ["MLMC_TEST_OTHER_PYTHON"])
    with pytest.raises(UsageError, match=r"a worker has Python 3\.\d+ and the client has"):
        check("gbm", "digital", stepper=Euler(), executor=dask.client, **SMALL)
    assert worker.poll() is None
