"""Calls one plugin's hooks, and checks what they offer."""

import re
import reprlib
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pluggy

from mlmc_plugins.plugins import hookspecs
from mlmc_plugins.plugins.defaults import AUTO
from mlmc_plugins.plugins.hookspecs import Refused
from mlmc_plugins.plugins.kinds import CONTRACTS, Kind, flaw
from mlmc_plugins.plugins.options import NAME
from mlmc_plugins.plugins.selected import Origin

BUILTIN = "builtin"
"""The name of the plugin that offers the built-in components."""
_HOOKS = [contract.hook for contract in CONTRACTS.values()]


class PluginFault(Exception):
    """A plugin cannot be used. The message says why, and is worded to follow its name."""


@dataclass(frozen=True, eq=False)
class Offer:
    """A component that a plugin offers, under one name."""

    kind: Kind
    name: str
    component: object
    origin: Origin
    canonical: str
    """The plugin's first name for this component, which differs if ``name`` is an alias."""

    @property
    def qualified(self) -> str:
        return f"{self.origin.plugin}:{self.name}"


def offers_of(plugin: object, origin: Origin) -> list[Offer]:
    """Return everything that a plugin offers. Any fault in it raises ``PluginFault``."""
    manager = _manager_for(plugin)
    callers = [getattr(manager.hook, name) for name in _HOOKS]
    wraps = any(_is_wrapper(impl) for caller in callers for impl in caller.get_hookimpls())
    manager.register(SimpleNamespace(**{c.name: _result_checker(c) for c in callers}))
    offers = []
    for kind, contract in CONTRACTS.items():
        caller = getattr(manager.hook, contract.hook)
        first_names: dict[int, str] = {}
        for name, component in _call(caller):
            _check(kind, name, component)
            canonical = first_names.setdefault(id(component), name)
            offers.append(Offer(kind, name, component, origin, canonical))
    if not offers and wraps:
        raise PluginFault(
            "it contributes nothing: a hook wrapper sees the results of its own plugin alone. "
            "To replace another's component, offer one of the same name"
        )
    if not offers:
        raise PluginFault(f"it contributes nothing; the hooks are {', '.join(_HOOKS)}")
    return offers


def _manager_for(plugin: object) -> pluggy.PluginManager:
    """Give the plugin a manager of its own, so that it cannot break or hide another plugin."""
    if isinstance(plugin, type):
        raise PluginFault(f"it is a class; give a module or an instance, {plugin.__name__}()")
    if isinstance(plugin, str):
        raise PluginFault(f"{plugin!r} is only a name; import that module, and give the module")
    manager = pluggy.PluginManager(hookspecs.PROJECT)
    manager.add_hookspecs(hookspecs)
    try:
        manager.register(plugin, name="plugin")
    except pluggy.PluginValidationError as error:
        raise PluginFault(f"a hook is declared wrongly: {' '.join(str(error).split())}") from error
    for name, caller in vars(manager.hook).items():
        if name not in _HOOKS and not all(impl.optionalhook for impl in caller.get_hookimpls()):
            raise PluginFault(f"there is no hook {name}; the hooks are {', '.join(_HOOKS)}")
    for name in _HOOKS:
        if hasattr(plugin, name) and manager.parse_hookimpl_opts(plugin, name) is None:
            raise PluginFault(f"{name} lacks the decorator @mlmc_plugins.hookimpl")
    return manager


def _call(caller: pluggy.HookCaller) -> list[tuple[str, object]]:
    """Call a hook, and return the names and components from all of its implementations."""
    try:
        results = caller()
    except PluginFault:
        raise
    except Exception as error:
        raise PluginFault(f"{caller.name} raised {type(error).__name__}: {error}") from error
    # The implementations' own results have passed by now, so any fault is a wrapper's.
    if not isinstance(results, list | tuple) or not all(isinstance(r, Mapping) for r in results):
        raise PluginFault(
            f"a wrapper of {caller.name} must give back a list of mappings, like the one that it "
            f"receives, not {reprlib.repr(results)}"
        )
    return [item for result in results for item in result.items()]


def _result_checker(caller: pluggy.HookCaller) -> Callable[[], Generator[None, list[Any], Any]]:
    """Return a hook wrapper that checks the results before the plugin's own wrappers see them."""
    expected = sum(not _is_wrapper(impl) for impl in caller.get_hookimpls())

    @hookspecs.hookimpl(wrapper=True, trylast=True)
    def check() -> Generator[None, list[Any], Any]:
        results = yield
        left_out = [None] * (expected - len(results))  # pluggy drops each None.
        for result in [*results, *left_out]:
            if not isinstance(result, Mapping):
                raise PluginFault(
                    f"{caller.name} must return a mapping of names to components, "
                    f"not {type(result).__name__}"
                )
        return results

    return check


def _is_wrapper(impl: pluggy.HookImpl) -> bool:
    return impl.wrapper or impl.hookwrapper


def _check(kind: Kind, name: object, component: object) -> None:
    """Refuse a name that could not be written, or an object that is not a component."""
    hook = CONTRACTS[kind].hook
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise PluginFault(f"{hook}: {name!r} is not a name; use letters, digits and _ . -")
    if kind == "functional" and not name.isidentifier():
        raise PluginFault(f"{hook}: a property cannot call {name!r}; use letters, digits and _")
    if kind == "smoother" and name == AUTO:
        raise PluginFault(f"{hook}: the name 'auto' is reserved for the automatic choice")
    if not isinstance(component, Refused) and (problem := flaw(kind, component)):
        raise PluginFault(f"{hook}: {name} {problem}")
