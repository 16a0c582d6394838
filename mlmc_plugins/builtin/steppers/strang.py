"""The parts of a Strang splitting that the steppers of weak order 2 share.

Such a step is half a step of the drift, a whole step of dX = G dW with no drift, and the other half
of the drift. It has weak order 2 if each part has.
"""

from typing import Any

import numpy as np

from mlmc_plugins.builtin.steppers.milstein import diffusion_columns, milstein_noise_term
from mlmc_plugins.records import Symbols


def second_order_noise_term(s: Symbols) -> Any:
    """Return the move under dX = G dW, to weak order 2.

    See Kloeden and Platen (1992), sections 14.2 and 15.1. With S = G dW, and G[j] the column of
    process j, the move is Milstein's plus

        Σ_jk (G[j] · ∇) G[k] area[j, k]  +  Σ_j (S(x + G[j] √dt) - 2 S(x) + S(x - G[j] √dt)) / 4

    The last term is a difference, and not a second derivative, so that it is finite where G has a
    kink.
    """
    move, noise_term = milstein_noise_term(s), s.diffusion @ s.dW
    for j, column in enumerate(diffusion_columns(s) if s.noise != "additive" else ()):
        up, down = (s.at(noise_term, s.x + column * (sign * s.dt**0.5), s.t) for sign in (1, -1))
        for i in (i for i in range(len(move)) if up[i] is not noise_term[i]):
            move[i] += (up[i] - 2 * noise_term[i] + down[i]) * 0.25
        if s.area is not None:
            move += s.along(s.diffusion @ s.area[j], column)
    return s.near_roots(move)


def finite_or_euler(s: Symbols, end: Any) -> Any:
    """Return ``end`` if it is finite, and otherwise the end of Euler's step.

    A stage can stray to where the model is undefined, as just past a guard. Euler's step has no
    stages.
    """
    finite = sum(abs(value) for value in end) < np.inf
    return s.where(finite, end, s.x + s.drift * s.dt + s.diffusion @ s.dW)
