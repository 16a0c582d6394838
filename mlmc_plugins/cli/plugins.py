"""The command ``mlmc plugins`` lists the components that can be selected."""

import click

from mlmc_plugins.cli import console
from mlmc_plugins.cli.options import shared_options


@click.command(short_help="List the steppers, couplings, functionals and smoothers.")
@shared_options("no-plugins json")
def plugins(no_plugins: bool, json: bool) -> None:
    """List the components, where each comes from, and the plugins that failed to load."""
    from mlmc_plugins.output.listing import listing_text
    from mlmc_plugins.plugins.registry import Registry
    from mlmc_plugins.results.json_output import FORMAT

    listing = Registry(third_party=not no_plugins).listing()
    if json:
        console.show_json({"format": FORMAT, **listing.to_dict()})
    else:
        console.show(listing_text(listing))
