"""Loads the installed plugins. A broken one is recorded, and does not stop the others."""

import contextlib
import functools
import os
import sys
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from importlib import metadata

from mlmc_plugins.plugins.hookspecs import PROJECT
from mlmc_plugins.plugins.plugin import Offer, PluginFault, offers_of
from mlmc_plugins.plugins.selected import Origin


@dataclass(frozen=True)
class Failure:
    """An installed plugin that could not be used, and why."""

    origin: Origin
    reason: str


@dataclass
class Installed:
    """What a search of the installed packages found."""

    plugins: list[object] = field(default_factory=list)
    offers: list[Offer] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)


def discover(taken: Collection[str]) -> Installed:
    """Load every entry point, except those whose names are in ``taken`` or are used twice."""
    named = _entry_points((*sys.meta_path, *_state_of_packages()))
    found = Installed()
    for origin, point in named:
        rivals = [other for other, _ in named if other.plugin == point.name and other is not origin]
        try:
            _check_name(point.name, taken, rivals)
            # Standard output is for results, whatever a plugin prints as it loads.
            with contextlib.redirect_stdout(sys.stderr):
                plugin = _load(point)
                found.offers += offers_of(plugin, origin)
            found.plugins.append(plugin)
        except PluginFault as fault:
            found.failures.append(Failure(origin, str(fault)))
        except (Exception, SystemExit) as error:
            found.failures.append(Failure(origin, f"it raised {type(error).__name__}: {error}"))
    return found


@functools.lru_cache(maxsize=1)
def _entry_points(state: Hashable) -> Sequence[tuple[Origin, metadata.EntryPoint]]:
    """Read every package's entry points. That is slow, so it is done again only in a new state."""
    named = [(_origin(point), point) for point in metadata.entry_points(group=PROJECT)]
    return sorted(named, key=lambda pair: str(pair[0]))


def _state_of_packages() -> Iterator[Hashable]:
    """Yield values that change if a package is installed or removed, or its entry points change."""
    for entry in sys.path:
        folder = os.path.abspath(entry)
        for file in _entry_point_files(folder, _stamp(folder)):
            yield file, _stamp(file)


@functools.lru_cache(maxsize=64)
def _entry_point_files(folder: str, stamp: Hashable) -> list[str]:
    """List where the packages in a folder would have their entry points.

    As in ``importlib``, the folder is listed again only when its ``stamp`` changes.
    """
    try:
        names = os.listdir(folder)
    except OSError:  # It may be a zip file.
        return [folder]
    records = (name for name in names if name.lower().endswith(("dist-info", "egg-info")))
    return [os.path.join(folder, name, "entry_points.txt") for name in records]


def _stamp(path: str) -> Hashable:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size, found.st_ino


def _origin(point: metadata.EntryPoint) -> Origin:
    if point.dist is None:
        return Origin(point.name)
    return Origin(point.name, point.dist.name, point.dist.version)


def _check_name(name: str, taken: Collection[str], rivals: list[Origin]) -> None:
    if name in taken:
        raise PluginFault(f"the plugin name {name} is taken")
    if rivals:
        others = ", ".join(str(rival.distribution) for rival in rivals)
        raise PluginFault(f"a plugin of the same name comes with {others}; uninstall one")


def _load(point: metadata.EntryPoint) -> object:
    try:
        return point.load()
    except (Exception, SystemExit) as error:
        raise PluginFault(
            f"cannot import {point.value}: {type(error).__name__}: {error}"
        ) from error
