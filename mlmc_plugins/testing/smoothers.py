"""The conformance check for smoothers."""

import numpy as np

from mlmc_plugins.records import Array
from mlmc_plugins.testing.subject import Subject, close

_PANELS = 2000
"""The number is even, so the indicator's jump at 0 falls between two panels."""
_NODES = 4
"""Each panel has this many Gauss–Legendre nodes."""
_TOLERANCE = 1e-6
"""A moment may be this far from the indicator's, which allows for a kink within a panel."""


def check_smoother(smoother: object) -> None:
    """Check shapes, determinism, pickling, the ends, and the moments that its order calls for.

    For order r, the integral of u^k (smooth(u) - [u <= 0]) over [-1, 1] is 0 for each k < r - 1.
    """
    subject = Subject("smoother", smoother)
    u, weights = _quadrature()
    subject.require_repeatable(lambda instance: _smooth(instance, u))
    values, ends = _smooth(subject, u), _smooth(subject, np.array([-1.0, 1.0]))
    subject.require(np.isfinite(values).all(), "gives NaN or infinity")
    subject.require(close(_smooth(subject, u[:7]), values[:7]), "must treat each u on its own")
    subject.require(close(ends, np.array([1.0, 0.0])), f"must be 1 at -1 and 0 at 1, not {ends}")
    order, excess = subject.declared("order"), values - (u <= 0)
    subject.require(order or not excess.any(), "declares order 0, but is not the plain indicator")
    for k in range(order - 1):
        moment = weights @ (u**k * excess)
        subject.require(
            abs(moment) < _TOLERANCE,
            f"declares order {order}, but has order {k + 1}: "
            f"its moment {k} is {moment:.3g} away from the indicator's",
        )


def _smooth(subject: Subject, u: Array) -> Array:
    return subject.array(subject.call("smooth", u, given=u), "smooth", u.shape)


def _quadrature() -> tuple[Array, Array]:
    """Return nodes and weights on [-1, 1]. They use many panels, since a smoother may have
    kinks."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    centres = (2 * np.arange(_PANELS) + 1.0) / _PANELS - 1
    return (centres[:, None] + nodes / _PANELS).ravel(), np.tile(weights / _PANELS, _PANELS)
