"""What the form of a model's expressions says about their dependence on one parameter.

A sum of smooth terms is smooth. So every kink, jump, peak or period in an expression is made by one
nonlinear operation within it, and it is plain to see in that operation's own value, however little
it adds to the whole. The functions here pick out those operations.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models import Model
from hybrid_models.expressions.distributions import clipped, split_draw
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import (
    COMPARISONS,
    Dependence,
    Expr,
    Substitution,
    apply,
    name,
    node,
    select,
    walk,
)
from hybrid_models.expressions.table import Table
from mlmc_plugins.records import Array

UNIFORM = name("@uniform")
"""A standard uniform number. The model's draws are rewritten in terms of this and ``NORMAL``."""

NORMAL = name("@normal")
"""A standard normal number."""

_LINEAR = {"const", "name", "mode", "add", "sub", "neg", "not"}
"""These operations make no kink, jump, peak or period of their own."""

_PERIODIC = {"sin", "cos", "tan"}

_LARGEST_SQUARABLE = 1e150
"""The square of a much larger number would overflow."""


class Form:
    """Rewrites a model's expressions so that all their dependence on a parameter is explicit."""

    def __init__(self, model: Model, parameter: str) -> None:
        """An array's name stands for all of its entries, which then take the same value."""
        self._values = {name(key): value for key, value in model.parameters.items()}
        self.varied = [
            name(key) for key in model.parameters if parameter in (key, key.partition("[")[0])
        ]
        formulas: dict[Expr, Expr] = {}
        self._inlined = Substitution(formulas)
        self.reads_parameter = Dependence(self.varied)
        """Tells whether an expression from ``explicit`` uses the parameter."""
        for key, formula in model.vocabulary.derived.items():
            if name(key) not in self.varied and self.reads_parameter(self._inlined(formula)):
                formulas[name(key)] = self._inlined(formula)
        self.derived = [*formulas.values()]
        """The formulas of the parameters that move with this one."""
        self.reads_path = Dependence(_PathLeaves(self._values))
        """Tells whether it uses time, the state, a random draw or the value of a functional."""

    def explicit(self, expressions: Iterable[Expr]) -> list[Expr]:
        """Write out derived parameters, and put draws in terms of ``UNIFORM`` and ``NORMAL``."""
        inlined = [*map(self._inlined, expressions)]
        draws: dict[Expr, Expr] = {}
        without_draws = Substitution(draws)
        for draw in (n for n in walk(inlined) if n.op == "draw"):
            law, args, bounds = split_draw(draw.value[0], [*map(without_draws, draw.args)])
            draws[draw] = clipped(_drawn(law, args), bounds)
        return [*map(without_draws, inlined)]

    def given(self, value: Array | float) -> dict[Expr, Array | float]:
        """Return the values of all the parameters, when the varied one has this value."""
        return {**self._values, **dict.fromkeys(self.varied, value)}

    def inputs(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Return the largest parts of the expressions that are functions of the parameter alone."""
        parts = [
            *expressions,
            *(a for n in walk(expressions) if self.reads_path(n) for a in n.args),
        ]
        return [
            part
            for part in dict.fromkeys(parts)
            if self.reads_parameter(part) and not self.reads_path(part)
        ]

    def tabulate(self, functions: Sequence[Expr], values: Array) -> Array:
        """Return a row for each function of the parameter alone, with a column for each value."""
        rows = evaluate(functions, self.given(values))
        return finite(np.array([row + 0 * values for row in rows]).reshape(-1, len(values)))


@dataclass(frozen=True)
class _PathLeaves:
    """The set of all the symbols that are not parameters, and so belong to a path."""

    parameters: dict[Expr, float]

    def __contains__(self, n: object) -> bool:
        return isinstance(n, Expr) and n.op in ("name", "mode") and n not in self.parameters


def expressions_of(model: Model) -> list[Expr]:
    """Return every expression that a path evaluates once it has started."""
    found = [e for m in model.modes.values() for e in (*m.drift.values(), *m.diffusion.values())]
    found += [bound for walls in model.walls.values() for bound in walls]
    for transition in model.transitions:
        found += [e for e in (transition.when, transition.rate) if e is not None]
        found += [*transition.targets.values(), *transition.reset.values()]
    return found


def nonlinear_parts(expressions: Sequence[Expr]) -> list[Expr]:
    """Return each nonlinear operation, the sums that it acts on, and the sign of a power's base.

    A narrow peak such as exp(-u²) may be 0 wherever it is looked at, but u changes sign across it.
    """
    operations = [n for n in walk(expressions) if n.op not in _LINEAR]
    sums = (a for n in operations for a in n.args if a.op in ("add", "sub"))
    return [*operations, *sums, *(n.args[0] < 0 for n in operations if _is_power(n))]


def gaps(expressions: Sequence[Expr]) -> list[Expr]:
    """Return the quantities at whose zeros a condition changes, or a kink, peak or step lies.

    For a table, that is at the row whose value stands out most.
    """
    found = []
    for n in walk(expressions):
        if n.op in COMPARISONS or n.op in ("min", "max"):
            found.append(n.args[0] - n.args[1])
        elif n.op in ("abs", "tanh", "atan", "erf") or _is_power(n):
            found.append(n.args[0])
        elif n.op == "table":
            heights = n.value(n.value.knots)
            found.append(n.args[0] - n.value.knots[abs(heights - np.median(heights)).argmax()])
    return [*dict.fromkeys(found)]


def branches(expressions: Sequence[Expr]) -> list[Expr]:
    """Return, for each operation with kinks or jumps, a quantity that is constant between them."""
    found = []
    for n in walk(expressions):
        if n.op in COMPARISONS or n.op in ("min", "max"):
            found.append(n.args[0] < n.args[1])
        elif n.op == "abs":
            found.append(n.args[0] < 0)
        elif n.op == "floor":
            found.append(n)
        elif n.op == "table":
            found.append(n.value.slope.of(n.args[0]) if n.value.slopes.any() else n)
    return found


def distances_to_jumps(expressions: Sequence[Expr]) -> list[Expr]:
    """Return, for each operation that can jump, a smooth quantity that decides when it does."""
    return [
        n.args[0] - n.args[1] if n.op in COMPARISONS else n.args[0]
        for n in walk(expressions)
        if n.op in COMPARISONS or n.op == "floor" or (n.op == "table" and not n.value.is_continuous)
    ]


def phases(expressions: Sequence[Expr]) -> list[Expr]:
    """Return, for each operation that rises and falls, an angle that grows by π with each turn.

    Values of a sine or of a table at two points say nothing of how often it turned in between.
    """
    nodes = walk(expressions)
    angles = [n.args[0] for n in nodes if n.op in _PERIODIC]
    return angles + [math.pi * _turns_passed(n.value, n.args[0]) for n in nodes if n.op == "table"]


def finite(values: Array) -> Array:
    """Return the values with 0 in place of what is NaN or too large to square.

    An expression is evaluated here even where the model would not use it, such as a square root in
    the branch that is not taken, so these values are not errors.
    """
    return np.where(abs(values) < _LARGEST_SQUARABLE, values, 0.0)


def _is_power(n: Expr) -> bool:
    return n.op == "pow" or (n.op == "mul" and n.args[0] is n.args[1])


def _turns_passed(table: Table, argument: Expr) -> Expr:
    """Return the number of rows below the argument at which a table changes its direction."""
    rises = table.slopes if table.slopes.any() else np.diff(table.values, append=table.values[-1])
    is_turn = np.diff(np.sign(rises)) != 0
    is_turn[1:] |= is_turn[:-1] & ~table.slopes.any()  # A held peak has a row at either edge.
    is_turn[[0, -1]] = True
    turns = table.knots[is_turn]
    counts = np.arange(float(len(turns)))
    counter = Table.through(table.name, turns, counts, holds=False, period=None, is_bounded=False)
    if not table.period:
        return node("table", [argument], counter)
    cycles = apply("floor", (argument - float(turns[0])) / table.period)
    return node("table", [argument - table.period * cycles], counter) + float(counts[-1]) * cycles


def _drawn(law: str, args: Sequence[Expr]) -> Expr:
    """Return a draw with this law. If that takes a loop, return a normal one of like moments."""
    a, b, exponential = args[0], args[-1], -apply("log", UNIFORM)
    return {
        "normal": a + b * NORMAL,
        "lognormal": apply("exp", a + b * NORMAL),
        "uniform": a + (b - a) * UNIFORM,
        "exponential": exponential / a,
        "weibull": b * exponential ** (1 / a),
        "bernoulli": a > UNIFORM,
        "gamma": b * (a + apply("sqrt", a) * NORMAL),
        "poisson": a + apply("sqrt", a) * NORMAL,
        "binomial": a * b + apply("sqrt", a * b * (1 - b)) * NORMAL,
        "beta": (a + apply("sqrt", a * b / (a + b + 1)) * NORMAL) / (a + b),
        "laplace": a + b * select(UNIFORM < 0.5, 1, -1) * apply("log", 1 - abs(2 * UNIFORM - 1)),
        "cauchy": a + b * apply("tan", math.pi * (UNIFORM - 0.5)),
    }[law]
