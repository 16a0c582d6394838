"""Three ways to take one ``Step`` with a function ``integrate(f, G, y0, tspan, dW=…)``.

``per_path`` is right for any such function. The other two pose the whole batch as one long
equation over the time span [0, 1], with each path's own times and noise moved into f and G.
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

_UNIT_SPAN = np.array([0.0, 1.0])
_MOST_ENTRIES = 1 << 20


def per_path(integrate: Integrator, step: Step, integrals: Integrals | None = None) -> Array:
    """One call for each path that has any time to cover."""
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
    return _end(integrate(f, G, step.x[:, 0].copy(), span, **noise), len(step.x))


def one_column(integrate: Integrator, step: Step) -> Array:
    """For Runge–Kutta schemes that use f only as f·h, and G only as G·dW."""

    def advance(part: Step) -> Array:
        def shock(y: Array, s: float) -> Array:
            return _shock(part.diffusion(*_place(part, y, s)), part).reshape(-1, 1).view(_Column)

        return _solve(integrate, part, shock, dW=np.ones((1, 1)))

    return _in_parts(advance, step)


class _Column(np.ndarray):
    """BLAS would multiply it in threads, and be ten times slower whenever the cores are busy."""

    def dot(self, vector: Any, out: Any = None) -> Any:
        if out is None and self.shape[1:] == np.shape(vector) == (1,):
            return np.asarray(self)[:, 0] * vector[0]
        return np.dot(np.asarray(self), vector, out)


def many_columns(integrate: Integrator, step: Step, integrals: Integrals) -> Array:
    """For Rößler's schemes, as sdeint stages them.

    They evaluate column k of G at the Euler point ± Σ_j G_j I[j, k] / √h. So column 0 is the
    constant G·dW, the next m are those constant offsets, and the last m are the real columns. The
    stand-in for dW picks out the first, and that for I pairs each offset with its column.
    """
    m = len(step.dW)
    noise = {"dW": np.eye(1, 2 * m + 1), integrals: np.zeros((1, 2 * m + 1, 2 * m + 1))}
    noise[integrals][0, 1 : m + 1, m + 1 :] = np.eye(m)
    return _in_parts(lambda part: _solve(integrate, part, _columns(part, integrals), **noise), step)


def _columns(step: Step, integrals: Integrals) -> list[_Field]:
    G, root = step.diffusion(), np.sqrt(step.dt)
    offsets = np.einsum("ijp,jkp->kip", G, _iterated(step, integrals)) / np.where(root, root, 1)

    def constant(value: Array) -> _Field:
        return lambda y, s: value.ravel()

    def real(k: int) -> _Field:
        return lambda y, s: ((step.diffusion(*_place(step, y, s)) if s else G)[:, k] * root).ravel()

    return [constant(_shock(G, step)), *map(constant, offsets), *map(real, range(len(offsets)))]


def _solve(integrate: Integrator, step: Step, G: _Field | list[_Field], **noise: Array) -> Array:
    def f(y: Array, s: float) -> Array:
        return (step.drift(*_place(step, y, s)) * step.dt).ravel()

    solution = integrate(f, G, step.x.flatten(), _UNIT_SPAN.copy(), **noise)
    return _end(solution, step.x.size).reshape(step.x.shape)


def _place(step: Step, y: Array, s: float) -> tuple[Array, Array]:
    """The states and times that a point of the long equation stands for."""
    return np.reshape(y, step.x.shape), step.t + s * step.dt if s else step.t


def _shock(G: Array, step: Step) -> Array:
    shock: Array = np.einsum("ijp,jp->ip", G, step.dW)
    return shock


def _iterated(step: Step, integrals: Integrals) -> Array:
    """(m, m, n): the integrals of dW_j then dW_k."""
    result = step.dW[:, None] * step.dW / 2
    if integrals == "I":
        result[np.diag_indices(len(step.dW))] -= step.dt / 2
    return result if step.area is None else result + step.area


def _end(solution: Any, size: int) -> Array:
    rows = np.asarray(solution, dtype=np.float64)
    if rows.shape != (2, size):
        raise ValueError(
            f"the integrator must return one row for each time, shape {(2, size)}, not {rows.shape}"
        )
    end: Array = rows[1]
    return end


def _in_parts(advance: Callable[[Step], Array], step: Step) -> Array:
    """Bound the memory that dense diffusion matrices take in a large model."""
    (d, n), m = step.x.shape, len(step.dW)
    size = max(1, _MOST_ENTRIES // (max(d, m) * (2 * m + 1)))
    if n <= size:
        return advance(step)
    return np.hstack([advance(paths(step, slice(p, p + size))) for p in range(0, n, size)])


def paths(step: Step, chosen: slice | list[int]) -> Step:
    """The same step for some of its paths."""
    values = {field.name: getattr(step, field.name) for field in dataclasses.fields(step)}
    arrays: dict[str, Any] = {
        name: value[..., chosen].copy()
        for name, value in values.items()
        if isinstance(value, np.ndarray)
    }
    return dataclasses.replace(step, **arrays)
