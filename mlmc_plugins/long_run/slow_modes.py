"""Finds the combinations of quantities that change most slowly.

Each of two connected tanks may fluctuate fast while their total leaks slowly, and an oscillator's
position hides the slow change of its energy. Slow feature analysis (Wiskott and Sejnowski, 2002)
finds such combinations. Among those with unit variance, it takes the ones whose changes from
snapshot to snapshot have the least mean square, which is an eigenvalue problem.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import Expr, total
from mlmc_plugins.long_run.snapshots import Snapshots

_SLOWEST = 3
"""This many combinations are returned, besides those that do not change at all."""
_MOST_CONSERVED = 16
"""Of the latter there are at most this many. A change in any other would show in them too."""
_CONSERVED_VARIANCE = 1e-12
"""A combination with less than this variance, in that of its terms, is too still to be ranked."""
_SNAPSHOTS_PER_TERM = 6
"""With fewer snapshots than this for each term, some combination would look slow by chance."""
_LEAST_SPREAD, _TINY = 1e-4, 1e-100
"""A quantity whose spread is below this share of its size would magnify its rounding errors."""
_MOST_SQUARED = 6
"""The terms include the products of two quantities if there are at most this many of those."""


def slow_combinations(quantities: Sequence[Expr], snapshots: Snapshots) -> list[Expr]:
    """Return the slowest combinations. Each is about 1, and its terms have unit variance."""
    most_terms = len(snapshots.times) * snapshots.paths // _SNAPSHOTS_PER_TERM
    terms = _standardised(quantities, snapshots)[:most_terms]
    if len(terms) < 2:
        return []
    products = (
        [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        if len(terms) <= _MOST_SQUARED
        else []
    )
    if len(terms) + len(products) <= most_terms:
        terms += _standardised(products, snapshots)
    values = np.array(snapshots.of(terms))
    deviations = (values - values.mean(axis=1, keepdims=True)).reshape(len(terms), -1)
    variances, axes = np.linalg.eigh(deviations @ deviations.T / deviations.shape[1])
    is_conserved = variances < _CONSERVED_VARIANCE
    whitening = axes[:, ~is_conserved] / np.sqrt(variances[~is_conserved])
    changes = whitening.T @ np.diff(values, axis=1).reshape(len(terms), -1)
    slowest = whitening @ np.linalg.eigh(changes @ changes.T)[1][:, :_SLOWEST]
    weights = np.hstack([axes[:, is_conserved][:, :_MOST_CONSERVED], slowest])
    weights /= np.linalg.norm(weights, axis=0)
    return [
        1 + total(w * term for w, term in zip(own, terms, strict=True))
        for own in weights.T.tolist()
    ]


def squared_distance(quantities: Sequence[Expr], snapshots: Snapshots) -> Expr:
    """Return the sum of the squared standardised quantities, which tells two orbits apart."""
    return total(term * term for term in _standardised(quantities, snapshots))


def _standardised(quantities: Sequence[Expr], snapshots: Snapshots) -> list[Expr]:
    """Give each quantity that varies the mean 0 and the variance 1, and leave out the others."""
    both = zip(quantities, snapshots.of(quantities), strict=True)
    moments = ((quantity, float(values.mean()), float(values.std())) for quantity, values in both)
    return [
        (q - mean) * (1 / sd) for q, mean, sd in moments if sd > _LEAST_SPREAD * abs(mean) + _TINY
    ]
