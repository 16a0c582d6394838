"""The commands ``mlmc sweep``, ``mlmc sensitivity`` and ``mlmc solve`` vary parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.invocation import Invocation, parameter_name
from mlmc_plugins.cli.options import list_option, shared_options, single_option
from mlmc_plugins.cli.values import COUNT
from mlmc_plugins.errors import UsageError

if TYPE_CHECKING:
    from mlmc_plugins.display.summary import Summary
    from mlmc_plugins.results.studies import Sensitivity, Solution, Sweep

_Command = TypeVar("_Command", bound=Callable[..., Any])


def _study_options(eps: str) -> Callable[[_Command], _Command]:
    """Add the options that all three commands have, with this help for ``--eps``."""
    return shared_options(
        "eps rel-eps confidence seed set stepper coupling crossing quasi max-cost max-seconds "
        "workers scheduler checkpoint no-plugins json plot report",
        eps=eps,
    )


@click.command(short_help="Estimate properties over a parameter's values.")
@click.argument("model")
@click.argument("properties", metavar="[PROPERTY]...", nargs=-1)
@click.option(
    "--vary",
    metavar="NAME=VALUES",
    multiple=True,
    required=True,
    help="A list as in limit=1,2,5, or a range as in limit=1:5. Give it twice for a grid.",
)
@single_option(
    "--points", metavar="N", type=COUNT, help="How many values a range has. Default: 11."
)
@_study_options("Target root-mean-square error at each point. Default: as for check.")
@shared_options("rare score csv")
def sweep(model: str, properties: tuple[str, ...], vary: tuple[str, ...], **options: Any) -> int:
    """Estimate properties at each value of a parameter, or on a grid of two.

    Points share their random numbers, so curves are smooth. If only the property uses the name, as
    a time or a threshold, they come from one set of paths. Budgets are for the whole sweep.

    \b
      mlmc sweep thermostat --vary limit=20.3,20.4,20.5
      mlmc sweep thermostat 'P=? [ F<=T theta > 20.4 ]' --vary T=0:24 --plot risk.png
      mlmc sweep thermostat --vary power=10:30 --vary sigma_on=0.1:0.3 --plot map.png
    """
    values = dict(_assignment("--vary", text) for text in vary)
    if len(values) < len(vary):
        raise UsageError("--vary names one parameter twice; give all its values at once")
    run = Invocation(model, options, varied=[*values])

    from mlmc_plugins.results.studies import summarise_sweep
    from mlmc_plugins.studies.sweep import sweep as estimate

    with console.prints_to_stderr():
        found = estimate(run.model, properties, vary=values, **run.options_with_progress)
    return _write_outputs(run, found, summarise_sweep(found))


@click.command(short_help="Rank parameters by their effect on a property.")
@click.argument("model")
@click.argument("property", required=False)
@list_option(
    "--of", metavar="NAME,...", help="The parameters. Default: all that are given as numbers."
)
@_study_options("Target error of each derivative. Default: 5% of the largest effect.")
@shared_options("csv")
def sensitivity(model: str, property: str | None, **options: Any) -> int:
    """Estimate the derivatives of a probability or an expectation in the model's parameters.

    \b
      mlmc sensitivity thermostat --of sigma_on,deadband,power --plot tornado.png
    """
    run = Invocation(model, options)

    from mlmc_plugins.results.studies import summarise_sensitivity
    from mlmc_plugins.studies.sensitivity import sensitivity as estimate

    with console.prints_to_stderr():
        found = estimate(run.model, property, **run.options_with_progress)
    return _write_outputs(run, found, summarise_sensitivity(found))


@click.command(short_help="Find the value at which a bound is just met.")
@click.argument("model")
@click.argument("property", required=False)
@single_option(
    "--for",
    "unknown",
    metavar="NAME=LOW:HIGH",
    required=True,
    help="The parameter, and the range in which to look.",
)
@_study_options("Target root-mean-square error of the parameter. Default: 0.5% of the range.")
@shared_options("rare score")
def solve(model: str, property: str | None, unknown: str, **options: Any) -> int:
    """Find the value of a parameter at which a verdict changes.

    \b
      mlmc solve thermostat 'P>=0.99 [ G<=1 theta <= limit ]' --for limit=20.25:21
    """
    name, ends = _assignment("--for", unknown)
    run = Invocation(model, options, varied=[name])

    from mlmc_plugins.results.result import summarise_result
    from mlmc_plugins.studies.solve import solve as search

    with console.prints_to_stderr():
        found = search(
            run.model, property, parameter=name, between=ends, **run.options_with_progress
        )
    return _write_outputs(run, found, summarise_result(found))


def _assignment(option: str, text: str) -> tuple[str, str]:
    """Split ``NAME=VALUES`` into the parameter's name and the text of its values."""
    name, _, values = text.partition("=")
    if not (name.strip() and values.strip()):
        raise UsageError(
            f"{option} takes a parameter and its values, as in {option} limit=20.3:20.6"
        )
    return parameter_name(name), values


def _write_outputs(run: Invocation, found: Sweep | Sensitivity | Solution, summary: Summary) -> int:
    """Print the result, write the files that were asked for, and return the exit status."""
    from mlmc_plugins.results.json_output import json_document
    from mlmc_plugins.results.result import Result

    results: Sequence[Result] = [found] if isinstance(found, Result) else found.results
    if run.json:
        console.show_json(json_document(run.source, results))
    else:
        console.show_summary(summary)
    console.warn(summary.warnings)
    if run.csv and not isinstance(found, Result):
        from mlmc_plugins.output.csv import rows_csv

        run.csv.write(rows_csv(found.rows()).encode())
    if run.plot:
        from mlmc_plugins.output import figures

        run.plot.draw(figures.of_study(found))
    if run.report:
        from mlmc_plugins.cli import reports

        run.report.write(reports.of_study(run, found, summary, results))
    return status.worst(map(status.of_result, results))
