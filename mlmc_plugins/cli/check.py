"""The command ``mlmc check`` answers properties, and prints each result as soon as it has it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.invocation import Invocation
from mlmc_plugins.cli.options import shared_options

if TYPE_CHECKING:
    from mlmc_plugins.results.result import Result


@click.command(short_help="Estimate properties, with error bars.")
@click.argument("model")
@click.argument("properties", metavar="[PROPERTY]...", nargs=-1)
@shared_options("eps rel-eps confidence seed set stepper coupling smoother crossing rare score")
@shared_options(
    "method quasi steps samples delta split max-cost max-seconds workers scheduler checkpoint"
)
@shared_options(
    "no-plugins json plot report", plot="Draw the statistics of each level: .png, .svg or .pdf."
)
def check(model: str, properties: tuple[str, ...], **options: Any) -> int:
    """Estimate probabilities and expectations, or decide bounds on them.

    MODEL is a file, or a name from 'mlmc models'. PROPERTY is a name from the model or a
    property's text; by default all of the model's are checked. Budgets are for each property.

    \b
      mlmc check thermostat
      mlmc check thermostat 'P>=0.9 [ G<=1 theta <= limit ]' --set limit=20.35
    """
    from mlmc_plugins.results.result import summarise_result

    run = Invocation(model, options)
    results: list[Result] = []
    ending = status.DONE
    try:
        for result in _answers(run, properties):
            results.append(result)
            if not run.json:
                if len(results) > 1:
                    console.show("")
                console.show_summary(summarise_result(result))
            console.warn(result.warnings)
    except KeyboardInterrupt:
        console.note("interrupted")
        ending = status.INTERRUPTED
    except Exception as error:
        console.show_error(error)
        ending = status.BAD_INPUT
    if results:
        _write_outputs(run, results, finished=ending == status.DONE)
    return status.worst([ending, *map(status.of_result, results)])


def _answers(run: Invocation, properties: Sequence[str]) -> Iterator[Result]:
    """Yield the results. Standard output is redirected only while each one is being computed."""
    from mlmc_plugins.api.check import check_each

    answers = check_each(run.model, properties, **run.options_with_progress)
    while True:
        with console.prints_to_stderr():
            result = next(answers, None)
        if result is None:
            return
        yield result


def _write_outputs(run: Invocation, results: Sequence[Result], finished: bool) -> None:
    """Write the JSON, the plot and the report, each of which covers all the results."""
    from mlmc_plugins.results.json_output import json_document

    if run.json:
        console.show_json(json_document(run.source, results))
    if run.plot:
        from mlmc_plugins.output import figures

        run.plot.draw(figures.of_results(results))
    if run.report:
        from mlmc_plugins.cli import reports

        run.report.write(reports.of_results(run, results, finished))
