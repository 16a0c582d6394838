"""What a driver knows before it has any samples: the kind of quantity, and the levels' layout.

Costs are counted in *path-steps*. One path-step is one substep of one path.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mlmc_plugins.splitting import Splitting

Stability = Literal["explicit", "stable", "solves"]
"""Which rates a stepper's steps must resolve. An ``explicit`` stepper must resolve all of them, a
``stable`` one all but rates of decay, and one that ``solves`` the equation exactly none."""

_WORTH_OF_A_LONG_PATH = 8
"""A path that has settled is at least fourteen correlation times long, and so has as much to show
as about this many independent states."""
_FEWEST_LONG_PATHS = 64
"""With fewer samples than this, even the variance of normal ones would be too uncertain."""


class Feature(NamedTuple):
    """A place where a Python function that could not be compiled changes abruptly."""

    variable: str
    """The name of a variable, or ``t``."""
    mode: int
    low: float
    high: float
    width: float
    """How far a step of level 0 may move the variable between ``low`` and ``high``. It is 0 for a
    jump at which steps must stop, and ``low`` and ``high`` are then equal."""


class StepLimit(NamedTuple):
    """A reason why a model's steps are short, in words for its user."""

    criterion: str
    subject: str
    """The part of the model or the property that the criterion is about."""
    remedy: str
    share: float = 0.0
    """The share of the pilot's steps that it has caused."""

    @classmethod
    def about(cls, criterion: str, subject: str, remedy: str) -> "StepLimit":
        """The copies of an indexed equation or transition count as one subject."""
        return cls(criterion, re.sub(r"\[[^]]*\]", "[…]", subject), remedy)

    def __str__(self) -> str:
        return f"{self.criterion}, at {self.subject} ({self.share:.0%} of the steps)"


@dataclass(frozen=True)
class Tuning:
    """The layout of the levels.

    Unless the user gives the steps, it is decided by the *pilot*, a few paths that are run before
    sampling begins.
    """

    coarsest: float
    """The number of grid cells from 0 to the horizon on level 0."""
    uniform: bool
    """Whether every step is a whole grid cell. Otherwise the step size adapts to the state."""
    stability: Stability = "explicit"
    exact: bool = False
    """Whether level 0 has no bias."""
    lowest: int = 0
    """The coarsest level that may be used."""
    trusted_above: int = 0
    """Only the corrections above this level are evidence about the bias."""
    best_order: float = 2.0
    """The highest weak order that is believed, whatever the stepper declares."""
    steps: float = 1.0
    """The part of a path's cost on level 0 that doubles with each level."""
    events: float = 0.0
    """The part that does not. A path of level l costs about ``events + steps * 2**l``."""
    spread: float = 0.0
    """The spread of the quantity that a smoother would act on."""
    jump: float = 0.0
    """The size of an outlier that the error bar allows for, even if no sample has shown one."""
    guess: tuple[float, ...] | None = None
    """The pilot's mean at each point, for a run that ends before it has anything better."""
    span: float = 0.0
    """With no time bound, this time stands for the horizon, and ever longer spans follow it."""
    most_steps: float = 0.0
    """With no time bound, a path whose value is still open is given up after this number of
    substeps, times 2^level."""
    negligible: float = 0.0
    """With no time bound, a path has escaped once its chance of reaching a goal is proved to be
    this share of what it was at the start. If this is 0, no path is taken to have escaped."""
    splitting: Splitting | None = None
    """How the paths of a rare event are split. A sample is then a tree of paths, and ``steps`` is
    the cost of a tree."""
    stays_plain: str | None = None
    """If splitting was tried and is not used, this is the warning to give, which may be empty."""
    features: tuple[Feature, ...] = ()
    """The features that a search found in uncompiled Python functions, and that steps resolve."""
    has_jumping_noise: bool = False
    """Whether that search found a jump in a noise coefficient that the noise itself crosses."""
    unresolved_feature: str | None = None
    """If that search found a feature that the steps do not resolve, this clause describes it."""
    step_limits: tuple[StepLimit, ...] = ()
    """What kept the pilot's steps short, the chief reason first."""
    exchanges: bool = False
    """Whether units that act on each other run apart, and exchange values after each grid cell."""
    instants: tuple[float, ...] = ()
    """The further times at which they do so, such as those of a controller's samples."""
    draws_integrals: bool = False
    """Whether the integral of W over each step is drawn, for the functionals that can use it."""
    direction: tuple[float, ...] = ()
    """The direction in which a path's draws change its value most. See ``QuasiLayout``."""

    def centres(self, count: int) -> list[float]:
        """Return the pilot's conditional mean at each point of a conditional question."""
        if not self.guess or not self.guess[-1]:
            return [0.0] * count
        return [mean / self.guess[-1] for mean in self.guess[:count]]


@dataclass(frozen=True)
class Problem:
    """All that a driver knows about the quantity that it estimates."""

    steps: Callable[[int], int]
    """Gives the number of steps on a level."""
    tuning: Tuning
    points: int = 1
    """How many quantities each sample gives, such as one for each threshold of ``cdf``."""
    binary: bool = False
    """Whether every value is 0 or 1."""
    is_probability: bool = False
    """Whether the mean lies in [0, 1], though the values need not."""
    is_open_ended: bool = False
    """Whether the question has no time bound."""
    jumpy: bool = False
    """Whether a small change of path can make a large change of value."""
    random: bool = True
    """Whether paths differ at all. If they do not, one sample on each level is enough."""
    order: float = 1.0
    """The best weak order that theory allows."""
    widest: float = 0.0
    """The largest smoothing width δ that can be used, or 0 if smoothing does not apply."""
    has_one_width: bool = False
    """Whether the samples come at that width and no other, as a difference quotient's do."""
    sum_of: tuple[int, int] | None = None
    """The first and the finest level of the telescoping sum, if the driver may not choose them."""
    is_bounded: bool = False
    """Whether ``tuning.jump`` bounds every value, as it does for a probability's derivative."""
    chance_of_condition: float = 1.0
    """The chance by which the samples of a conditional question have been divided."""
    is_long_run: bool = False
    """Whether each value is an average over a path that has forgotten its start."""
    ends_at_the_start: bool = False
    """Whether the question is about the time 0 alone."""
    certain_points: frozenset[int] = frozenset()
    """The points that read only a start that is the same on every path, and so have no error."""

    def fewest(self, samples: int) -> int:
        """Return a least number of samples, which is lower if each is an average over many."""
        is_averaged = self.is_long_run and not self.tuning.splitting
        return max(samples // _WORTH_OF_A_LONG_PATH, _FEWEST_LONG_PATHS) if is_averaged else samples

    def describe_steps(self, level: int) -> str:
        """Return the number of steps on a level, in words for a message."""
        steps = self.steps(level)
        return "1 step" if steps == 1 else f"{steps} steps"

    @property
    def lies_in_unit_interval(self) -> bool:
        return self.binary or self.is_probability

    @property
    def may_have_a_tail(self) -> bool:
        """Whether a value could be both too rare to be sampled and large enough to matter."""
        return self.random and not (self.lies_in_unit_interval or self.is_bounded)

    @property
    def may_have_no_mean(self) -> bool:
        """Whether the mean could be infinite, as that of a time can be with no time bound."""
        return self.is_open_ended and not self.lies_in_unit_interval
