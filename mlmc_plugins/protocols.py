"""The protocol of each kind of component: stepper, coupling, functional and smoother.

A component is any picklable object that has its protocol's methods. The attributes shown here are
*declarations*, by which a component describes itself to the *host*, the code that calls it. A
declaration that is left out has the value shown here, whether or not the class inherits from the
protocol. The host treats a component by its declarations alone, and never by its name.

A component keeps no state between calls and draws no random numbers of its own. If it is a
dataclass, its fields are its options.
"""

import math
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Literal, Protocol

import numpy as np

from mlmc_plugins.records import Array, Coupled, Instant, Noise, NoiseClass, Segment, Source, Step


class Stepper(Protocol):
    """A stepper advances the continuous state within one mode.

    The host deals with guards, jumps and resets, so every stepper works on hybrid models.
    """

    calculus: Literal["ito", "stratonovich"] = "ito"
    """The form of equation that the stepper solves. The host converts the drift to that form."""
    noise: NoiseClass = "general"
    """The widest class of noise for which the stepper converges. Other models are refused."""
    needs: Set[str] = frozenset()
    """``"area"`` asks for Lévy areas, and ``"time_integral"`` for the integral of W over a step.

    ``"linear_part"`` asks for ``Symbols.linear_part``. The stepper then sees further Wiener
    processes, whose columns of the diffusion are 0. It must not be ``separable``.
    """
    strong_order: float = 0.5
    """The strong order on the widest class of noise that the stepper accepts."""
    commutative_order: float | None = None
    """The strong order on commutative noise, if that is higher."""
    weak_order: float = 1.0
    """The weak order. The bias is never assumed to fall faster than this."""
    noiseless_order: float | None = None
    """The order on an equation with no noise, if that is higher than the weak order."""
    stable: bool | None = None
    """Whether a decay of any speed stays bounded with a step of any length.

    If this is None, the host measures it on the model.
    """
    positive_only: bool = False
    """Whether the stepper requires every variable that has an equation to be positive."""
    linear_only: bool = False
    """Whether the stepper requires a linear model. Other models are then refused.

    A model is linear if, in each mode, the drift and the diffusion are affine functions of the time
    and the variables together, such as ``a * x + b * t + c``.
    """
    solves_linear: bool = False
    """Whether a step of any length of dX = (A X + b(t)) dt + G dW ends with exactly its law.

    Here b(t) is an affine function of t, plus sines, cosines and exponentials of such functions.
    The coefficients keep the values that they have at the step's start, even if one jumps at its
    end. A question that watches nothing noisy between events then needs only one level.
    """
    separable: bool = False
    """Whether the stepper may be given one unit of a population at a time.

    A stepper that was written for the variables of one particular model must leave this false.
    """
    step_cost: float = math.inf
    """Roughly the work of one step, where Euler's is 1. It breaks ties for ``--stepper auto``."""
    auto_variants: tuple[Mapping[str, object], ...] = ()
    """Other settings of the stepper's options that ``--stepper auto`` should consider too."""
    traceable: bool = False
    """Whether the host may run ``step`` once on symbols, as in ``Functional.traceable``."""
    cacheable: bool = False
    """Whether a program that was compiled with this object may be reused for any that equals it.

    That saves compiling in later calls. It is true of a frozen dataclass that reads nothing but its
    fields. The object must be hashable.
    """

    def step(self, step: Step) -> Array:
        """Return a new (d, n) array that holds the state after the step."""


class Coupling(Protocol):
    """A coupling shares randomness between fine and coarse paths, and keeps the law of each."""

    gives: Set[str] = frozenset({"area"})
    """This holds ``"area"`` if the coupling can serve a stepper that needs Lévy areas."""
    cancels_area: bool = False
    """Whether the level variances keep falling fast when a stepper omits the Lévy areas."""
    traceable: bool = False
    """Whether the host may run the methods once on symbols, as in ``Functional.traceable``."""
    cacheable: bool = False
    """Whether a compiled program may be reused, as in ``Stepper.cacheable``."""

    def couple(self, source: Source) -> Coupled:
        """Return the noise of one coarse step, and of the two fine steps that it spans."""

    def first_level(self, source: Source) -> Sequence[Noise]:
        """Return one step's noise for each path of a sample on the first level. This is optional.

        The sample is the mean over those paths.
        """
        return [source.draw()]


class Functional(Protocol):
    """A functional turns an expression's values along a path into one number, storing no path.

    Its state is one float array with paths along the last axis. The host takes paths out of that
    array and puts them back, so ``update`` may see any subset of a batch.
    """

    needs: Set[str] = frozenset({"path"})
    """What ``update`` must be shown. If this is empty, ``update`` is never called.

    - ``"path"``: the values at the ends of each segment.
    - ``"high"``, ``"low"``: the greatest or the least value between those ends too.
    - ``"exit"``: the expression is a condition. It is given as 1 until the instant when it first
      fails, and as 0 from then on. The path may be finished at that instant.
    - ``"spells"``: the expression is a condition, and ``Segment.since`` says since when it has
      held.
    - ``"onsets"``: the expression is a condition. It is given as the number of times that it has
      gone from false to true since time 0.
    - ``"at_high"``: each segment in ``Segment.others`` has ``high`` and ``at_high``.
    - ``"above_chord"``: ``Segment.above_chord`` corrects the trapezoid rule for the noise between
      the ends, where that pays.
    - ``"fixings"``: there is a segment of no length at each of the ``fixing_times``, after any
      transitions at that time.
    - ``"hit"``: the functional takes a condition in place of a horizon, and ends when that
      condition first holds.
    """
    arguments: tuple[str, ...] = ()
    """The names of the further arguments, which follow the expression and the horizon."""
    further_expressions: Set[str] = frozenset()
    """The names of those further arguments that are expressions of the state, and not numbers."""
    takes_expression: bool = True
    """If this is false, a property gives no expression, and the functional is shown the time."""
    long_run_of: Literal["value", "change"] | None = None
    """Whether the functional is a limit over ever longer paths, of the expression's values or of
    their changes.

    A property then gives it no horizon. The host chooses one, and bounds the error of doing so.
    """
    takes_window: bool = False
    """Whether a property may write ``a, b`` or ``hitting_time(c)`` in place of the horizon.

    The functional is then started at time a, or is ended when c first holds. It sees nothing of the
    rest of the path. With a hitting time its horizon is infinite.
    """
    traceable: bool = False
    """Whether the host may run ``start`` and ``update`` once on symbols, and compile the result.

    They must then use only arithmetic and NumPy's elementwise functions, with no ``if`` on a value.
    If the component leaves this out, the host still does so where that makes no difference: their
    code has no side effects, and the result agrees with a call on numbers.
    """
    exact_degree: float | None = None
    """``update`` makes no error on a segment that is a polynomial in time of up to this degree.

    Infinity means that it makes no error on any segment. None makes no promise.
    """
    linear: bool = False
    """Whether the value on a sum of expressions is the sum of the values on each."""
    integrates: bool = False
    """Whether the value is ∫ w e dt for the expression e, with a weight w that is never negative.

    The weight depends only on the time, and on the horizon if the functional is ``long_run_of``.
    The state's first row is a fixed multiple of the integral so far, and no other row depends on e.
    A curve over the threshold of a condition can then come from one histogram.
    """
    value_is: Literal["last", "high", "low", "exit", "hit", "onsets", "spells"] | None = None
    """Which standard quantity the functional's value equals, if any.

    ``"last"``, ``"high"`` and ``"low"`` are the expression's value at the horizon, and its greatest
    and least value up to the horizon. A picture of paths can then show the property's threshold.
    ``"exit"`` is the time when the condition first fails, or else the horizon. The host then
    refuses to compare the value with a time at or after the horizon. ``"hit"`` is the time at
    which the path ends, for a functional that needs ``"hit"`` and takes no expression. With either
    of these two, ``cdf`` ends a path soon after its last point. ``"onsets"`` is the number of
    times that the condition comes to hold, and ``"spells"`` is the longest time for which it holds
    without a break. A curve of either over the horizon is then known never to fall.
    """
    cacheable: bool = False
    """Whether a compiled program may be reused, as in ``Stepper.cacheable``."""

    def start(self, first: Instant) -> Array:
        """Return a new array that holds the state at time 0, or at the start of a window."""

    def update(self, state: Array, segment: Segment) -> Array:
        """Return the state after a segment. It may be ``state`` itself, changed in place."""

    def finish(self, state: Array, last: Instant) -> Array:
        """Return the functional's value on each path, with the shape (n,)."""

    def fixing_times(self, horizon: float, args: tuple[float, ...]) -> Iterable[float]:
        """Return the times after 0 at which a functional that needs ``"fixings"`` takes a reading.

        They become grid points on every level. Raise ValueError to refuse the arguments.
        """
        return [horizon]

    def is_settled(self, state: Array) -> Array:
        """Return (n,) flags, true where the rest of the path cannot change the value.

        This is optional. The path may then end early, and ``finish`` gets the values at that time.
        """
        return np.zeros(state.shape[-1])

    def open_bounds(self, state: Array, last: Instant) -> Array:
        """Return (2, n) bounds on the value of paths that were stopped before their condition held.

        This is optional, and only for a functional that needs ``"hit"`` or that takes a window.
        """
        return np.full((2, len(last.value)), [[-np.inf], [np.inf]])

    def in_words(self, horizon: float, args: tuple[float, ...]) -> str:
        """Return what a result should say about arguments that may be misread. This is optional."""
        return ""


class Smoother(Protocol):
    """A smoother stands in for the indicator of u <= 0. It falls from 1 at u = -1 to 0 at u = 1."""

    order: int = 2
    """The error on a smooth density falls as this power of the width δ. 0 means no smoothing."""

    def smooth(self, u: Array) -> Array:
        """Return the smoother's value at each u in [-1, 1]."""
