"""The list of components that ``mlmc plugins`` shows."""

import dataclasses
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mlmc_plugins.plugins.discovery import Failure
from mlmc_plugins.plugins.hookspecs import Refused
from mlmc_plugins.plugins.kinds import CONTRACTS, Kind, declared
from mlmc_plugins.plugins.options import options_of, plain
from mlmc_plugins.plugins.plugin import BUILTIN, Offer
from mlmc_plugins.plugins.selected import Origin


@dataclass(frozen=True)
class Entry:
    """A component, under one of its names. Other components are referred to as ``plugin:name``."""

    kind: Kind
    name: str
    origin: Origin
    summary: str
    options: dict[str, Any]
    declarations: dict[str, Any]
    alias_of: str | None
    """The component's first name, if this is a second one."""
    shadows: tuple[str, ...]
    """The built-in that has the same name, and that the bare name no longer selects."""
    shadowed_by: tuple[str, ...]
    """For a built-in, the plugins' components that have taken over its bare name."""
    clashes_with: tuple[str, ...]
    """Other plugins' components of this name, which make the bare name an error."""


@dataclass(frozen=True)
class Refusal:
    """A name that a plugin knows but refuses, with its reason."""

    kind: Kind
    name: str
    origin: Origin
    reason: str


@dataclass(frozen=True)
class Listing:
    """Every component on offer, and every name or plugin that cannot be used."""

    components: tuple[Entry, ...]
    refused: tuple[Refusal, ...]
    failed: tuple[Failure, ...]
    third_party: bool
    """Whether installed plugins were looked for."""

    def to_dict(self) -> dict[str, Any]:
        result: dict[str, Any] = plain(dataclasses.asdict(self))
        return result


def make_listing(offers: Sequence[Offer], failed: Sequence[Failure], third_party: bool) -> Listing:
    """Return the listing of the offers, grouped by kind."""
    components, refused = [], []
    for offer in sorted(offers, key=lambda offer: list(CONTRACTS).index(offer.kind)):
        if isinstance(offer.component, Refused):
            refused.append(Refusal(offer.kind, offer.name, offer.origin, offer.component.reason))
        else:
            components.append(_entry(offer, offers))
    return Listing(tuple(components), tuple(refused), tuple(failed), third_party)


def _entry(offer: Offer, offers: Sequence[Offer]) -> Entry:
    kind, component = offer.kind, offer.component
    rivals = [o for o in offers if (o.kind, o.name) == (kind, offer.name) and o is not offer]
    others = tuple(o.qualified for o in rivals if o.origin.plugin != BUILTIN)
    built_in = offer.origin.plugin == BUILTIN
    return Entry(
        kind=kind,
        name=offer.name,
        origin=offer.origin,
        summary=_summary(component),
        options=plain(options_of(component)),
        declarations={a: plain(declared(kind, component, a)) for a in CONTRACTS[kind].declarations},
        alias_of=None if offer.canonical == offer.name else offer.canonical,
        shadows=tuple(o.qualified for o in rivals if o.origin.plugin == BUILTIN),
        shadowed_by=others if built_in else (),
        clashes_with=() if built_in else others,
    )


def _summary(component: object) -> str:
    """Return the first line of the component's docstring, unless ``@dataclass`` made that up."""
    text = inspect.cleandoc(str(component.__doc__ or ""))
    generated = text.startswith(f"{type(component).__name__}(")
    return "" if generated else text.partition("\n")[0]
