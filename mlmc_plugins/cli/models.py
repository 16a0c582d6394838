"""The command ``mlmc models`` lists or prints the bundled models."""

import click

from mlmc_plugins.cli import console


@click.command(short_help="List the bundled models, or print one.")
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the bundled models, or print the file of one to start from.

    \b
      mlmc models thermostat > mine.toml
    """
    from hybrid_models import bundled

    if name is not None:
        console.show(bundled.text(name).removesuffix("\n"))
        return
    width = max(map(len, bundled.names()))
    console.show("\n".join(f"{n:{width}}  {bundled.describe(n)}" for n in bundled.names()))
