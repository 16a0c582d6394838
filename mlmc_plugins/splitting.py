"""What a pilot has learnt about a rare event. It is fixed before any sample is taken.

Checkpoints store these records under the names of their fields. The package ``rare`` makes and uses
them, and docs/rare-events.md explains the method.
"""

import math
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.findings import MissedRoute
from mlmc_plugins.records import Array

# The columns of ``Regions.nodes``.
FEATURE, THRESHOLD, CHILD = range(3)

REGRESSORS = 7
"""In a ``Proposal``, each draw depends on at most this many earlier ones, which keeps the compiled
program small."""
_EXTRA_VARIANCE = 1.5
"""A proposal for a single draw gets this share more variance than the draws that it is fitted
to."""
_LEAST_DEVIATION = 1e-14
"""A proposal needs a density even if those draws are all the same."""
_COVERED_DEVIATIONS = 3
"""A proposal covers the draws within this many standard deviations of its mean."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A moving frame: further features, each a linear combination of a path's own features with
    coefficients that change with time."""

    terms: Array
    """Each term has a row: the place of the feature that it adds to, and of the one that it
    reads."""
    coefficients: Array
    """There is a column for each term, and a row for each multiple of ``spacing``. A path uses the
    row that is nearest to its time."""
    spacing: float
    forecasts: bool = False
    """It is true if the last feature is a forecast of the number that decides the payoff."""


@dataclass(frozen=True, eq=False)
class Regions:
    """A decision tree, which divides the space of the features into boxes."""

    nodes: Array
    """Each node has a row. It leads to its child if its feature is at most its threshold, and
    otherwise to the node after that child. A node whose feature is -1 is a region, and has the
    region's number in place of a child."""

    @property
    def count(self) -> int:
        return (len(self.nodes) + 1) // 2


@dataclass(frozen=True, eq=False)
class Proposal:
    """An importance-sampling law for the draws of one transition, or of the start.

    It is a multivariate normal law of the normal numbers as they are, and of the log odds of the
    uniform ones. It is stored as the law of each number given those before it.
    """

    transition: int | None
    """The number of the transition, or None for the start."""
    rows: Array
    """Each draw has a row: the intercept of its mean, its standard deviation, and the slopes of its
    mean in the ``REGRESSORS`` draws before it, the latest first."""

    @classmethod
    def fitted(cls, transition: int | None, draws: Array) -> "Proposal":
        """Fit a proposal to ``draws``, which has a column for each path that met a route.

        A proposal that is too narrow gives a few very large weights, so each variance is widened.
        The cost of that multiplies over the draws, so it is widened less where there are many.
        """
        rows = np.zeros((len(draws), 2 + REGRESSORS))
        widening = math.sqrt(1 + _EXTRA_VARIANCE / math.sqrt(len(draws)))
        means = draws.mean(axis=1)
        centred = draws - means[:, None]
        for j, own in enumerate(centred):
            earlier = np.arange(j - 1, max(j - 1 - REGRESSORS, -1), -1)
            slopes = np.linalg.lstsq(centred[earlier].T, own)[0]
            residuals = own - slopes @ centred[earlier]
            rows[j, 0] = means[j] - slopes @ means[earlier]
            rows[j, 1] = max(widening * float(residuals.std()), _LEAST_DEVIATION)
            rows[j, 2 : 2 + len(slopes)] = slopes
        return cls(transition, rows)

    def covers(self, other: "Proposal") -> bool:
        """Say whether this proposal often gives the other's typical draws."""
        if self.transition != other.transition:
            return False
        earlier = np.zeros(REGRESSORS)
        for own, theirs in zip(self.rows, other.rows, strict=True):
            draw = theirs[0] + theirs[2:] @ earlier
            if abs(draw - own[0] - own[2:] @ earlier) > _COVERED_DEVIATIONS * own[1]:
                return False
            earlier = np.append(draw, earlier[:-1])
        return True


@dataclass(frozen=True, eq=False)
class Splitting:
    """The rule by which trees are grown, followed by what the pilot saw while learning it."""

    frame: Frame
    regions: Regions
    importance: Array
    """A branch in each region is split or dropped until its weight is about one over this."""
    hastened: Array
    """For each region, this has the chance of each importance-sampling proposal for the hazards of
    the next stage. See ``rare.tilted_hazards``."""
    tails: Array
    """For each transition and then for the start, this has the chance that its draws are tilted
    towards their tails. See ``rare.tilted_draws``."""
    cells: int
    """A stage ends at every multiple of this many grid cells of level 0."""
    firings: int
    """It also ends after this many random transitions."""
    climb: float
    """Where noise σ could take a path to a boundary against a drift μ, a stage lasts at most this
    many times σ² / μ²."""
    is_complement: bool = False
    """It is true if the samples are of 1 less the property's value."""
    has_lost_a_route: bool = False
    """It is true if the pilot's last pass missed a route that an earlier one found."""
    searched: float = 0.0
    """By the weighted ensembles and by tempering, the answer is at least this large."""
    estimates: tuple[float, ...] = ()
    """The estimates of the pilot's last passes, on level 0."""
    proposals: tuple[Proposal, ...] = ()
    reached: tuple[float, ...] = ()
    """The least and the greatest value of a path in the pilot's last pass."""
    usual: tuple[float, ...] = ()
    """The search for large rare values counted the values outside this range as large."""
    beyond_usual: float = 0.0
    """If the pilot followed only those large values, it found that they add this much to the mean,
    in size."""
    has_searched_routes: bool = False
    """It is false in a checkpoint that was made before routes were searched by subset
    simulation."""
    missed_routes: tuple[MissedRoute, ...] = ()
    """Subset simulation met these routes, and the pilot's trees do not follow them."""
    through_narrow_routes: float = 0.0
    """The chance of the event is at least this, by subset simulation of its narrow routes."""
    follows_one_unit: bool = False
    """It is true if a tree is of one unit of a population. See ``populations.random_unit``."""
    centre: float = 0.0
    """A tree's value is this plus its paths' weighted deviations from it. The sum of a tree's
    weights has the mean 1, so any centre gives the same mean. One near the usual value gives less
    variance."""


@dataclass(frozen=True, eq=False)
class PilotProgress:
    """How far the pilot has come, so that a checkpoint can keep its work.

    A field with the name of one in ``Splitting`` means the same, unless it says otherwise.
    """

    is_complement: bool = False
    follows_one_unit: bool = False
    centre: float = 0.0
    usual: tuple[float, ...] = ()
    """If this range is given, the pilot follows only the values outside it. Otherwise an ordinary
    cost, which every path has, would hide from the pilot how poorly it follows a rare one."""
    routes: tuple[tuple[int, float], ...] | None = None
    """The number of each route that subset simulation met, with what it adds to the answer. It is
    None until that search has run."""
    proposals: tuple[Proposal, ...] = ()
    through_narrow_routes: float = 0.0
    through_several_draws: float = 0.0
    """By tempering, the payoffs that need several unlikely draws at once add at least this."""
    layout: tuple[float, ...] | None = None
    """The fields of ``rare.passes.Layout``, or None until the first layout has been chosen."""
    batches: int = 0
    """This many batches have been run. Each has random numbers of its own."""
    attempts: int = 0
    """This many layouts have been given up for one with shorter stages."""
    effort: float = 0.0
    """The next pass aims at this many stages, or at the usual number if this is 0."""
    fruitless_searches: int = 0
    """This many searches of the present attempt have found no path to the event."""
    searched: tuple[float, ...] = ()
    """The size of each search's estimate."""
    splitting: Splitting | None = None
    """The design for the next pass, or None until a search has found the event."""
    estimates: tuple[float, ...] = ()
    """The estimate of the search, and then those of the passes."""
    errors: tuple[float, ...] = ()
    """The relative error of each pass."""
