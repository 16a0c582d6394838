"""Finds growth and oscillations that a stable stepper would wrongly damp.

A long implicit step damps an oscillation on every level alike, so the levels agree on a wrong
answer. The step-size control looks for oscillations only roughly, and only among a few variables.
So the eigenvalues of the whole Jacobian are examined too, at states that the pilot's paths visit.
"""

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Expr, name
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.feedback import full_jacobian
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.recording import Trace

_MOST_STATES = 400
_MOST_WORK = 1e9
"""This bounds the number of states times the cube of the dimension, which is what the eigenvalues
cost."""
_MISSED_FACTOR = 2.0
"""An eigenvalue counts as unseen if it is over this many times the step-size control's estimate."""


def unseen_speed(dynamics: Dynamics, traces: list[Trace]) -> float:
    """Return the largest |λ| along the traces that the step-size control misses, or else 0.

    An eigenvalue λ counts if |Im λ| > -Re λ, so that it grows, or rotates faster than it decays.
    """
    d = len(dynamics.x)
    states = np.hstack([np.vstack([trace.t, trace.mode, trace.x]) for trace in traces])
    count = int(np.clip(_MOST_WORK / d**3, 2, _MOST_STATES))
    t, mode, *x = states[:, np.unique(np.linspace(0, states.shape[1] - 1, count).astype(int))]
    given: dict[Expr, Array | float] = {name(k): v for k, v in dynamics.model.parameters.items()}
    given |= {TIME: t, MODE: mode, **dict(zip(dynamics.x, x, strict=True))}

    def values(expressions: list[Expr]) -> Array:
        found = np.array(np.broadcast_arrays(t, *evaluate(expressions, given)))[1:]
        return np.where(np.isfinite(found), found, 0)

    order, slopes = {x: i for i, x in enumerate(dynamics.x)}, full_jacobian(dynamics)
    rows, columns = [order[x] for x, _ in slopes], [order[y] for _, y in slopes]
    jacobians = np.zeros((len(t), d, d))
    jacobians[:, rows, columns] = values([*slopes.values()]).T
    eigenvalues = np.linalg.eigvals(jacobians)
    speeds = np.where(abs(eigenvalues.imag) > -eigenvalues.real, abs(eigenvalues), 0).max(axis=1)
    seen = np.sqrt(values([rate for _, rate in feedback.undamped(dynamics)]).max(axis=0, initial=0))
    return float(speeds[speeds > _MISSED_FACTOR * seen].max(initial=0))
