"""The command line. Each command imports what it needs as it runs, so that ``--help`` is quick."""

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
from mlmc_plugins.execution.signals import sigterm_as_interrupt
from mlmc_plugins.version import __version__

__all__ = ["main"]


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
    if arguments is None:
        # The process is ours. Sweeping the imported modules' objects, as they load and again on
        # the way out, would take a good part of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    console.escape_what_cannot_be_encoded()
    try:
        with sigterm_as_interrupt(), console.showing_logs():
            return int(mlmc.main(arguments, "mlmc", standalone_mode=False) or status.DONE)
    except (click.Abort, KeyboardInterrupt):
        console.note("interrupted")
        return status.INTERRUPTED
    except Exception as error:
        console.complain(error)
        return status.BAD_INPUT
