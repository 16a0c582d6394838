"""Recognises linear SDEs, and finds the linear part of any other.

Everything here goes by the form of the expressions, so it holds for all values of the parameters.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, name, rebuild, walk
from hybrid_models.model import Model
from mlmc_plugins.equations.branches import is_jump
from mlmc_plugins.equations.dynamics import Dynamics, dynamics_of
from mlmc_plugins.equations.variation import downstream


def is_linear(dynamics: Dynamics) -> bool:
    """Return whether the drift and the diffusion are affine in the time and the moving variables.

    Whatever stays fixed between transitions, such as the mode, counts as a constant. The test goes
    by the form of the expressions, so it may miss a linear model but never admits another.
    """
    return all(_keeps_affine(dynamics, n) for n in walk(dynamics.coefficients))


def _keeps_affine(dynamics: Dynamics, n: Expr) -> bool:
    """Return whether the operation gives an affine result from affine operands."""
    return not dynamics.moves(n) or not n.args or _is_affine_in(n, [*map(dynamics.moves, n.args)])


def _is_affine_in(n: Expr, varies: Sequence[bool]) -> bool:
    """Return whether the operation is affine in those of its operands that vary."""
    if n.op == "mul":
        return sum(varies) == 1
    if n.op == "div":
        return not varies[1]
    return n.op in ("add", "sub", "neg") or (n.op == "select" and not varies[0])


def is_step_function(n: Expr) -> bool:
    """Return whether the operation's value changes only by jumps, as that of ``floor`` does."""
    return is_jump(n) and not (n.op == "table" and n.value.slopes.any())


class Split(NamedTuple):
    """An expression written as Σ slopes[x] x + remainder, with piecewise constant slopes."""

    slopes: Mapping[Expr, Expr]
    remainder: Expr


def split(dynamics: Dynamics, expressions: Sequence[Expr]) -> list[Split]:
    """Take the terms that are linear in the moving variables out of each expression.

    For example, ``(t < 1 ? 2 : 3) * (1 - x) - x^3`` has the slope ``-(t < 1 ? 2 : 3)`` in x. A
    signal that has ``signal_equations`` counts as a variable too.
    """
    varying: set[Expr] = set()
    found: dict[Expr, Split] = {}
    variables = dynamics.moving.intersection(dynamics.x)
    for n in walk(expressions):
        varies = [a in varying for a in n.args]
        if n in dynamics.moving or (any(varies) and not is_step_function(n)):
            varying.add(n)
        if n in variables or (any(varies) and signal_equations(dynamics, n)):
            found[n] = Split({n: ONE}, ZERO)
        elif any(varies) and _is_affine_in(n, varies):
            found[n] = _combined(n, [found[a] for a in n.args], varies)
        else:
            found[n] = Split({}, n)
    return [found[expression] for expression in expressions]


def signal_equations(dynamics: Dynamics, n: Expr) -> dict[Expr, dict[Expr, Expr]]:
    """Return the linear equations that a signal such as ``sin(w * t)`` obeys, or else none.

    For example, s = sin(w t) and c = cos(w t) obey s′ = w c and c′ = −w s. So a linear model that
    they drive is a larger linear model with no drive.
    """
    if n.op not in ("sin", "cos", "exp") or dynamics.is_noisy(phase := n.args[0]):
        return {}
    is_opaque = any(m.op == "external" for m in walk([phase]))
    if is_opaque or dynamics.moves(speed := dynamics.rate_of_change(phase)):
        return {}
    if n.op == "exp":
        return {n: {n: speed}}
    sine, cosine = apply("sin", phase), apply("cos", phase)
    return {sine: {cosine: speed}, cosine: {sine: -speed}}


def _combined(n: Expr, operands: Sequence[Split], varies: Sequence[bool]) -> Split:
    """Apply an affine operation to the operands' slopes in each variable, and to the remainders."""
    # A factor, a divisor or a condition is kept as it is. Any other operand is a term.
    is_kept = [
        not varies[i] if n.op in ("mul", "div") else (n.op, i) == ("select", 0)
        for i in range(len(varies))
    ]

    def applied(terms: Iterable[Expr]) -> Expr:
        choices = zip(is_kept, n.args, terms, strict=True)
        return rebuild(n, (a if kept else term for kept, a, term in choices))

    variables = dict.fromkeys(x for operand in operands for x in operand.slopes)
    slopes = {x: applied(operand.slopes.get(x, ZERO) for operand in operands) for x in variables}
    remainders = [operand.remainder for operand in operands]
    is_zero = n.op == "div" and remainders[0] is ZERO
    return Split(
        {x: slope for x, slope in slopes.items() if slope is not ZERO},
        ZERO if is_zero else applied(remainders),
    )


def reached_by_noise(dynamics: Dynamics) -> Set[Expr]:
    """Return the variables that have noise, or that feel it through their drifts."""
    return downstream(dynamics.noisy, dynamics.drift.items())


def spare_noise_of(x: Expr) -> str:
    """Return the name of a variable's process in ``with_spare_noises``."""
    return f"@spare noise of {x.value}"


@functools.lru_cache(maxsize=8)
def with_spare_noises(model: Model) -> Model:
    """Give the model one more Wiener process for each variable that noise reaches.

    An exact step depends on the course of W within it, and not only on ΔW. The increments of these
    processes, which enter no equation, are the further normal draws that it needs. Since they are
    Wiener processes, they are coupled, halved, cut, stressed and split as any other is.
    """
    reached = reached_by_noise(dynamics_of(model))
    spare = [spare_noise_of(x) for x in map(name, model.all_variables) if x in reached]
    return replace(model, noises=(*model.noises, *spare)) if spare else model
