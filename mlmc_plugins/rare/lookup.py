"""Finding the region that a path is in: in its own program, and for arrays of paths."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import TIME, Expr, apply, select
from mlmc_plugins.compiler.program import LaneArray, Program, Table
from mlmc_plugins.rare.features import ELAPSED
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import CHILD, FEATURE, THRESHOLD, Frame, Regions, Splitting

Index = NDArray[np.intp]
MOST_FURTHER = 9
"""Features that a frame may add."""
_NODES, _TERMS, _COEFFICIENTS, _FRAME = map(Table, ("nodes", "terms", "coefficients", "frame"))
_LARGEST = 1e100


def tables_of(splitting: Splitting) -> dict[Table, Array]:
    frame = splitting.frame
    sizes = np.array([len(frame.terms), len(frame.coefficients) - 1, 1 / frame.spacing])
    arrays = splitting.regions.nodes, frame.terms, frame.coefficients, sizes
    return dict(zip((_NODES, _TERMS, _COEFFICIENTS, _FRAME), map(np.ravel, arrays), strict=True))


def finite(feature: Expr) -> Expr:
    """A feature only guides the effort, so a hint that is NaN does no harm."""
    return select(apply("isnan", feature), 0, apply("confine", feature, -_LARGEST, _LARGEST))


def find_region(program: Program, features: Sequence[Expr]) -> Expr:
    values = LaneArray(len(features) + MOST_FURTHER)
    for i, feature in enumerate(features):
        program.write(values, i, feature)
    _add_further(program, values)
    node = program.local("node", 0)
    feature = program.local("feature", program.read(_NODES, FEATURE))
    with program.repeat_while(feature >= 0):
        is_above = program.read(values, feature) > program.read(_NODES, 3 * node + THRESHOLD)
        program.assign({node: program.read(_NODES, 3 * node + CHILD) + is_above})
        program.assign({feature: program.read(_NODES, 3 * node + FEATURE)})
    return program.read(_NODES, 3 * node + CHILD)


def _add_further(program: Program, values: LaneArray) -> None:
    count, last, frequency = (program.read(_FRAME, i) for i in range(3))
    row = program.let(count * apply("min", apply("floor", TIME * frequency + 0.5), last))
    term, previous, total = (program.local(label, 0) for label in ("term", "added to", "sum"))
    with program.repeat_while(term < count):
        target, source = (program.read(_TERMS, 2 * term + i) for i in range(2))
        product = program.read(_COEFFICIENTS, row + term) * program.read(values, source)
        so_far = select(apply("eq", target, previous), total, 0)
        program.assign({total: so_far + product, previous: target, term: term + 1})
        program.write(values, target, total)


def with_further(frame: Frame, features: Array) -> Array:
    """``features`` has a column for each path."""
    terms = frame.terms.astype(np.intp)
    found = np.zeros((terms[:, 0].max(initial=len(features) - 1) + 1, features.shape[1]))
    found[: len(features)] = features
    rows = np.minimum(features[ELAPSED] / frame.spacing + 0.5, len(frame.coefficients) - 1)
    for (target, source), coefficients in zip(terms, frame.coefficients.T, strict=True):
        found[target] += coefficients[rows.astype(np.intp)] * features[source]
    return found


def regions_of(regions: Regions, features: Array) -> Index:
    found = np.empty(features.shape[1], np.intp)
    waiting = [(0, np.arange(len(found)))]
    while waiting:
        node, paths = waiting.pop()
        feature, child = int(regions.nodes[node, FEATURE]), int(regions.nodes[node, CHILD])
        if feature < 0:
            found[paths] = child
        elif paths.size:
            is_above = features[feature].take(paths) > regions.nodes[node, THRESHOLD]
            waiting += [(child, paths.compress(~is_above)), (child + 1, paths.compress(is_above))]
    return found
