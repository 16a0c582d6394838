"""Three ways to take one ``Step`` with a function ``integrate(f, G, y0, tspan, dW=…)``.

``per_path`` is right for any such function, but slow. The other two make a single call. They join
the states of all paths into one long vector, which obeys one equation over the time span [0, 1].
Each path's own times and noise are moved into f and G.

All three also work on a step whose arrays hold symbols, so that the host can trace the function.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

from mlmc_plugins.records import Array, Step

Integrator: TypeAlias = Callable[..., Any]
Integrals: TypeAlias = Literal["I", "J"]
"""The keyword for iterated integrals: I for Itô's, J for Stratonovich's."""
_Field: TypeAlias = Callable[[Array, float], Array]

_UNIT_SPAN = 0.0, 1.0
_MOST_ENTRIES = 1 << 20
"""The diffusion matrices of one call hold at most this many numbers, which take 8 MB."""


def is_symbolic(step: Step) -> bool:
    """Return whether the step is one path of symbols, on which the host traces a stepper."""
    return step.x.dtype == object


def per_path(integrate: Integrator, step: Step, integrals: Integrals | None = None) -> Array:
    """Take the step with one call for each path whose step has any length."""
    if is_symbolic(step):
        end = _one_path(integrate, step, integrals)[:, None]
        return np.where(step.t + step.dt > step.t, end, step.x)
    after = step.x.copy()
    for p in np.flatnonzero(step.t + step.dt > step.t):
        after[:, p] = _one_path(integrate, paths(step, slice(p, p + 1)), integrals)
    return after


def _one_path(integrate: Integrator, step: Step, integrals: Integrals | None) -> Array:
    def f(y: Array, t: float) -> Array:
        return step.drift(np.reshape(y, (-1, 1)), np.array([t]))[:, 0]

    def G(y: Array, t: float) -> Array:
        return step.diffusion(np.reshape(y, (-1, 1)), np.array([t]))[:, :, 0]

    noise = {"dW": step.dW.T.copy()}
    if integrals:
        noise[integrals] = _iterated(step, integrals).transpose(2, 0, 1)
    span = np.array([step.t[0], step.t[0] + step.dt[0]])
    return _end(integrate(f, G, step.x[:, 0].copy(), span, **noise), step)


def one_column(integrate: Integrator, step: Step) -> Array:
    """Take the step with one call, for a Runge–Kutta scheme that uses f only as f·h, and G as G·dW.

    The long equation has one Wiener process with the increment 1. Its column of G holds G·dW for
    every path.
    """

    def noise_term(y: Array, s: float) -> Array:
        return step.noise_term(*_state_and_time(step, y, s)).reshape(-1, 1).view(_Column)

    return _integrate_batch(integrate, step, noise_term, dW=np.ones((1, 1)))


class _Column(np.ndarray):
    """A matrix with one column, whose product with a vector does not go through BLAS.

    BLAS would use threads, and be ten times slower whenever the cores are busy.
    """

    def dot(self, vector: Any, out: Any = None) -> Any:
        if out is None and self.shape[1:] == np.shape(vector) == (1,):
            return np.asarray(self)[:, 0] * vector[0]
        return np.dot(np.asarray(self), vector, out)


def many_columns(integrate: Integrator, step: Step, integrals: Integrals) -> Array:
    """Take the step with one call, for Rößler's schemes as sdeint implements them.

    They evaluate column k of G at the Euler point ± Σ_j G_j I[j, k] / √h. So the long equation gets
    2m + 1 columns. Column 0 is the constant G·dW, the next m are those constant offsets, and the
    last m are the real columns. The dW that is passed picks out the first column, and the I that is
    passed pairs each offset with its real column.
    """
    m = len(step.dW)
    noise = {"dW": np.eye(1, 2 * m + 1), integrals: np.zeros((1, 2 * m + 1, 2 * m + 1))}
    noise[integrals][0, 1 : m + 1, m + 1 :] = np.eye(m)

    def advance(part: Step) -> Array:
        columns = _columns(part, integrals)

        def matrix(y: Array, s: float) -> Array:
            return np.stack([column(y, s) for column in columns], axis=1)

        # Separate columns are quicker, but sdeint checks them in an array that takes only numbers.
        return _integrate_batch(integrate, part, matrix if is_symbolic(part) else columns, **noise)

    return _in_smaller_batches(advance, step)


def _columns(step: Step, integrals: Integrals) -> list[_Field]:
    """Return the 2m + 1 columns that ``many_columns`` describes, each as a function."""
    G, root = step.diffusion(), np.sqrt(step.dt)
    offsets = np.einsum("ijp,jkp->kip", G, _iterated(step, integrals)) / np.where(root, root, 1)

    def constant(value: Array) -> _Field:
        return lambda y, s: value.ravel()

    def real(k: int) -> _Field:
        unit = dataclasses.replace(step, dW=np.eye(len(step.dW))[k, :, None] * root)
        return lambda y, s: unit.noise_term(*_state_and_time(step, y, s)).ravel()

    return [
        constant(step.noise_term()),
        *map(constant, offsets),
        *map(real, range(len(offsets))),
    ]


def _integrate_batch(
    integrate: Integrator, step: Step, G: _Field | list[_Field], **noise: Array
) -> Array:
    def f(y: Array, s: float) -> Array:
        return (step.drift(*_state_and_time(step, y, s)) * step.dt).ravel()

    solution = integrate(f, G, step.x.flatten(), np.array(_UNIT_SPAN), **noise)
    return _end(solution, step).reshape(step.x.shape)


def _state_and_time(step: Step, y: Array, s: float) -> tuple[Array, Array]:
    """Return the states and times that a point of the long equation stands for."""
    return np.reshape(y, step.x.shape), step.t + s * step.dt if s else step.t


def _iterated(step: Step, integrals: Integrals) -> Array:
    """Return the (m, m, n) iterated integrals, of dW_j and then dW_k.

    Stratonovich's are dW_j dW_k / 2 plus the Lévy area. Itô's are less by dt / 2 on the diagonal.
    """
    result = step.dW[:, None] * step.dW / 2
    if integrals == "I":
        result[np.diag_indices(len(step.dW))] -= step.dt / 2
    return result if step.area is None else result + step.area


def _end(solution: Any, step: Step) -> Array:
    size, dtype = step.x.size, step.x.dtype
    rows = np.asarray(solution, dtype=dtype)
    if rows.shape != (2, size):
        raise ValueError(
            f"the integrator must return one row for each time, shape {(2, size)}, not {rows.shape}"
        )
    end: Array = rows[1]
    return end


def _in_smaller_batches(advance: Callable[[Step], Array], step: Step) -> Array:
    """Take the step in parts, to bound the memory that dense diffusion matrices need."""
    (d, n), m = step.x.shape, len(step.dW)
    size = max(1, _MOST_ENTRIES // (max(d, m) * (2 * m + 1)))
    if n <= size:
        return advance(step)
    return np.hstack([advance(paths(step, slice(p, p + size))) for p in range(0, n, size)])


def paths(step: Step, chosen: slice | list[int]) -> Step:
    """Return the same step for some of its paths."""
    values = {field.name: getattr(step, field.name) for field in dataclasses.fields(step)}
    arrays: dict[str, Any] = {
        name: value[..., chosen].copy()
        for name, value in values.items()
        if isinstance(value, np.ndarray)
    }
    return dataclasses.replace(step, **arrays)
