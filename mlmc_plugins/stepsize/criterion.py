"""What a step-size criterion is given, and what it gives back."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from hybrid_models.expressions.expr import ONE, Expr, Substitution, name
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.noise_zeros import out_of_layers
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import MOST_HALVINGS
from mlmc_plugins.simulation.discontinuities import Discontinuity
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.stepsize.crowding import crowded_operations, hide
from mlmc_plugins.stepsize.reach import Reach

LENGTH = name("@level 0 length")
"""The length h that a criterion judges, which is that of the step times 2^level. So, unless a
criterion also reads ``LEVEL_FACTOR``, each level halves every step of the level below."""
LEVEL_FACTOR = name("@level factor")
"""2 to the power of the level."""
CELL = name("@level 0 cell")
"""The length of a grid cell on level 0."""
TIME_TO_BREAKPOINT = name("@time to breakpoint")
"""The time to the next horizon, or to the next end of a window."""

FEW_HALVINGS = 4
"""This is for a place that noise returns to again and again, such as the zero of a square root."""
MANY_HALVINGS = 24
"""This is for a place that paths may stay at, such as a boundary."""
ALL_HALVINGS = MOST_HALVINGS
"""This is for a limit that some step is short enough for. It is all that the Brownian path has."""


class Limit(NamedTuple):
    is_exceeded: Expr
    """The condition under which the step is too long. It may read only the path so far."""
    subject: str
    """The part of the model that it is about, such as "the drift of x"."""
    most_halvings: int = MANY_HALVINGS
    """How often it may halve a grid cell."""
    only_if: Expr = ONE
    """A cheap condition that seldom holds, without which the step is never too long. It saves
    working out ``is_exceeded`` on most steps."""


class Coefficient(NamedTuple):
    """A function of the state that a step integrates."""

    expression: Expr
    subject: str
    role: Literal["drift", "noise", "rate", "integrand"]
    variable: Expr | None = None


@dataclass(frozen=True)
class Setting:
    """The path whose steps are judged, and all that it may meet."""

    path: Path
    scheme: Scheme
    watched: WatchedSurfaces
    discontinuities: Sequence[Discontinuity]

    @property
    def dynamics(self) -> Dynamics:
        return self.path.dynamics

    @functools.cached_property
    def reach(self) -> Reach:
        return Reach(self.dynamics, LENGTH, self.scheme.stability != "explicit", self.watched.noisy)

    @functools.cached_property
    def out_of_layers(self) -> Substitution:
        """Gives an expression's value just outside the layers in which noise vanishes as a root."""
        return Substitution(out_of_layers(self.dynamics, LENGTH))

    @functools.cached_property
    def coefficients(self) -> list[Coefficient]:
        """The coefficients that can change within a step."""
        dynamics, found = self.dynamics, []
        for x, drift in dynamics.drift.items():
            found.append(Coefficient(drift, f"the drift of {x.value}", "drift", x))
        for x, row in dynamics.rows.items():
            found += [Coefficient(g, f"the noise of {x.value}", "noise", x) for g in row.values()]
        labels = (t.label for t in dynamics.model.transitions if t.rate is not None)
        for rate, label in zip(self.watched.rates, labels, strict=True):
            found.append(Coefficient(rate, label, "rate"))
        found += [Coefficient(e, "the property", "integrand") for e in self.watched.followed]
        return [each for each in found if dynamics.moves(each.expression)]

    @functools.cached_property
    def crowded(self) -> dict[Expr, Expr]:
        """The smooth operations of the drift that are too many to examine one by one."""
        return crowded_operations(self.dynamics)

    @functools.cached_property
    def examined(self) -> list[Coefficient]:
        """The ``coefficients``, with their ``crowded`` operations made to look like constants."""
        found = [
            each._replace(expression=hide(each.expression, self.crowded, self.dynamics))
            if each.role == "drift" and self.crowded
            else each
            for each in self.coefficients
        ]
        return [each for each in found if self.dynamics.moves(each.expression)]

    def subject_of(self, boundary: Boundary) -> str:
        """Return the name of the transition or the wall that a boundary belongs to."""
        for guard in self.watched.guards:
            if boundary in guard.boundaries:
                return guard.label
        walls = (wall for wall in self.watched.walls if wall.boundary is boundary)
        return next((f"the wall of {wall.x.value}" for wall in walls), "the property")


@dataclass
class Criterion:
    """One reason why a step must be short. A subclass has its constants as further fields.

    The methods run once, while the path's program is written, and work on symbolic values.
    """

    setting: Setting
    name: ClassVar[str]
    """It completes the sentence "Steps are kept short by …"."""
    remedy: ClassVar[str]
    """It says what the user can change, if this criterion makes a run slow."""

    def limits(self) -> Iterator[Limit]:
        raise NotImplementedError

    def unresolved_maxima(self) -> dict[Expr, Expr]:
        """Return, for each running maximum, the condition that even the chosen step is too long.

        Paths on which it holds count towards the bias.
        """
        return {}

    def start(self) -> None:
        """Write what a new path must do, if the criterion keeps variables of its own."""

    def after_event(self) -> None:
        """Write what it must do after a transition or a discontinuity."""

    def before_step(self, cell: Expr) -> None:
        """Write what it must do before each step. ``cell`` is the value of ``CELL``."""

    def after_choice(self, step: Expr) -> None:
        """Write what it must do once the step's length is chosen."""
