"""Linear systems whose entries are expressions."""

from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr

Rows = Sequence[Mapping[int, Expr]]
"""A square matrix, without the entries that are 0."""


def solve(matrix: Rows, vectors: Sequence[Sequence[Expr]]) -> list[list[Expr]]:
    """For each right-hand side, by Gaussian elimination with no pivoting."""
    rows, sides = [dict(row) for row in matrix], [list(vector) for vector in vectors]
    for k, pivot_row in enumerate(rows):
        for i in (i for i in range(k + 1, len(rows)) if k in rows[i]):
            factor = rows[i].pop(k) * (1 / pivot_row[k])
            rows[i] |= {j: rows[i].get(j, ZERO) - factor * a for j, a in pivot_row.items() if j > k}
            for b in sides:
                b[i] -= factor * b[k]
    for b in sides:
        for k in reversed(range(len(rows))):
            for j in sorted(rows[k].keys() - {k}):
                b[k] -= rows[k][j] * b[j]
            b[k] *= 1 / rows[k][k]
    return sides


def implicit_euler(
    jacobian: Mapping[tuple[Expr, Expr], Expr], variables: Sequence[Expr], length: Expr
) -> Rows:
    """I - length J, for these variables with the others held still."""
    order = {x: i for i, x in enumerate(variables)}
    rows = [{i: ONE} for i in range(len(variables))]
    for (x, y), slope in jacobian.items():
        if x in order and y in order:
            rows[order[x]][order[y]] = (ONE if x is y else ZERO) - length * slope
    return rows
