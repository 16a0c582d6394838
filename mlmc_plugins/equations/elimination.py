"""Solves linear systems whose entries are expressions, for implicit steps."""

from collections.abc import Mapping, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr

Rows = Sequence[Mapping[int, Expr]]
"""A sparse square matrix. Each row maps the number of a column to an entry that is not 0."""


def solve(matrix: Rows, vectors: Sequence[Sequence[Expr]]) -> list[list[Expr]]:
    """Return the solution for each right-hand side, by Gaussian elimination.

    There is no pivoting, because the entries have no values yet when the order of operations is
    fixed.
    """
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
    """Return the matrix I - h J for these variables, where h is ``length`` and J the Jacobian."""
    order = {x: i for i, x in enumerate(variables)}
    rows = [{i: ONE} for i in range(len(variables))]
    for (x, y), slope in jacobian.items():
        if x in order and y in order:
            rows[order[x]][order[y]] = (ONE if x is y else ZERO) - length * slope
    return rows
