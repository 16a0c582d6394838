"""Recognises linear SDEs, for the steppers that solve nothing else."""

from hybrid_models.expressions.expr import Expr, walk
from mlmc_plugins.equations.dynamics import Dynamics


def is_linear(dynamics: Dynamics) -> bool:
    """Return whether the drift and the diffusion are affine in the time and the moving variables.

    Whatever stays fixed between transitions, such as the mode, counts as a constant. The test goes
    by the form of the expressions, so it may miss a linear model but never admits another.
    """
    return all(_keeps_affine(dynamics, n) for n in walk(dynamics.coefficients))


def _keeps_affine(dynamics: Dynamics, n: Expr) -> bool:
    """Return whether the operation gives an affine result from affine operands."""
    moves = [dynamics.moves(operand) for operand in n.args]
    if not any(moves) or n.op in ("add", "sub", "neg"):
        return True
    if n.op == "mul":
        return sum(moves) == 1
    if n.op == "div":
        return not moves[1]
    return n.op == "select" and not moves[0]
