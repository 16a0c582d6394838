"""A real Dask cluster on the loopback address, whose processes a test may kill."""

import contextlib
import os
import subprocess
import sys

from distributed import Client
from execution.process_helpers import HANG_SECONDS

_LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class LocalDask:
    def __init__(self, folder, cleanup, settings):
        self._folder, self._cleanup = folder, cleanup
        file = folder / "address"
        self.scheduler = self._start("scheduler", "--port=0", "--scheduler-file", file, **settings)
        client = Client(scheduler_file=file, timeout=HANG_SECONDS, set_as_default=False)
        self.client, self.address = cleanup.enter_context(client), client.scheduler.address

    def add_worker(self, python=sys.executable):
        count = len(self.client.nthreads())
        worker = self._start("worker", self.address, "--nthreads=1", "--no-nanny", python=python)
        self.client.wait_for_workers(count + 1, timeout=HANG_SECONDS)
        return worker

    def _start(self, *arguments, python=sys.executable, **environment):
        process = subprocess.Popen(
            [python, "-m", "dask", *arguments, *_LOOPBACK],
            cwd=self._folder,
            env=os.environ | environment,
            stderr=subprocess.DEVNULL,
        )
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.kill)
        return process


@contextlib.contextmanager
def local_dask(folder, **settings):
    """``settings`` are environment variables for the scheduler."""
    with contextlib.ExitStack() as cleanup:
        yield LocalDask(folder, cleanup, settings)
