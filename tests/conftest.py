import compileall
import sys
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


def pytest_configure(config):
    """Write the packages' bytecode, if Python has been told not to do so as it imports them.

    Many tests start a process, and each would spend half a second compiling the source.
    """
    if sys.dont_write_bytecode and not hasattr(config, "workerinput"):
        for package in "hybrid_models", "mlmc_plugins":
            compileall.compile_dir(Path(__file__).parents[1] / package, quiet=2)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tests that thorough.txt lists, which CI has no time for."""
    listed = set(Path(__file__).with_name("thorough.txt").read_text().splitlines())
    for item in items:
        if item.nodeid in listed:
            item.add_marker(pytest.mark.thorough)
