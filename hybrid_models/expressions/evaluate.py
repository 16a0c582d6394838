"""Evaluate expressions with NumPy."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_models.expressions.expr import Array, Expr, name, walk
from hybrid_models.expressions.operations import NUMPY, of_constants


def evaluate(roots: Sequence[Expr], given: Mapping[Expr, Array | float]) -> list[Any]:
    """Compute the roots' values. ``given`` has the value of every name, mode test and call in
    them."""
    values: dict[Expr, Any] = {}
    outputs: dict[Hashable, Array] = {}
    needed = _needed(roots, given)
    with np.errstate(all="ignore"):
        for n in needed:
            if n in given:
                values[n] = given[n]
            elif n.op == "const":
                values[n] = n.value
            elif n.op == "carried":
                values[n] = 0.0
            elif n.op == "allowance":
                (values[n],) = evaluate([n.value], given)
            elif n.op == "subroutine":
                inputs = dict(zip(n.value.inputs, (values[a] for a in n.args), strict=True))
                values[n] = evaluate(n.value.outputs, {**given, **inputs})
            elif n.op == "result":
                values[n] = values[n.args[0]][n.value]
            elif n.op == "table":
                values[n] = n.value(values[n.args[0]])
            elif n.op == "external":
                function, row = n.value
                key = (function, n.args)
                if key not in outputs:
                    arguments = np.array(np.broadcast_arrays(*(values[a] for a in n.args)))
                    flat = function(arguments.reshape(len(n.args), -1))
                    outputs[key] = flat.reshape(len(flat), *arguments.shape[1:])
                values[n] = outputs[key][row]
            elif not any(getattr(values[a], "ndim", 0) for a in n.args):
                values[n] = np.float64(of_constants(n.op, [values[a] for a in n.args]))
            else:
                values[n] = NUMPY[n.op](*(values[a] for a in n.args))
    return [values[root] for root in roots]


def _needed(roots: Sequence[Expr], given: Mapping[Expr, object]) -> list[Expr]:
    """List the nodes to compute, leaving out whatever lies only under a node that is given."""
    order = walk(roots)
    wanted = set(roots)
    for n in reversed(order):
        if n in wanted and n not in given:
            wanted.update(n.args)
    return [n for n in order if n in wanted]


def number(expression: Expr, parameters: Mapping[str, float]) -> float:
    """Compute the value of an expression of parameters alone."""
    used = (n.value for n in walk([expression]) if n.op == "name")
    return float(evaluate([expression], {name(key): parameters[key] for key in used})[0])
