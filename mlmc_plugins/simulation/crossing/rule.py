"""What a crossing rule does."""

from collections.abc import Sequence

from hybrid_models.expressions.expr import TIME, ZERO, Expr, apply
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.simulation.discontinuities import Discontinuity
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.simulation.substep import Substep


class CrossingRule:
    """Its methods write statements into ``path.program``, and are called once, in this order.

    Within them an expression of the model means its value at the start of the substep, and
    ``substep.at_end(expression)`` its value at the end of the present trial. Whatever a rule does,
    the host has an event at the end of a substep if a guard or a goal holds there. So this class
    as it stands is the rule that looks only at grid points.
    """

    searches = False
    """Whether it looks within a substep: only then may it shorten one, or set ``met``."""
    discontinuities: Sequence[Discontinuity] = ()
    """Those at which it ends a substep."""
    order = 0.5
    """The best weak order that it allows, where noise moves a gap or a peak. Infinite if exact."""

    def __init__(
        self, path: Path, brownian: BrownianPath, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        self.path, self.brownian, self.scheme, self.watched = path, brownian, scheme, watched
        self.numbers = {
            boundary: i for i, boundary in enumerate([*watched.boundaries, *watched.gap_jumps])
        }
        self.met = path.program.variable("boundary met")
        """The number of a boundary that counts as reached, whatever rounding says.

        The host sets it to ``NONE`` after each event.
        """

    def is_met(self, boundary: Boundary) -> Expr:
        return apply("eq", self.met, self.numbers[boundary])

    def start(self) -> None:
        """At the start of a path."""

    def begin(self, substep: Substep) -> None:
        """Before a substep's first trial."""

    def drift(self, entries: Sequence[Expr]) -> list[Expr]:
        """For a compiled stepper to use in this substep, in place of the model's."""
        return list(entries)

    def start_state(self) -> list[Expr]:
        """For any other stepper to start from."""
        return self.path.dynamics.x

    def search_curve(self, substep: Substep) -> None:
        """After each trial: shorten it to a boundary that the path meets without noise."""

    def search_noise(self, substep: Substep) -> None:
        """If the other searches let the trial stand: shorten it to a touch, and set ``met``."""

    def finish(self, substep: Substep) -> None:
        """After the last trial."""

    def land(self, substep: Substep) -> None:
        """Only if the substep ends in an event: adjust ``substep.end``."""

    def highest(self, substep: Substep, peak: Expr) -> Expr:
        """The greatest value of one of ``lookout.peaks`` within the substep."""
        return apply("max", peak, substep.at_end(peak))

    def share_before_highest(self, substep: Substep, peak: Expr, top: Expr) -> Expr:
        """Of the substep, given that greatest value."""
        return substep.at_end(peak) > peak

    def last_crossing(self, substep: Substep, boundary: Boundary) -> Expr:
        """The time of it, in a substep that starts on a boundary with noise."""
        return TIME

    def least_gap(self, substep: Substep, boundary: Boundary) -> Expr:
        """Within the substep, as far as that is known without a draw."""
        return apply("min", boundary.gap, substep.at_end(boundary.gap))

    def is_ambiguous(self, expressions: Sequence[Expr]) -> Expr:
        """Whether the substep runs along a surface on which one of these jumps."""
        return ZERO

    def look(self) -> None:
        """At an event, before ``entering`` is asked."""

    def entering(self, boundary: Boundary) -> Expr:
        """At an event: whether the path is on a boundary, and will be past it once it moves."""
        return ZERO

    def leaving(self, boundary: Boundary) -> Expr:
        """At an event: whether the drift takes a path that is on a boundary back out of it."""
        return ZERO
