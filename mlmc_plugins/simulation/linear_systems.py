"""Takes exact steps of a system of linear equations, for a batch of paths that wait for Python.

Paths whose steps have the same length and coefficients share one ``Propagator``, which is kept.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.simulation.propagator import propagator

Entries = tuple[tuple[int, int, int], ...]
"""The row and the column of each entry that is not 0, and the number of its coefficient."""

_KEPT_NUMBERS = 2**21
"""The matrices that are kept for one system hold about this many numbers, or 16 MB. So do those
that are worked out at once."""
_MOST_KEPT_STEPS = 2**13
"""However small the system is, the matrices of no more steps than this are kept."""
_FEW_KINDS = 16
"""If a batch has more kinds of step than this, they are unlikely to recur and are not kept."""


@dataclass(frozen=True)
class LinearSystem:
    """The pattern of the matrices A and G, whose entries come with each call."""

    variables: int
    processes: int
    coefficients: int
    matrix: Entries
    diffusion: Entries

    def gains(self, kinds: Array) -> Array:
        """Return [e^Z, h φ₁, φ₁ G, R, h φ₂] for each row, which has h and then the coefficients."""
        is_finite = np.asarray(np.isfinite(kinds).all(axis=1))
        known = np.where(is_finite[:, None], kinds, 0)
        h = known[:, :1, None]
        A = self._filled(self.matrix, self.variables, known[:, 1:])
        G = self._filled(self.diffusion, self.processes, known[:, 1:])
        exponential, phi1, phi2, residual = propagator(A * h, G)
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
def _kept_gains(system: LinearSystem) -> Callable[[bytes], Array]:
    @functools.lru_cache(maxsize=min(_KEPT_NUMBERS // system.size + 1, _MOST_KEPT_STEPS))
    def gains(kind: bytes) -> Array:
        return np.asarray(system.gains(np.frombuffer(kind)[None])[0])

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
        kinds, vectors = arguments[: 1 + system.coefficients], arguments[1 + system.coefficients :]
        columns = slice(self.first_column, self.first_column + len(vectors))
        kept = _kept_gains(system)
        ends = np.empty((system.variables, arguments.shape[1]))
        left = np.arange(arguments.shape[1])
        for _ in range(_FEW_KINDS):
            is_alike = (kinds == kinds[:, :1]).all(axis=0)
            if is_alike.sum() == len(is_alike) == ends.shape[1]:
                return kept(kinds[:, 0].tobytes())[:, columns] @ vectors
            if is_alike.sum() * _FEW_KINDS**2 < len(left):
                break
            alike = left[is_alike]
            ends[:, alike] = kept(kinds[:, 0].tobytes())[:, columns] @ vectors[:, alike]
            left, kinds = left[~is_alike], kinds[:, ~is_alike]
            if not len(left):
                return ends
        for part in np.array_split(np.arange(len(left)), _parts(len(left), system)):
            distinct, which = np.unique(kinds[:, part].T, axis=0, return_inverse=True)
            gains = system.gains(distinct)[which.ravel(), :, columns]
            ends[:, left[part]] = np.einsum("nij,jn->in", gains, vectors[:, left[part]])
        return ends


def _parts(paths: int, system: LinearSystem) -> int:
    """Return the number of parts into which paths with their own matrices must be divided."""
    return min(paths * system.size * 8 // _KEPT_NUMBERS + 1, paths)
