"""The command ``mlmc diagnose`` prints how a property converges as the time step is halved."""

from typing import Any

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.invocation import Invocation
from mlmc_plugins.cli.options import shared_options, single_option
from mlmc_plugins.cli.values import COUNT


@click.command(short_help="Show how a property converges, level by level.")
@click.argument("model")
@click.argument("property", required=False)
@single_option("--levels", metavar="N", type=COUNT, help="How many levels. Default: 7.")
@shared_options(
    "samples steps seed set stepper coupling smoother delta crossing",
    samples="Samples for all levels, or a count for each. Default: 50000.",
    steps="Steps on the first level. Default: the fewest that resolve the model.",
    smoother="A smoother from 'mlmc plugins'. It needs --delta. Default: cubic.",
    delta="Smooth a probability with this width. Default: no smoothing.",
)
@shared_options("max-cost max-seconds workers scheduler no-plugins json plot report")
def diagnose(model: str, **options: Any) -> int:
    """Print the convergence table, the rates alpha, beta and gamma, and what they mean.

    PROPERTY may be left out if the model has just one.

    \b
      mlmc diagnose gbm 'E=? [ final(max(S - 100, 0), 1) ]' --stepper milstein
    """
    run = Invocation(model, options)

    from mlmc_plugins.api.diagnose import diagnose as study
    from mlmc_plugins.results.diagnosis import summarise_diagnosis
    from mlmc_plugins.results.json_output import FORMAT

    with console.prints_to_stderr():
        found = study(run.model, **run.options_with_progress)
    if run.json:
        console.show_json({"format": FORMAT, "model": model, "diagnosis": found.to_dict()})
    else:
        console.show_summary(summarise_diagnosis(found))
    console.warn(found.warnings)
    if run.plot:
        from mlmc_plugins.output import figures

        run.plot.draw(figures.of_diagnosis(found))
    if run.report:
        from mlmc_plugins.cli import reports

        run.report.write(reports.of_diagnosis(run, found))
    if found.interrupted:
        return status.INTERRUPTED
    return status.DONE if found.complete else status.NOT_REACHED
