"""Start real runs in processes of their own, and stop them once they are seen to do something."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

MLMC = [sys.executable, "-m", "mlmc_plugins"]
ENDLESS = "check thermostat --method fixed --steps 64 --samples 2e9 --max-cost 1e13 --seed 1 --json"
"""This command would take minutes at the least, and a test stops it."""
TESTS = str(Path(__file__).parents[1])
"""This goes on PYTHONPATH, so that a script can import these helpers."""
TRUTH = 0.7212604
"""This is the exact answer to that question."""
HANG_SECONDS = 120
"""Only a hang takes this long."""


def wait_until(condition):
    deadline = time.monotonic() + HANG_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def saved_cost(file):
    runs = json.loads(file.read_text())["content"]["runs"] if file.exists() else []
    return sum(run["ledger"]["cost"] for run in runs)


class Job:
    """Start a command as a terminal would: in a process group of its own, and open to Ctrl-C."""

    def __init__(self, command, folder, environment, prepare):
        def in_the_child():
            # A shell's background jobs, as these tests may be, inherit SIGINT as ignored.
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            prepare()

        self._errors = folder / "stderr"
        with self._errors.open("w") as errors:
            self.process = subprocess.Popen(
                command,
                stdout=subprocess.PIPE,
                stderr=errors,
                env=os.environ | environment,
                start_new_session=True,
                preexec_fn=in_the_child,
            )

    @property
    def errors(self):
        return self._errors.read_text()

    def wait_until(self, condition):
        found = wait_until(lambda: condition() or self.process.poll() is not None)
        assert self.process.poll() is None, self.errors
        return found

    def workers(self):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with contextlib.suppress(psutil.NoSuchProcess):
                found += [child] if "--process-name" in child.cmdline() else []
        return found

    def signal_all(self, number):
        os.killpg(self.process.pid, number)

    def finish(self):
        """Return the exit status and the output, once every process that shares the output has
        gone."""
        output, _ = self.process.communicate(timeout=HANG_SECONDS)
        assert "Traceback" not in self.errors + output.decode(), self.errors
        return self.process.returncode, output.decode()

    def result(self, status):
        code, output = self.finish()
        assert code == status, self.errors
        (result,) = json.loads(output)["results"]
        return result


@contextlib.contextmanager
def running(line, *more, program=MLMC, prepare=lambda: None, **environment):
    with tempfile.TemporaryDirectory() as folder:
        job = Job([*program, *line.split(), *map(str, more)], Path(folder), environment, prepare)
        with job.process:
            try:
                yield job
            finally:
                with contextlib.suppress(ProcessLookupError):
                    job.signal_all(signal.SIGKILL)


def assert_is_an_estimate(result):
    """Check an estimate from ENDLESS. The bias of its 64 steps is far below the tolerance."""
    assert result["estimate"] == pytest.approx(TRUTH, abs=0.02)
