"""The interface of a crossing rule."""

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
    """Decides where within a substep a path meets a boundary.

    Each method is called once, and writes statements into ``path.program``. Within them an
    expression of the model means its value at the start of the substep, and
    ``substep.at_end(expression)`` means its value at the end of the present trial. Whatever a rule
    does, a substep ends in an event if a guard or a goal holds at its end. So this class, as it
    stands, is the rule that looks only at grid points.
    """

    searches = False
    """Whether the rule looks within a substep. Only then may it shorten one, or set ``met``."""
    discontinuities: Sequence[Discontinuity] = ()
    """The discontinuities at which the rule ends a substep."""
    order = 0.5
    """The best weak order that the rule allows where noise moves a gap or a maximum. It is infinite
    if the rule adds no error of its own."""

    def __init__(
        self, path: Path, brownian: BrownianPath, scheme: Scheme, watched: WatchedSurfaces
    ) -> None:
        self.path, self.brownian, self.scheme, self.watched = path, brownian, scheme, watched
        self.numbers = {
            boundary: i for i, boundary in enumerate([*watched.boundaries, *watched.gap_jumps])
        }
        self.met = path.program.variable("boundary met")
        """The number of a boundary that counts as reached, whatever rounding says.

        The path program sets it to ``NONE`` after each event.
        """

    def is_met(self, boundary: Boundary) -> Expr:
        """Return the condition that the rule has found a crossing of this boundary."""
        return apply("eq", self.met, self.numbers[boundary])

    def start(self) -> None:
        """Set the rule's variables at the start of a path."""

    def begin(self, substep: Substep) -> None:
        """Prepare for the first trial of a substep."""

    def foresee(self, substep: Substep) -> None:
        """Before the first trial, shorten it to a boundary whose time is known already."""

    def drift(self, entries: Sequence[Expr]) -> list[Expr]:
        """Return the drift that a compiled stepper uses in place of the model's ``entries``."""
        return list(entries)

    def start_state(self) -> list[Expr]:
        """Return the state that a stepper that is not compiled should start from."""
        return self.path.dynamics.x

    def search_curve(self, substep: Substep) -> None:
        """After each trial, shorten it to a boundary that the path meets without noise."""

    def search_noise(self, substep: Substep) -> None:
        """If the trial still stands, shorten it to a crossing by noise, and set ``met``."""

    def finish(self, substep: Substep) -> None:
        """Do any bookkeeping after the last trial."""

    def land(self, substep: Substep) -> None:
        """Adjust ``substep.end``. This runs only if the substep ends in an event."""

    def highest(self, substep: Substep, maximand: Expr) -> Expr:
        """Return the greatest value within the substep of one of ``watched.maxima``."""
        return apply("max", maximand, substep.at_end(maximand))

    def share_before_highest(self, substep: Substep, maximand: Expr, top: Expr) -> Expr:
        """Return the share of the substep that passes before that greatest value, ``top``."""
        return substep.at_end(maximand) > maximand

    def last_crossing(self, substep: Substep, boundary: Boundary) -> Expr:
        """Return the time of the last crossing, in a substep that starts on a noisy boundary."""
        return TIME

    def least_gap(self, substep: Substep, boundary: Boundary) -> Expr:
        """Return the least gap within the substep, as far as that is known without a draw."""
        return apply("min", boundary.gap, substep.at_end(boundary.gap))

    def is_ambiguous(self, expressions: Sequence[Expr]) -> Expr:
        """Return the condition that the path slides on a surface where one of these jumps."""
        return ZERO

    def look(self) -> None:
        """Examine the state at an event, before ``entering`` or ``leaving`` is asked."""

    def entering(self, boundary: Boundary) -> Expr:
        """Return the condition that the path is on a boundary, and is about to pass it."""
        return ZERO

    def leaving(self, boundary: Boundary) -> Expr:
        """Return the condition that the drift takes a path that is on a boundary back out of it."""
        return ZERO
