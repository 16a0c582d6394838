"""This module writes the list of components that ``mlmc plugins`` prints."""

import itertools

from mlmc_plugins.display.escaping import one_line
from mlmc_plugins.display.text import columns
from mlmc_plugins.plugins.listing import Entry, Listing
from mlmc_plugins.plugins.plugin import BUILTIN
from mlmc_plugins.plugins.selected import Origin


def listing_text(listing: Listing) -> str:
    """Write a section for each kind of component, and one for plugins that failed to load."""
    sections = []
    for kind, entries in itertools.groupby(listing.components, key=lambda entry: entry.kind):
        rows = [row for entry in entries for row in _rows(entry)]
        rows += [
            (r.name, _origin(r.origin), f"Refused: {r.reason}")
            for r in listing.refused
            if r.kind == kind
        ]
        sections.append([f"{kind.capitalize()}s", *columns(rows)])
    if listing.failed:
        failures = [f"  {one_line(f'{f.origin}: {f.reason}')}" for f in listing.failed]
        sections.append(["Not loaded", *failures])
    if not listing.third_party:
        sections.append(["Installed plugins are switched off."])
    return "\n\n".join("\n".join(lines) for lines in sections)


def _rows(entry: Entry) -> list[tuple[str, str, str]]:
    """Return a component's row, and below it a row for its options and for each clash of names."""
    options = ", ".join(f"{key}={value!r}" for key, value in entry.options.items())
    notes = [
        f"Options: {options}" if options and not entry.alias_of else "",
        *(f"Shadows {other}: the bare name means this one." for other in entry.shadows),
        *(f"Shadowed by {other}: write {BUILTIN}:{entry.name}." for other in entry.shadowed_by),
        *(
            f"Clashes with {other}: write {entry.origin.plugin}:{entry.name}."
            for other in entry.clashes_with
        ),
    ]
    about = f"Another name for {entry.alias_of}." if entry.alias_of else entry.summary
    return [(entry.name, _origin(entry.origin), about), *(("", "", n) for n in notes if n)]


def _origin(origin: Origin) -> str:
    if origin.plugin == BUILTIN or origin.distribution is None:
        return str(origin.plugin)
    return f"{origin.plugin} ({origin.distribution} {origin.version})"
