"""The records that the host passes to components. They may gain fields, but never lose any.

Arrays are float64 with paths along the last axis. In the shapes below there are ``n`` paths, ``d``
variables and ``m`` Wiener processes. The arrays belong to the host, so do not write to them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Expressions: TypeAlias = NDArray[np.object_]
NoiseClass: TypeAlias = Literal["additive", "commutative", "general"]
"""The classes of noise. Each one includes those before it."""

WARM_UP_SHARE = 1 / 8
"""A functional of the long run leaves out this first share of a path, as the start is not yet
forgotten there. A larger share would waste samples, and a smaller one would need longer paths."""

_Place = TypeVar("_Place", bound=Any)


def mean_long_run_weight(a: _Place, b: _Place) -> _Place:
    """Return the mean of w(u) = 6 u (1 − u) from a to b, which is w itself if they are equal.

    This is the weight in a long-run average, where u runs from 0 after the warm-up to 1 at the end.
    """
    mean: _Place = 3 * (a + b) - 2 * ((a + b) * (a + b) - a * b)
    return mean


@dataclass(frozen=True)
class LinearPart:
    """The drift as A x + remainder, and the exact solution of its linear part, in symbols.

    A holds the terms that are linear by their form. Its entries may depend on the parameters, the
    mode, variables that only transitions change, and step functions such as ``t < 1 ? a : b``.
    The linear part also holds any drive by a sine, cosine or exponential of a steady clock.
    """

    remainder: Expressions
    """(d,): the drift less its linear part, at the start."""
    solve: Callable[[Expressions], Expressions]
    """``solve(G)`` is the step's end under dX = (A X + remainder) dt + G dW, with A, the remainder
    and the (d, m) matrix G constant. It has exactly the right law, jointly with ``dW``. G must be
    0 wherever the diffusion is."""
    ramp: Callable[[Expressions], Expressions]
    """``ramp(c)`` is what that end gains if the remainder grows steadily by c within the step."""
    at: Callable[[Expressions, Expressions, Any], Expressions]
    """This is like ``Symbols.at``, but each step function keeps its value from the start."""


@dataclass(frozen=True)
class Symbols:
    """One step in symbols, which the formula given to ``Step.compiled`` receives.

    The arrays hold expressions, which support ``+ - * / **``, ``abs`` and ``@``. There is no axis
    of paths. Equal expressions are one object, so ``is`` compares them.
    """

    x: Expressions
    """(d,): the state at the start."""
    t: Any
    """The time at the start."""
    dt: Any
    """The length of the step."""
    dW: Expressions
    """(m,): the Wiener increments."""
    drift: Expressions
    """(d,): the drift at the start."""
    diffusion: Expressions
    """(d, m): the diffusion matrix at the start."""
    along: Callable[[Expressions, Expressions], Expressions]
    """``along(values, direction)`` is the derivative of each value as x moves in that direction."""
    area: Expressions | None
    """(m, m): the Lévy areas, as in ``Step``."""
    time_integral: Expressions | None
    """(m,): the integral of W over the step, as in ``Step``."""
    noise: NoiseClass
    """The model's class of noise."""
    jacobian: Callable[[], Expressions]
    """``jacobian()`` is the (d, d) matrix of the derivatives of drift i with respect to x[j]."""
    in_time: Callable[[Expressions], Expressions]
    """``in_time(values)`` is the derivative of each value with respect to t."""
    at: Callable[[Expressions, Expressions, Any], Expressions]
    """``at(values, x, t)`` gives the values at another state and time."""
    solve: Callable[[Expressions, Expressions], Expressions]
    """``solve(matrix, vector)`` solves a linear system. It does not pivot, so it stays sparse."""
    where: Callable[[Any, Expressions, Expressions], Expressions]
    """``where(condition, a, b)`` is all of a if the one condition holds, and otherwise all of b."""
    near_roots: Callable[[Expressions], Expressions]
    """``near_roots(move)``: a move under dX = G dW, replaced by one with matched moments wherever a
    root in the noise is too near its 0 for an expansion to hold."""
    linear_part: LinearPart | None = None
    """The linear part of the model, if the stepper needs ``"linear_part"``."""


Formula: TypeAlias = Callable[[Symbols], Expressions]


class Equations(Protocol):
    """The host's object that evaluates the model for a ``Step``. Components do not use it."""

    def drift(self, x: Array, t: Array, mode: Array) -> Array: ...

    def diffusion(self, x: Array, t: Array, mode: Array) -> Array: ...

    def jacobian(self, x: Array, t: Array, mode: Array) -> Array: ...

    def noise_term(self, x: Array, t: Array, mode: Array, dW: Array) -> Array: ...

    def apply(self, formula: Formula, step: Step) -> Array: ...


@dataclass(slots=True)
class Step:
    """One step of a batch of paths, each of which stays within one mode."""

    x: Array
    """(d, n): the state at the start."""
    t: Array
    """(n,): the time at the start. It differs between paths after an event."""
    dt: Array
    """(n,): the length. It differs between paths after an event, and may be 0."""
    dW: Array
    """(m, n): the Wiener increments, of variance dt."""
    area: Array | None
    """(m, m, n): the Lévy areas (I[j, k] - I[k, j]) / 2, if the stepper needs ``"area"``."""
    _mode: Array = field(repr=False)
    _equations: Equations = field(repr=False)
    time_integral: Array | None = None
    """(m, n): ∫ (W(s) - W(t)) ds over the step, if the stepper needs ``"time_integral"``."""

    def drift(self, x: Array | None = None, t: Array | None = None) -> Array:
        """Return the (d, n) drift in the stepper's calculus, by default at the start."""
        return self._equations.drift(self.x if x is None else x, self._time(t), self._mode)

    def diffusion(self, x: Array | None = None, t: Array | None = None) -> Array:
        """Return the (d, m, n) diffusion matrix, by default at the start."""
        return self._equations.diffusion(self.x if x is None else x, self._time(t), self._mode)

    def noise_term(self, x: Array | None = None, t: Array | None = None) -> Array:
        """Return the (d, n) product of the diffusion matrix and ``dW``, by default at the start.

        The matrix is never formed, so its zeros cost nothing.
        """
        state = self.x if x is None else x
        return self._equations.noise_term(state, self._time(t), self._mode, self.dW)

    def jacobian(self, x: Array | None = None, t: Array | None = None) -> Array:
        """Return the (d, d, n) derivatives of drift i with respect to x[j], by default at the
        start."""
        return self._equations.jacobian(self.x if x is None else x, self._time(t), self._mode)

    def compiled(self, formula: Formula) -> Array:
        """Return the (d, n) state that a formula gives, running it as one compiled loop.

        The formula is called once for each model, so pass the same function or method each time.
        """
        return self._equations.apply(formula, self)

    def _time(self, t: Array | None) -> Array:
        return self.t if t is None else t


@dataclass(frozen=True, slots=True)
class Noise:
    """The randomness of one step of a batch. ``dataclasses.replace`` makes a changed copy."""

    dt: float
    dW: Array
    """(m, n): the Wiener increments."""
    area: Array | None = None
    """(m, m, n): the Lévy areas, if the stepper needs them."""
    _key: Array | None = field(default=None, repr=False)
    """(n,): the random key from which the Wiener processes are filled in between the ends."""
    _halves: tuple[Noise, Noise] | None = field(default=None, repr=False)

    def then(self, later: Noise) -> Noise:
        """Return the noise of this step and the next one, taken as a single step.

        The increments add. The areas add too, with the area of the triangle between the increments:
        A = A₁ + A₂ + (dW₁ dW₂ᵀ - dW₂ dW₁ᵀ) / 2.
        """
        area = None
        if self.area is not None and later.area is not None:
            cross = self.dW[:, None] * later.dW
            area = self.area + later.area + (cross - cross.transpose(1, 0, 2)) / 2
        return Noise(self.dt + later.dt, self.dW + later.dW, area, self._key, (self, later))


@dataclass(frozen=True, slots=True)
class Source:
    """A coupling draws the noise for one coarse step, which is two fine steps, from this."""

    draw: Callable[[], Noise]
    """Each call returns fresh, independent noise for one fine step."""


@dataclass(frozen=True, slots=True)
class Coupled:
    """The noise for one coarse step of every path in a sample.

    The sample is the mean over its fine paths less the mean over its coarse paths. There must be
    as many of each at every step.
    """

    fine: Sequence[tuple[Noise, Noise]]
    """The noise of the two steps of each fine path."""
    coarse: Sequence[Noise]
    """The noise of the one step of each coarse path."""


@dataclass(slots=True)
class Instant:
    """The value of a functional's expression at the start of its window, or at the end."""

    t: float
    value: Array
    """(n,): the value of the expression."""
    horizon: float
    args: tuple[float, ...]
    """The further arguments in the property that are numbers."""
    others: tuple[Array, ...] = ()
    """(n,) each: the values of its further expressions."""


@dataclass(slots=True)
class Segment:
    """The values of a functional's expression over a step, a part of one, or a transition (dt =
    0)."""

    t: Array
    """(n,): the time at the start."""
    dt: Array
    """(n,): the length."""
    start: Array
    """(n,): the value at the start."""
    end: Array
    """(n,): the value at the end."""
    high: Array | None
    """(n,): the greatest value on the way, if the functional needs ``"high"``."""
    low: Array | None
    """(n,): the least value on the way, if the functional needs ``"low"``."""
    horizon: float
    """For a functional of the long run this is the path's length, and may be an array."""
    args: tuple[float, ...]
    """The further arguments in the property that are numbers."""
    others: tuple[Segment, ...] = ()
    """A segment for each of the functional's further expressions."""
    at_high: Array | None = None
    """(n,): in one of ``others``, the first expression's value at the time of this one's high."""
    since: Array | None = None
    """(n,): the time since which the condition has held without a break, up to the segment's end.

    It is infinite where the condition does not hold, and None unless ``"spells"`` is needed.
    """
    is_fixing: Array | None = None
    """(n,): 1 for the segment of no length that is reported at a fixing, and otherwise 0."""
    above_chord: Array | float = 0.0
    """(n,): how far the value's mean over the segment lies above the mean of ``start`` and ``end``.

    It is 0 unless the functional needs ``"above_chord"`` and the host draws the noise's part of it.
    """
