"""A ``Simulation`` holds the sample paths that ``simulate`` drew."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlmc_plugins.display.numbers import counted
from mlmc_plugins.errors import UsageError
from mlmc_plugins.records import Array
from mlmc_plugins.results.boundaries import Boundary

_EDGES_OF_A_BAND = 0.05, 0.95


class Event(NamedTuple):
    """A transition that fired on a sample path."""

    t: float
    transition: str
    """Its name, such as ``failure[fan]``, or else its number and a description."""
    row: int
    """The row of the path that holds the state just after the transition."""


class Failure(NamedTuple):
    """When and how a sample path violated its property."""

    t: float
    """The time from which the property was sure to be false."""
    part: str
    """The part of the formula that failed at that time."""


@dataclass(frozen=True, eq=False)
class SamplePath:
    """One path, as columns with a row for each grid point and each event.

    A transition has two rows with the same time, for the states before and after it.
    """

    t: Array
    mode: tuple[str, ...]
    values: Mapping[str, Array]
    """It lists the variables. A definition can be looked up in it too."""
    events: tuple[Event, ...]
    failure: Failure | None = None
    """This is set only if ``simulate`` was asked for violating paths."""
    components: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The name of each component's mode, on each row."""


class Band(NamedTuple):
    """The mean of a variable at each time, and its 5% and 95% quantiles."""

    mean: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False, repr=False)
class Bands:
    """The states of many paths at the times ``t``. Index it by a name to get a ``Band``."""

    t: Array
    paths: int
    values: Mapping[str, Array]
    """Each variable or definition has a row for each time, and a column for each path."""

    def __getitem__(self, name: str) -> Band:
        try:
            values = self.values[name]
        except KeyError:
            raise UsageError(f"only a variable or a definition has a band, not {name!r}") from None
        # These quantiles are values that paths took, so those of a count are whole numbers.
        low, high = np.quantile(values, _EDGES_OF_A_BAND, axis=1, method="inverted_cdf")
        return Band(values.mean(axis=1), low, high)

    def __repr__(self) -> str:
        return f"<Bands from {counted(self.paths, 'path')}, up to the time {self.t[-1]:g}>"


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Simulation:
    """A sequence of sample paths, with the boundaries that a plot draws among them."""

    model: str
    property: str | None
    variables: tuple[str, ...]
    definitions: tuple[str, ...]
    modes: tuple[str, ...]
    components: Mapping[str, tuple[str, ...]]
    """The modes that each component has."""
    paths: Sequence[SamplePath]
    boundaries: Sequence[Boundary]
    steps: int
    tried: int
    """The number of paths that were simulated to find these, or 0 if they came from splitting."""
    seed: int
    warnings: tuple[str, ...]
    bands: Bands | None = None
    """This is set only if ``simulate`` was asked for bands."""

    def __len__(self) -> int:
        return len(self.paths)

    def __iter__(self) -> Iterator[SamplePath]:
        return iter(self.paths)

    def __getitem__(self, index: int) -> SamplePath:
        return self.paths[index]

    def __repr__(self) -> str:
        return f"<Simulation of {self.model}: {counted(len(self), 'path')}, seed {self.seed}>"
