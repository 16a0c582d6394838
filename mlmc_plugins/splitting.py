"""What a pilot has learnt about a rare event. It is frozen before any sample is taken."""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.findings import MissedRoute
from mlmc_plugins.records import Array

FEATURE, THRESHOLD, CHILD = range(3)
"""The columns of ``Regions.nodes``."""

REGRESSORS = 7
"""In a ``Proposal``, each draw depends on at most so many earlier ones, to keep the program
small."""


@dataclass(frozen=True, eq=False)
class Frame:
    """Further features: sums of the path's own, with coefficients that change with time."""

    terms: Array
    """A row for each: the feature that it adds to, and the one that it multiplies."""
    coefficients: Array
    """(times, terms), at the multiples of ``spacing``. The nearest time serves."""
    spacing: float
    forecasts: bool = False
    """Whether the last feature is a forecast of what decides the payoff."""


@dataclass(frozen=True, eq=False)
class Regions:
    """A decision tree, which divides the features' space into boxes."""

    nodes: Array
    """Above its threshold a node leads to the one after its child. Where the feature is -1, the
    node is a region, and the child is that region's number."""

    @property
    def count(self) -> int:
        return (len(self.nodes) + 1) // 2


@dataclass(frozen=True, eq=False)
class Proposal:
    """A normal law for the draws of one transition, or of the start, that leads to a route.

    It is a law of each normal number as it is, and of the log odds of each uniform one.
    """

    transition: int | None
    rows: Array
    """For each draw: the intercept of its mean, its standard deviation, and the slopes of its mean
    in the ``REGRESSORS`` draws before it, the latest first."""

    @classmethod
    def fitted(cls, transition: int | None, draws: Array) -> "Proposal":
        """``draws`` has a column for each path that met the route.

        The law is made wider than they are, since a proposal that is too narrow gives a few very
        large weights.
        """
        rows = np.zeros((len(draws), 2 + REGRESSORS))
        widening = math.sqrt(1 + 1.5 / math.sqrt(len(draws)))
        centred = draws - (means := draws.mean(axis=1))[:, None]
        for j, own in enumerate(centred):
            earlier = np.arange(j - 1, max(j - 1 - REGRESSORS, -1), -1)
            slopes = np.linalg.lstsq(centred[earlier].T, own)[0]
            rows[j, 0] = means[j] - slopes @ means[earlier]
            rows[j, 1] = max(widening * float((own - slopes @ centred[earlier]).std()), 1e-14)
            rows[j, 2 : 2 + len(slopes)] = slopes
        return cls(transition, rows)

    def covers(self, other: "Proposal") -> bool:
        """Whether the other's typical draws are within three standard deviations of this one's."""
        if self.transition != other.transition:
            return False
        earlier = np.zeros(REGRESSORS)
        for own, theirs in zip(self.rows, other.rows, strict=True):
            draw = theirs[0] + theirs[2:] @ earlier
            if abs(draw - own[0] - own[2:] @ earlier) > 3 * own[1]:
                return False
            earlier = np.append(draw, earlier[:-1])
        return True


@dataclass(frozen=True, eq=False)
class Splitting:
    frame: Frame
    regions: Regions
    importance: Array
    """Of each region. A path there is split or dropped until its weight is about one over this."""
    hastened: Array
    """For each region: the chance of each way in which a leg's hazard may be drawn to be small."""
    tails: Array
    """For each transition, and then for the start: the chance that a draw is taken from a tail."""
    cells: int
    firings: int
    """A leg ends with every so many cells of level 0, and after so many random transitions."""
    climb: float
    """Where noise could take a path to a boundary against the drift μ, it lasts at most so many
    times σ² / μ²."""
    is_complement: bool = False
    """Whether the samples are of 1 less the property's value."""
    has_lost_a_route: bool = False
    """Whether the pilot's last pass missed a route that an earlier one found."""
    searched: float = 0.0
    """The size of the answer that the searches for the event vouch for."""
    estimates: tuple[float, ...] = ()
    """Those of the pilot's last passes, on level 0."""
    proposals: tuple[Proposal, ...] = ()
    reached: tuple[float, ...] = ()
    """The least and the greatest value of a path in the pilot's last pass."""
    usual: tuple[float, ...] = ()
    """The range of values beyond which the search for large rare values found any."""
    has_searched_routes: bool = False
    missed_routes: tuple[MissedRoute, ...] = ()
    """The routes that this search met, and that the pilot's trees do not follow."""
    through_narrow_routes: float = 0.0
    """The chance of the event is at least this, by subset simulation of its narrow routes."""
    centre: float = 0.0
    """A tree's value is this plus its paths' weighted deviations from it. The weights have the mean
    1, so any centre gives the same mean, and one near the usual value gives less variance."""


@dataclass(frozen=True, eq=False)
class PilotProgress:
    """How far the pilot has come, so that a checkpoint can keep its work."""

    is_complement: bool = False
    centre: float = 0.0
    routes: tuple[tuple[int, float], ...] | None = None
    """Each route that subset simulation met, and what it contributes. None until that has run."""
    proposals: tuple[Proposal, ...] = ()
    through_narrow_routes: float = 0.0
    layout: tuple[float, ...] | None = None
    """How time is divided. None until the first layout has been found."""
    batches: int = 0
    """How many have been run. Each has random numbers of its own."""
    attempts: int = 0
    """How many layouts have been given up for one with shorter stages."""
    effort: float = 0.0
    """The stages in the next pass, or 0 for the usual number."""
    fruitless_searches: int = 0
    searched: tuple[float, ...] = ()
    """The size of each search's estimate."""
    splitting: Splitting | None = None
    """The design for the next pass. None until a search has found the event."""
    estimates: tuple[float, ...] = ()
    """That of the search, and then those of the passes."""
    errors: tuple[float, ...] = ()
    """The relative error of each pass."""
