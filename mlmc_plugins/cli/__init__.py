"""This package is the command line, ``mlmc``.

Each command has a module, which turns its options into a call of a public function and prints the
result. Start at ``check.py``. A command imports the numerical packages only when it runs, so that
``--help`` is quick.
"""

import atexit
import gc
from collections.abc import Sequence

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.cdf import cdf
from mlmc_plugins.cli.check import check
from mlmc_plugins.cli.diagnose import diagnose
from mlmc_plugins.cli.models import models
from mlmc_plugins.cli.plugins import plugins
from mlmc_plugins.cli.simulate import simulate
from mlmc_plugins.cli.studies import sensitivity, solve, sweep
from mlmc_plugins.compiler.stack import exit_without_waiting
from mlmc_plugins.execution.signals import sigterm_as_interrupt
from mlmc_plugins.version import __version__

__all__ = ["main"]

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000
"""A higher number spends less time on collecting garbage, and holds on to more of it."""


@click.group(
    commands=[check, cdf, diagnose, simulate, sweep, sensitivity, solve, models, plugins],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="mlmc-plugins %(version)s")
def mlmc() -> None:
    """Estimate probabilities of stochastic hybrid systems, by multilevel Monte Carlo.

    To see it work: mlmc check thermostat

    \b
    Exit status: 0 done; 1 a verdict fails; 2 bad input;
    3 accuracy not reached, or a verdict undecided; 130 interrupted.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if arguments is not None:
        return _run(arguments)
    # We own the process, so we can tune its garbage collector. Scanning the objects of the
    # imported modules, as they load and again at exit, would take a good part of a short run.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    code = _run(None)
    exit_without_waiting(code)  # The compiler may have been interrupted.
    return code


def _run(arguments: Sequence[str] | None) -> int:
    console.escape_unencodable_output()
    try:
        with sigterm_as_interrupt(), console.showing_logs():
            return int(mlmc.main(arguments, "mlmc", standalone_mode=False) or status.DONE)
    except (click.Abort, KeyboardInterrupt):
        console.note("interrupted")
        return status.INTERRUPTED
    except Exception as error:
        console.show_error(error)
        return status.BAD_INPUT
