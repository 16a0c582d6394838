"""The registry holds the components on offer, and decides which of them a name means."""

import difflib
import functools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from types import FunctionType

from hybrid_models.expressions.functions import COMPOSITES
from hybrid_models.expressions.operations import FUNCTIONS
from mlmc_plugins import builtin
from mlmc_plugins.builtin.steppers.adaptor.wrapper import name_in_sdeint
from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.discovery import Installed, discover
from mlmc_plugins.plugins.hookspecs import Refused
from mlmc_plugins.plugins.kinds import Kind, flaw
from mlmc_plugins.plugins.listing import Listing, make_listing
from mlmc_plugins.plugins.options import NAME, Spec, configure, parse, qualified_name
from mlmc_plugins.plugins.plugin import BUILTIN, Offer, PluginFault, offers_of
from mlmc_plugins.plugins.selected import Origin, Selected
from mlmc_plugins.plugins.spelling import misspelling
from mlmc_plugins.version import __version__

OFF_SWITCH = "MLMC_NO_PLUGINS"


class Registry:
    """The components of the built-in plugin, of the installed plugins, and of ``plugins``.

    ``plugins`` holds modules or objects with hook implementations, in a sequence or by name.
    Installed plugins are imported only when a name is first looked up. They are never imported if
    ``third_party`` is false, or if the environment has ``MLMC_NO_PLUGINS=1``.
    """

    def __init__(
        self, plugins: Iterable[object] | Mapping[str, object] = (), *, third_party: bool = True
    ) -> None:
        self.third_party = third_party and os.environ.get(OFF_SWITCH, "") in ("", "0")
        self._builtin = _builtin_offers()
        self._given = _by_name(plugins)
        self._given_offers = {name: _register(name, p) for name, p in self._given.items()}
        self._named_by_user = isinstance(plugins, Mapping)

    def select(self, kind: Kind, spec: object) -> Selected:
        """Return the component that ``spec`` asks for.

        That is ``name`` or ``plugin:name``, either with options, or else the component itself.
        """
        if isinstance(spec, Selected):
            return _checked(spec)
        if kind == "stepper" and (name := name_in_sdeint(spec)):
            return self.default(kind, f"sdeint.{name}")
        if kind == "stepper" and _is_bare_function(spec):
            raise UsageError(
                f"the stepper given, {qualified_name(spec)}, is a function; if it is called as "
                "sdeint's integrators are, give sdeint_stepper(function, calculus=…)"
            )
        if not isinstance(spec, str):
            return _checked(Selected.of_object(kind, spec))
        wanted = parse(spec)
        offer = self._find(kind, wanted)
        return _configured(offer, wanted.options)

    def default(self, kind: Kind, name: str) -> Selected:
        """Return the built-in of this name, whatever is installed."""
        return self.select(kind, f"{BUILTIN}:{name}")

    def stepper_candidates(self, allowed: Sequence[str] = ()) -> list[Selected]:
        """Return the steppers among which ``auto`` may choose, each followed by its variants.

        Those that the user has allowed come first, so they win a tie. The built-ins follow. An
        entry of ``allowed`` is a plugin's name or ``plugin:name``. With none, no plugin is loaded.
        """
        offers = [offer for entry in allowed for offer in self._steppers_named_by(entry)]
        offers += [offer for offer in self._builtin if offer.name == offer.canonical]
        candidates = []
        for offer in offers:
            if offer.kind == "stepper" and not isinstance(offer.component, Refused):
                stepper = _configured(offer, {})
                variants = stepper.declared("auto_variants")
                candidates += [stepper, *(_configured(offer, options) for options in variants)]
        return candidates

    def _steppers_named_by(self, entry: str) -> list[Offer]:
        steppers = [offer for offer in self._usable("stepper") if offer.origin.plugin != BUILTIN]
        if named := [o for o in steppers if entry in (o.origin.plugin, o.qualified)]:
            return named
        known = ", ".join(offer.qualified for offer in steppers) or "none"
        complaint = (
            f"auto cannot allow {entry!r}, as no plugin of that name offers a stepper. Write a "
            f"plugin's name, or plugin:name. The steppers of plugins are: {known}."
        )
        raise UsageError(self._with_unloaded_plugins(complaint))

    def offers(self, kind: Kind, name: str, with_builtins: bool = True) -> bool:
        """Return whether any plugin offers this name. This loads the installed plugins."""
        offers = (o for o in self._offers if with_builtins or o.origin.plugin != BUILTIN)
        return any((offer.kind, offer.name) == (kind, name) for offer in offers)

    def listing(self) -> Listing:
        return make_listing(self._offers, self._installed.failures, self.third_party)

    @functools.cached_property
    def _installed(self) -> Installed:
        if not self.third_party:
            return Installed()
        return discover(taken={BUILTIN, *self._given})

    @functools.cached_property
    def _offers(self) -> list[Offer]:
        offers = [*self._builtin, *self._installed.offers]
        for name, plugin in self._given.items():
            # A module that is both installed and given must not clash with itself.
            if self._named_by_user or not any(plugin is p for p in self._installed.plugins):
                offers += self._given_offers[name]
        return offers

    def _find(self, kind: Kind, wanted: Spec) -> Offer:
        """Return the offer that a spec means. A plugin's component takes a name over from a
        built-in."""
        pool = self._builtin if wanted.plugin == BUILTIN else self._offers
        pool = [o for o in pool if o.kind == kind and wanted.plugin in (None, o.origin.plugin)]
        matches = [o for o in pool if o.name == wanted.name]
        winners = [o for o in matches if o.origin.plugin != BUILTIN] or matches
        if not winners:
            raise UsageError(self._unknown(kind, wanted))
        if len(winners) > 1:
            choices = " or ".join(f"{o.qualified} ({o.origin})" for o in winners)
            raise UsageError(f"several plugins offer the {kind} {wanted.name}; write {choices}")
        return winners[0]

    def _usable(self, kind: Kind) -> list[Offer]:
        return [o for o in self._offers if o.kind == kind and not isinstance(o.component, Refused)]

    def _unknown(self, kind: Kind, wanted: Spec) -> str:
        usable = self._usable(kind)
        known = list(dict.fromkeys(o.qualified if wanted.plugin else o.name for o in usable))
        text = str(wanted._replace(options={}))
        complaint = f"there is no {kind} {text}{_hint(text, known)} Known: {', '.join(known)}."
        if kind == "functional":  # In a property, an unknown function is taken for a functional.
            complaint += f" The functions are: {', '.join(sorted([*FUNCTIONS, *COMPOSITES]))}."
        return self._with_unloaded_plugins(complaint)

    def _with_unloaded_plugins(self, complaint: str) -> str:
        """Add the plugins that were not loaded to a message, since one may have what is missing."""
        lines = [complaint]
        lines += [f"Not loaded: {f.origin}: {f.reason}" for f in self._installed.failures]
        if not self.third_party:
            lines.append("Installed plugins are switched off.")
        return "\n".join(lines)


@functools.cache
def _builtin_offers() -> Sequence[Offer]:
    return offers_of(builtin, Origin(BUILTIN, "mlmc-plugins", __version__))


def _configured(offer: Offer, options: Mapping[str, object]) -> Selected:
    """Select an offered component, with these options."""
    title = f"the {offer.kind} {offer.name}"
    if isinstance(offer.component, Refused):
        raise UsageError(f"{title} is refused: {offer.component.reason}")
    component = configure(offer.component, options, title)
    exact = Spec(offer.origin.plugin, offer.canonical, options)
    selected = Selected(component, offer.kind, offer.canonical, offer.origin, str(exact))
    # A built-in was checked when it was offered, and cannot have changed.
    return selected if offer.origin.plugin == BUILTIN and not options else _checked(selected)


def _by_name(plugins: Iterable[object] | Mapping[str, object]) -> dict[str, object]:
    """Return the plugins that were given at run time, under their names."""
    if isinstance(plugins, Mapping):
        return dict(plugins)
    if isinstance(plugins, str) or not isinstance(plugins, Iterable):
        raise UsageError(f"plugins must be a list of modules or objects, not {plugins!r}")
    named: dict[str, object] = {}
    for plugin in plugins:
        name = getattr(plugin, "__name__", type(plugin).__name__)
        if named.setdefault(name, plugin) is not plugin:
            raise UsageError(
                f"two plugins are called {name}; name them: plugins={{'a': …, 'b': …}}"
            )
    return named


def _register(name: str, plugin: object) -> list[Offer]:
    if name == BUILTIN or not re.fullmatch(NAME, str(name)):
        raise UsageError(f"a plugin cannot be called {name!r}")
    try:
        return offers_of(plugin, Origin(name))
    except PluginFault as fault:
        raise UsageError(f"the plugin {name} cannot be used: {fault}") from fault


def _is_bare_function(spec: object) -> bool:
    return isinstance(spec, FunctionType | functools.partial) and not hasattr(spec, "step")


def _checked(selected: Selected) -> Selected:
    """Refuse a component that lacks a method, or that has a faulty or misspelt declaration."""
    kind, component = selected.kind, selected.component
    if problem := flaw(kind, component) or misspelling(kind, component):
        raise UsageError(f"the {kind} given, {selected.spec}, {problem}")
    return selected


def _hint(text: str, known: Sequence[str]) -> str:
    close = difflib.get_close_matches(text, known, n=1)
    return f"; did you mean {close[0]}?" if close else "."
