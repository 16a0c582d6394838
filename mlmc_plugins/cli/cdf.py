"""The command ``mlmc cdf`` estimates a distribution function and its quantiles."""

import math
from typing import Any

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.invocation import Invocation
from mlmc_plugins.cli.options import list_option, shared_options, single_option
from mlmc_plugins.cli.values import COUNT, NUMBERS


@click.command(short_help="Estimate a whole distribution function.")
@click.argument("model")
@click.argument("functional")
@list_option(
    "--at", metavar="VALUES", help="The values of s: a list as in 1,2,5, or a range as in 1:5."
)
@single_option(
    "--points",
    metavar="N",
    type=COUNT,
    help="How many values a range has, or are chosen without --at. Default: 41.",
)
@list_option("--quantiles", metavar="P1,P2,...", type=NUMBERS, help="Also give these quantiles.")
@shared_options("eps", eps="Target root-mean-square error at each point. Default: 0.001.")
@shared_options("rel-eps confidence seed set stepper coupling crossing quasi")
@shared_options("method", method="adaptive (the default) or fixed.")
@shared_options("steps samples", steps="Steps on the first level, for the method fixed.")
@shared_options("max-cost max-seconds workers scheduler checkpoint no-plugins json plot report")
def cdf(model: str, functional: str, quantiles: tuple[float, ...] | None, **options: Any) -> int:
    """Estimate P(FUNCTIONAL <= s) for many s, from one set of paths.

    \b
      mlmc cdf thermostat 'maximum(theta, 1)' --at 20.26,20.3
      mlmc cdf gbm 'final(S, 1)' --quantiles 0.05,0.5,0.95 --plot cdf.png
    """
    levels = quantiles or ()
    if not all(0 < level < 1 for level in levels):
        raise click.BadParameter("each must lie between 0 and 1.", param_hint="'--quantiles'")
    run = Invocation(model, options)

    from mlmc_plugins.api.cdf import cdf as estimate
    from mlmc_plugins.results.distribution import summarise_distribution
    from mlmc_plugins.results.json_output import json_document

    with console.prints_to_stderr():
        found = estimate(run.model, functional, **run.options_with_progress)
    if run.json:
        console.show_json(
            json_document(model, found.results)
            | {"functional": functional, "points": found.points}
            | {"quantiles": [_quantile_json(level, *found.quantile(level)) for level in levels]}
        )
    else:
        console.show_summary(summarise_distribution(found, levels))
    console.warn(found.warnings)
    if run.plot:
        from mlmc_plugins.output import figures

        run.plot.draw(figures.of_distribution(found, levels))
    if run.report:
        from mlmc_plugins.cli import reports

        run.report.write(reports.of_distribution(run, found, levels))
    return status.worst(map(status.of_result, found.results))


def _quantile_json(
    level: float, estimate: float | None, ends: tuple[float, float]
) -> dict[str, Any]:
    interval = [end if math.isfinite(end) else None for end in ends]
    return {"level": level, "estimate": estimate, "interval": interval}
