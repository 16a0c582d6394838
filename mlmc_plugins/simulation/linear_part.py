"""Solves the linear part of a model over one step, for a stepper that needs ``"linear_part"``.

A variable whose linear equation stands alone has a closed form, which is compiled. The others form
a system, whose matrices Python works out. ``simulation/propagator.py`` has the formula for both.
"""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    ONE,
    ZERO,
    Expr,
    Substitution,
    apply,
    external,
    fold,
    select,
    total,
    walk,
)
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.equations.linearity import (
    is_step_function,
    signal_equations,
    spare_noise_of,
    split,
)
from mlmc_plugins.equations.variation import downstream
from mlmc_plugins.simulation.linear_systems import Entries, LinearStep, LinearSystem

Rows = Mapping[Expr, Mapping[int, Expr]]
"""A diffusion matrix: for each variable, its coefficient of each Wiener process that moves it."""

_SMALL = 0.25
"""If |z| is below this, the closed forms would lose digits, and a series is used."""
_TERMS = 11
"""That series for φ₃ has so many terms. The next is below the rounding error."""


class LinearTerms:
    """The drift written as A x + remainder.

    Here x has the variables and then any *signals*. A signal is a drive such as sin(w t), which
    obeys linear equations of its own; see ``signal_equations``.
    """

    def __init__(self, dynamics: Dynamics, drift: Sequence[Expr]) -> None:
        self._dynamics = dynamics
        self.drift = dict(zip(dynamics.x, drift, strict=True))
        parts = dict(zip(dynamics.x, split(dynamics, drift), strict=True))
        self.matrix = {x: part.slopes for x, part in parts.items()}
        self.remainder = {x: part.remainder for x, part in parts.items()}
        for read in dict.fromkeys(y for part in parts.values() for y in part.slopes):
            for signal, row in signal_equations(dynamics, read).items():
                self.matrix[signal], self.remainder[signal] = row, ZERO
                self.drift[signal] = total(slope * y for y, slope in row.items())

    @property
    def system(self) -> list[Expr]:
        """The variables that a linear term or a shared noise joins to another."""
        joined = {v for x, row in self.matrix.items() for y in row if y is not x for v in (x, y)}
        # A variable that is in no linear term, and has none, feels only ΔW. Any other passes on the
        # course of W within the step, so all that share its noise must share their further draws.
        rows = {x: row for x, row in self._dynamics.rows.items() if self.matrix[x] or x in joined}
        uses = collections.Counter(k for row in rows.values() for k in row)
        joined |= {x for x, row in rows.items() if any(uses[k] > 1 for k in row)}
        return [x for x in self.matrix if x in joined]


class LinearSolution:
    """The exact solution over a step of length ``dt``, as an expression for each variable."""

    def __init__(
        self, dynamics: Dynamics, drift: Sequence[Expr], dt: Expr, dW: Sequence[Expr]
    ) -> None:
        self.terms = terms = LinearTerms(dynamics, drift)
        self._x, self._dt, self._dW, self._system = dynamics.x, dt, dW, terms.system
        increments = dict(zip(dynamics.model.noises, dW, strict=True))
        self._spare = {x: increments.get(spare_noise_of(x), ZERO) for x in dynamics.x}
        self._spare |= dict.fromkeys(terms.matrix.keys() - dynamics.x, ZERO)

    def end(self, diffusion: Rows) -> list[Expr]:
        """Return the end of the step, if the remainder and the diffusion stay as they are."""
        of_system = self._end_of_system(diffusion) if self._system else {}
        return [
            of_system[x] if x in of_system else self._end_alone(x, diffusion.get(x, {}))
            for x in self._x
        ]

    def ramp(self, change: Mapping[Expr, Expr]) -> list[Expr]:
        """Return h φ₂ c, the effect of a steady change of the remainder by c."""
        vector = [change.get(x, ZERO) for x in self._system]
        of_system = dict.fromkeys(self._system, ZERO)
        if any(c is not ZERO for c in vector):
            of_system = self._called({}, 3 * len(vector), vector)
        return [
            of_system[x] if x in of_system else self._dt * self._scalar(x).phi2 * change[x]
            for x in self._x
        ]

    def _scalar(self, x: Expr) -> "_Scalar":
        return _scalar_propagator(self.terms.matrix[x].get(x, ZERO) * self._dt)

    def _end_alone(self, x: Expr, row: Mapping[int, Expr]) -> Expr:
        terms, own = self.terms, self._scalar(x)
        # The first form keeps an equilibrium exactly, and the second the digits of a long decay.
        mean = select(
            own.is_small | apply("eq", terms.drift[x], 0),
            x + self._dt * own.phi1 * terms.drift[x],
            own.exponential * x + self._dt * own.phi1 * terms.remainder[x],
        )
        size = apply("sqrt", total(g * g for g in row.values()))
        noise = own.phi1 * total(g * self._dW[k] for k, g in row.items())
        return mean + noise + own.residual * size * self._spare[x]

    def _end_of_system(self, diffusion: Rows) -> dict[Expr, Expr]:
        terms, system = self.terms, self._system
        rows = {x: diffusion[x] for x in system if diffusion.get(x)}
        vector = [*system, *(terms.remainder[x] for x in system)]
        if rows:
            vector += [self._dW[k] for k in _processes(rows)] + [self._spare[x] for x in system]
        ends = self._called(rows, 0, vector)
        # A variable stays exactly where it is if nothing that leads to it has a drift or noise.
        is_still = {}
        for x in system:
            coefficients = terms.drift[x], *rows.get(x, {}).values()
            is_still[x] = fold("and", (apply("eq", c, 0) for c in coefficients), ONE)
        read_by = [(y, x) for x in system for y in terms.matrix[x]]
        for x in (x for x in system if is_still[x] is not ZERO):
            sources = downstream([x], read_by)
            rests = fold("and", (is_still[y] for y in system if y in sources), ONE)
            ends[x] = select(rests, x, ends[x])
        return ends

    def _called(self, rows: Rows, first_column: int, vector: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return a call to Python that multiplies the vector by some of the system's matrices.

        They are the columns of ``LinearSystem.gains`` that start at ``first_column``.
        """
        place = {x: i for i, x in enumerate(self._system)}
        process = {k: j for j, k in enumerate(_processes(rows))}
        A = {(i, place[y]): a for x, i in place.items() for y, a in self.terms.matrix[x].items()}
        G = {(place[x], process[k]): g for x, row in rows.items() for k, g in row.items()}
        numbers = {e: i for i, e in enumerate(dict.fromkeys([*A.values(), *G.values()]))}

        def entries(matrix: Mapping[tuple[int, int], Expr]) -> Entries:
            return tuple((i, j, numbers[e]) for (i, j), e in matrix.items())

        system = LinearSystem(len(place), len(process), len(numbers), entries(A), entries(G))
        function, arguments = LinearStep(system, first_column), (self._dt, *numbers, *vector)
        return {x: external(function, arguments, i) for x, i in place.items()}


def without_jumps(values: Sequence[Expr], place: Mapping[Expr, Expr]) -> list[Expr]:
    """Return the values at another place, with each step function kept at its present value."""
    held = {n: n for n in walk(values) if is_step_function(n)}
    return [*map(Substitution({**place, **held}), values)]


def _processes(rows: Rows) -> list[int]:
    return sorted({k for row in rows.values() for k in row})


class _Scalar(NamedTuple):
    """A ``Propagator`` for one variable, and a diffusion of 1."""

    is_small: Expr
    exponential: Expr
    phi1: Expr
    phi2: Expr
    residual: Expr


def _scalar_propagator(z: Expr) -> _Scalar:
    """Return the terms of the formula in ``propagator``, for a number z = a h.

    Here R² = φ₁(2 z) − φ₁² = φ₁ ((e^z + 1) / 2 − φ₁). For a small z the bracket would cancel, so it
    is computed as z² (φ₂ / 2 − φ₃), where φ₃ = Σ z^j / (j + 3)!.
    """
    is_small, exponential, phi3 = abs(z) < _SMALL, apply("exp", z), ZERO
    for j in reversed(range(_TERMS)):
        phi3 = phi3 * z + 1 / math.factorial(j + 3)
    inverse, small_phi2 = 1 / z, 0.5 + z * phi3
    phi1 = select(is_small, 1 + z * small_phi2, (exponential - 1) * inverse)
    phi2 = select(is_small, small_phi2, (phi1 - 1) * inverse)
    bracket = select(is_small, z * z * (0.5 * small_phi2 - phi3), 0.5 * (exponential + 1) - phi1)
    return _Scalar(is_small, exponential, phi1, phi2, apply("sqrt", phi1 * bracket))
