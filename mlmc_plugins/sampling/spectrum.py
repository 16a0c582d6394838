"""Swings that a stable stepper would damp unseen.

Each step has a rough test for those of small loops (``loops``). Where the pilot's paths go, the
whole Jacobian's eigenvalues are looked at too, whatever its size.
"""

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Expr, name
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.recording import Trace
from mlmc_plugins.stepsize.loops import full_jacobian

_STATES, _WORK = 400, 1e9
"""The most to look at, and the most for their number times the cube of the dimension."""
_MISSED = 2.0
"""A swing is unseen if it is this many times as fast as the step's own test has it."""


def unseen_speed(dynamics: Dynamics, traces: list[Trace]) -> float:
    """The greatest size of an eigenvalue that grows, or turns faster than it decays."""
    d = len(dynamics.x)
    states = np.hstack([np.vstack([trace.t, trace.mode, trace.x]) for trace in traces])
    count = int(np.clip(_WORK / d**3, 2, _STATES))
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
    roots = np.linalg.eigvals(jacobians)
    speeds = np.where(abs(roots.imag) > -roots.real, abs(roots), 0).max(axis=1)
    seen = np.sqrt(values(feedback.undamped(dynamics)).max(axis=0, initial=0))
    return float(speeds[speeds > _MISSED * seen].max(initial=0))
