"""The command ``mlmc simulate`` prints or plots sample paths."""

from collections.abc import Sequence
from typing import Any

import click

from mlmc_plugins.cli import console, status
from mlmc_plugins.cli.invocation import Invocation
from mlmc_plugins.cli.options import list_option, shared_options, single_option
from mlmc_plugins.cli.values import COUNT, NUMBER
from mlmc_plugins.errors import UsageError

_MOST_PANELS = 16
"""A plot with more variables would be too tall to read."""


@click.command(short_help="Draw sample paths, as CSV or a plot.")
@click.argument("model")
@click.argument("property", required=False)
@single_option("--horizon", metavar="T", type=NUMBER, help="End time. Default: the property's.")
@single_option("--paths", metavar="N", type=COUNT, help="How many. Default: 5, or 2000 for bands.")
@click.option("--bands", is_flag=True, help="Each variable's mean, and its 5% to 95% band.")
@click.option("--violating", is_flag=True, help="Only paths on which the property is false.")
@list_option(
    "--variables", metavar="X,Y,...", help="Show only these variables, components or definitions."
)
@shared_options(
    "steps seed set stepper crossing rare score max-cost max-seconds no-plugins plot",
    steps="Steps in a path. Default: at least 512, and enough for the model.",
    plot="Draw the paths instead of printing them: .png, .svg or .pdf.",
)
def simulate(model: str, variables: str | None, **options: Any) -> int:
    """Print sample paths as CSV, with their modes and transitions.

    PROPERTY, by default the model's first, gives the horizon and the sets that a plot shows.

    \b
      mlmc simulate thermostat --horizon 3 --plot paths.png
      mlmc simulate thermostat comfort --violating > counterexamples.csv
      mlmc simulate thermostat --horizon 24 --bands --plot bands.png
    """
    run = Invocation(model, options)
    components = run.model.components
    known = [*run.model.variables, *components, *run.model.vocabulary.definitions]
    chosen = None if variables is None else _variables_named(variables, known)
    if run.plot and len({*(chosen or ())} - components.keys()) > _MOST_PANELS:
        raise UsageError(f"a plot has room for {_MOST_PANELS} variables; name fewer")

    from mlmc_plugins.api.simulate import DEFAULT_PATHS, paths_to_run
    from mlmc_plugins.api.simulate import simulate as draw
    from mlmc_plugins.output.csv import bands_csv, paths_csv

    with console.prints_to_stderr():
        found = draw(run.model, **run.options)
    if run.plot:
        from mlmc_plugins.output import figures

        run.plot.draw(figures.of_simulation(found, chosen))
    elif found.bands:
        console.show(bands_csv(found.bands, chosen or found.variables or found.definitions))
    else:
        for block in paths_csv(found, chosen or [*found.components, *found.variables]):
            console.show(block)
    console.warn(found.warnings)
    if options["seed"] is None:
        console.note(f"seed {found.seed}")
    drawn = found.bands.paths if found.bands else len(found)
    wanted = paths_to_run(run.options.get("paths", DEFAULT_PATHS), options["bands"])
    return status.DONE if drawn == wanted else status.NOT_REACHED


def _variables_named(text: str, known: Sequence[str]) -> list[str]:
    """Read the list of ``--variables``, in which an array's name stands for all of its entries."""
    from hybrid_models.messages import quote, suggest
    from mlmc_plugins.api.ranges import split

    names: list[str] = []
    for word in split(text):
        names += [name for name in known if name.startswith(f"{word}[")] or [word]
    for name in names:
        if name not in known:
            advice = suggest(name, known, "names that can be shown")
            raise UsageError(f"the model has no variable {quote(name)}. {advice}")
    return list(dict.fromkeys(names))
