"""Takes exact steps of a system of linear equations, for a batch of paths that wait for Python.

A step's *setting* is its length h and the values of the coefficients in A and G. Paths with the
same setting share one ``Propagator``, which is kept for later steps. Its matrices, side by side,
are the step's *gains*: the end of the step is their product with the state, the remainder of the
drift and the noise.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mlmc_plugins.records import Array
from mlmc_plugins.simulation.propagator import propagator

Entries = tuple[tuple[int, int, int], ...]
"""The row and the column of each entry that is not 0, and the number of its coefficient."""

_KEPT_NUMBERS = 2**21
"""The matrices that are kept for one system hold about this many numbers, or 16 MB. So do those
that are worked out at once."""
_MOST_KEPT_STEPS = 2**13
"""However small the system is, the matrices of no more steps than this are kept."""
_FEW_SETTINGS = 16
"""Matrices are shared and kept if a batch has no more settings than this, or has this many
paths for each setting. Otherwise they are worked out for all paths at once."""

_perturbation = contextvars.ContextVar("perturbation", default=0.0)


@contextlib.contextmanager
def perturbed(share: float) -> Iterator[None]:
    """Within this context, each entry of A and G is changed by about this share of its size."""
    token = _perturbation.set(share)
    try:
        yield
    finally:
        _perturbation.reset(token)


@dataclass(frozen=True)
class LinearSystem:
    """The pattern of the matrices A and G, whose entries come with each call."""

    variables: int
    processes: int
    coefficients: int
    matrix: Entries
    diffusion: Entries

    def gains(self, settings: Array, perturbation: float) -> Array:
        """Return [e^Z, h φ₁, φ₁ G, R, h φ₂] for each setting, which is a row."""
        is_finite = np.asarray(np.isfinite(settings).all(axis=1))
        known = np.where(is_finite[:, None], settings, 0)
        h = known[:, :1, None]
        A = self._filled(self.matrix, self.variables, known[:, 1:])
        G = self._filled(self.diffusion, self.processes, known[:, 1:])
        Z = A * h
        if perturbation:
            random = np.random.default_rng(0)
            Z, G = (m * (1 + perturbation * random.normal(size=m.shape[1:])) for m in (Z, G))
            # A slight growth moves the crest of an oscillation too. Clocks must stay as they are.
            Z += perturbation * np.eye(self.variables) * Z.any(axis=-1, keepdims=True)
        exponential, phi1, phi2, residual = propagator(Z, G)
        gains = np.concatenate([exponential, h * phi1, phi1 @ G, residual, h * phi2], axis=-1)
        return np.where(is_finite[:, None, None], gains, np.nan)

    def _filled(self, entries: Entries, width: int, coefficients: Array) -> Array:
        matrices = np.zeros((len(coefficients), self.variables, width))
        rows, columns, numbers = np.array(entries, dtype=int).reshape(-1, 3).T
        matrices[:, rows, columns] = coefficients[:, numbers]
        return matrices

    @property
    def size(self) -> int:
        """The number of entries in the ``gains`` of one step."""
        return self.variables * (4 * self.variables + self.processes)


@functools.lru_cache(maxsize=8)
def _kept_gains(system: LinearSystem) -> Callable[[bytes, float], Array]:
    @functools.lru_cache(maxsize=min(_KEPT_NUMBERS // system.size + 1, _MOST_KEPT_STEPS))
    def gains(setting: bytes, perturbation: float) -> Array:
        return np.asarray(system.gains(np.frombuffer(setting)[None], perturbation)[0])

    return gains


@dataclass(frozen=True)
class LinearStep:
    """An ``External`` function that multiplies some columns of the ``gains`` by a vector.

    Its arguments are h, the coefficients, and that vector. It holds no values of its own, so one
    compiled program serves all values of the parameters.
    """

    system: LinearSystem
    first_column: int

    @property
    def fingerprint(self) -> str:
        return repr(self)

    def __call__(self, arguments: Array) -> Array:
        system = self.system
        settings, vectors = (
            arguments[: 1 + system.coefficients],
            arguments[1 + system.coefficients :],
        )
        columns = slice(self.first_column, self.first_column + len(vectors))
        kept, perturbation = _kept_gains(system), _perturbation.get()

        def shared(setting: Array, own_vectors: Array) -> Array:
            return kept(setting.tobytes(), perturbation)[:, columns] @ own_vectors

        if (settings == settings[:, :1]).all():
            return shared(settings[:, 0], vectors)
        ends = np.empty((system.variables, arguments.shape[1]))
        distinct, which = _distinct_columns(settings)
        if len(distinct) <= max(_FEW_SETTINGS, len(which) / _FEW_SETTINGS):
            for number, setting in enumerate(distinct):
                paths = np.flatnonzero(which == number)
                ends[:, paths] = shared(setting, vectors[:, paths])
            return ends
        for paths in np.array_split(np.arange(len(which)), _parts(len(which), system)):
            gains = system.gains(settings[:, paths].T, perturbation)[:, :, columns]
            ends[:, paths] = np.einsum("nij,jn->in", gains, vectors[:, paths])
        return ends


def _distinct_columns(settings: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return the distinct columns as rows, and the number of each column among them."""
    order = np.lexsort(settings)
    ordered, which = settings[:, order], np.empty_like(order)
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    which[order] = np.cumsum(is_new) - 1
    return ordered[:, is_new].T, which


def _parts(paths: int, system: LinearSystem) -> int:
    """Return the number of parts into which paths with their own matrices must be divided."""
    return min(paths * system.size * 8 // _KEPT_NUMBERS + 1, paths)
