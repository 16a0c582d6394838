"""A ``Simulation`` holds the sample paths that ``simulate`` drew."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mlmc_plugins.display.numbers import counted
from mlmc_plugins.records import Array
from mlmc_plugins.results.boundaries import Boundary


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

    def __len__(self) -> int:
        return len(self.paths)

    def __iter__(self) -> Iterator[SamplePath]:
        return iter(self.paths)

    def __getitem__(self, index: int) -> SamplePath:
        return self.paths[index]

    def __repr__(self) -> str:
        return f"<Simulation of {self.model}: {counted(len(self), 'path')}, seed {self.seed}>"
