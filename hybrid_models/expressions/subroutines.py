"""Lets a large expression be used in several places without being copied.

The drift of 200 variables that all act on each other has 100,000 nodes, and a stepper wants it at
four states. As a *subroutine* it is two kinds of node, and a substitution rewrites only the
arguments of its call:

================  ===============================================================
``subroutine``    The call of the ``Subroutine`` in ``value``, on ``args``.
``result``        The output number ``value`` of the call ``args[0]``.
================  ===============================================================

Code that studies an expression's form does not look inside. So subroutines are only for
expressions that are about to be compiled.
"""

import functools
from collections.abc import Container, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import Expr, Substitution, node, walk_with_allowances

_FEWEST_NODES = 4000
"""A smaller expression is quickly copied, and its copies can then share parts with other code."""
_FEWEST_NODES_FOR_EACH_ARGUMENT = 16
"""Passing the arguments and the results must be little work beside that of the body."""


@dataclass(frozen=True, eq=False)
class Subroutine:
    """Gives ``outputs`` for any values of ``inputs``. Any other name in them is a parameter."""

    inputs: tuple[Expr, ...]
    outputs: tuple[Expr, ...]
    size: int
    """The number of nodes in its body."""


def as_subroutine(roots: Sequence[Expr], parameters: Container[str]) -> dict[Expr, Expr]:
    """Return each root as a result of one subroutine, or nothing if that would gain little."""
    nodes = walk_with_allowances(roots)
    inputs = [
        n for n in nodes if n.op == "carried" or (n.op == "name" and n.value not in parameters)
    ]
    outputs = [root for root in dict.fromkeys(roots) if root.args]
    fewest = max(_FEWEST_NODES, _FEWEST_NODES_FOR_EACH_ARGUMENT * (len(inputs) + len(outputs)))
    if len(nodes) < fewest or not inputs or any(n.op == "external" for n in nodes):
        return {}
    call = node("subroutine", inputs, Subroutine(tuple(inputs), tuple(outputs), len(nodes)))
    return {root: node("result", [call], k) for k, root in enumerate(outputs)}


def written_out(result: Expr) -> Expr:
    """Return the expression that a ``result`` node stands for."""
    (call,) = result.args
    return _with_arguments(call)(call.value.outputs[result.value])


@functools.lru_cache(maxsize=8)
def _with_arguments(call: Expr) -> Substitution:
    return Substitution(dict(zip(call.value.inputs, call.args, strict=True)))
