import compileall
import sys
from pathlib import Path

import matplotlib

matplotlib.use("agg")


def pytest_configure(config):
    """Write the packages' bytecode, if Python has been told not to do so as it imports them.

    Many tests start a process, and each would spend half a second compiling the source.
    """
    if sys.dont_write_bytecode and not hasattr(config, "workerinput"):
        for package in "hybrid_models", "mlmc_plugins":
            compileall.compile_dir(Path(__file__).parents[1] / package, quiet=2)
