"""Cut a large kernel into short passes over the paths.

One long loop would take the compiler quadratic time. Values that a later pass needs wait in
scratch rows, which follow the outputs.
"""

from collections.abc import Sequence, Set
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr, walk

_OPERATIONS_IN_A_PASS = 400


@dataclass
class Pass:
    nodes: list[Expr]
    """What it computes or copies, each after its arguments."""
    loads: dict[Expr, int] = field(default_factory=dict)
    """The row of the result that holds each value of an earlier pass."""
    stores: dict[Expr, list[int]] = field(default_factory=dict)


def split(
    outputs: Sequence[Expr], flag: Expr | None, computed: Set[Expr]
) -> tuple[list[Pass], int]:
    """The passes, and how many rows they need. The last pass has the flag."""
    places: dict[Expr, list[int]] = {}
    for row, output in enumerate(outputs):
        places.setdefault(output, []).append(row)
    roots = [*outputs, flag] if flag is not None else outputs
    order = [n for n in walk(roots) if n in computed or n in places]
    size = _OPERATIONS_IN_A_PASS
    passes = [Pass(order[i : i + size]) for i in range(0, len(order) or 1, size)]
    last_use = {arg: i // size for i, n in enumerate(order) for arg in n.args}
    if flag is not None:
        last_use[flag] = len(passes) - 1

    kept: dict[Expr, int] = {}
    free: list[int] = []
    height = len(outputs)
    for i, current in enumerate(passes):
        current.loads = dict(kept)
        for n in current.nodes:
            rows = places.get(n, [])
            if n in computed and last_use.get(n, i) > i:
                if not rows:
                    rows, height = ([free.pop()], height) if free else ([height], height + 1)
                kept[n] = rows[0]
            current.stores[n] = rows
        done = [kept.pop(n) for n in current.loads if last_use[n] == i]
        free += [row for row in done if row >= len(outputs)]
    return passes, height
