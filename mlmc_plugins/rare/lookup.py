"""Finding the region that a path is in.

The same two steps are written twice: as statements for a compiled path, and in NumPy for the
pilot. First the moving frame's features are added, and then the decision tree is descended.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.expr import TIME, Expr, apply, select
from mlmc_plugins.compiler.program import LaneArray, Program, Table
from mlmc_plugins.rare.features import ELAPSED
from mlmc_plugins.records import Array
from mlmc_plugins.splitting import CHILD, FEATURE, THRESHOLD, Frame, Regions, Splitting

Index = NDArray[np.intp]

MOST_FRAME_FEATURES = 9
"""The program is compiled before the frame is known, and keeps room for this many features."""

_NODES = Table("nodes")
_TERMS = Table("terms")
_COEFFICIENTS = Table("coefficients")
_FRAME_SIZES = Table("frame")
"""It holds the number of terms, the number of the last time, and one over the times' spacing."""


def tables_of(splitting: Splitting) -> dict[Table, Array]:
    """Return the tables that the statements of ``find_region`` read."""
    frame = splitting.frame
    return {
        _NODES: splitting.regions.nodes.ravel(),
        _TERMS: frame.terms.ravel(),
        _COEFFICIENTS: frame.coefficients.ravel(),
        _FRAME_SIZES: np.array([len(frame.terms), len(frame.coefficients) - 1, 1 / frame.spacing]),
    }


def find_region(program: Program, features: Sequence[Expr]) -> Expr:
    """Write the statements that find the number of the region with these features."""
    values = LaneArray(len(features) + MOST_FRAME_FEATURES)
    for i, feature in enumerate(features):
        program.write(values, i, feature)
    _add_frame_features(program, values)
    node = program.local("node", 0)

    def of_the_node(column: int) -> Expr:
        return program.read(_NODES, 3 * node + column)

    feature = program.local("feature", program.read(_NODES, FEATURE))
    with program.repeat_while(feature >= 0):
        is_above = program.read(values, feature) > of_the_node(THRESHOLD)
        program.assign({node: of_the_node(CHILD) + is_above})
        program.assign({feature: of_the_node(FEATURE)})
    return of_the_node(CHILD)


def _add_frame_features(program: Program, values: LaneArray) -> None:
    """The terms of one feature are next to each other, so one running sum is enough."""
    count, last, frequency = (program.read(_FRAME_SIZES, i) for i in range(3))
    row = program.let(count * apply("min", apply("floor", TIME * frequency + 0.5), last))
    term, previous, total = (program.local(label, 0) for label in ("term", "added to", "sum"))
    with program.repeat_while(term < count):
        target, source = (program.read(_TERMS, 2 * term + i) for i in range(2))
        product = program.read(_COEFFICIENTS, row + term) * program.read(values, source)
        so_far = select(apply("eq", target, previous), total, 0)
        program.assign({total: so_far + product, previous: target, term: term + 1})
        program.write(values, target, total)


def with_frame_features(frame: Frame, features: Array) -> Array:
    """Append a row for each of the frame's features. ``features`` has a column for each path."""
    if not len(frame.terms):
        return features
    terms = frame.terms.astype(np.intp)
    found = np.zeros((terms[:, 0].max(initial=len(features) - 1) + 1, features.shape[1]))
    found[: len(features)] = features
    rows = np.minimum(features[ELAPSED] / frame.spacing + 0.5, len(frame.coefficients) - 1)
    nearest = rows.astype(np.intp)
    for (target, source), coefficients in zip(terms, frame.coefficients.T, strict=True):
        found[target] += coefficients[nearest] * features[source]
    return found


def regions_of(regions: Regions, features: Array) -> Index:
    """Return the number of the region of each column of features."""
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
