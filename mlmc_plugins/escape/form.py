"""The parts of a model that a proof reads, with the parameters replaced by their values."""

import itertools
import math
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    Expr,
    Substitution,
    apply,
    const,
    fold,
    name,
    node,
    select,
)
from hybrid_models.model import Model
from mlmc_plugins.equations.dynamics import MODE, shared_parameters
from mlmc_plugins.escape.boxes import Box, Interval

MOST_REGIMES = 16
"""Each regime has a weight and an inequality of its own, so their number is limited."""


class Regime(NamedTuple):
    """A mode of the model, and one of each of its components."""

    mode: str
    parts: tuple[int, ...]


class Form:
    """What is known of a model's states before any gap is chosen."""

    def __init__(self, model: Model) -> None:
        self.model = model
        values = {name(key): const(value) for key, value in shared_parameters(model).items()}
        self.numeric = Substitution(values)
        """Replaces the parameters in an expression."""
        sizes = {key: len(modes) for key, modes in model.components.items()}
        are_few = len(model.modes) * math.prod(sizes.values()) <= MOST_REGIMES
        self.components = sizes if are_few else {}
        """The number of modes of each component that is part of a regime."""
        parts = [*itertools.product(*map(range, self.components.values()))]
        self.regimes = [Regime(mode, own) for mode in model.modes for own in parts]
        self.moving = {*model.walls, *(dwell.variable for dwell in model.dwells)}
        """The variables that can change between transitions."""
        for mode in model.modes.values():
            self.moving |= {*mode.drift, *(v for v, _ in mode.diffusion)}
        anywhere, reset = Box({}), {v for t in model.transitions for v in t.reset}
        ranges = {key: Interval(0.0, size - 1.0) for key, size in sizes.items()}
        for key in model.initial.keys() - reset - self.moving:
            ranges[key] = anywhere.enclose(self.numeric(model.initial[key]))
        for key, walls in model.walls.items():
            low, high = (anywhere.enclose(self.numeric(wall)) for wall in walls)
            ranges[key] = Interval(min(low.low, high.low), max(low.high, high.high))
        self.box = Box({name(key): own for key, own in ranges.items()})
        """No path ever leaves this box."""

    def within(self, regime: Regime, knows_the_mode: bool = True) -> Substitution:
        """Return a function that gives an expression the form that it has in a regime."""
        values = {name(key): const(v) for key, v in shared_parameters(self.model).items()}
        values |= {name(k): const(v) for k, v in zip(self.components, regime.parts, strict=True)}
        if knows_the_mode:
            values |= {node("mode", value=m): const(m == regime.mode) for m in self.model.modes}
        return Substitution(values)

    def by_regime(self, values: list[Expr]) -> Expr:
        """Return an expression for a path's program, given its value in each regime."""
        modes, chosen = [*self.model.modes], values[0]
        for (mode, parts), value in zip(self.regimes[1:], values[1:], strict=True):
            tests = [apply("eq", name(k), v) for k, v in zip(self.components, parts, strict=True)]
            tests += [apply("eq", MODE, modes.index(mode))] if len(modes) > 1 else []
            chosen = select(fold("and", tests, const(1)), value, chosen)
        return chosen
