"""The margins of the comparisons between the functionals' values, as in ``final(x, 1) < 2``."""

import functools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from hybrid_models.expressions.expr import ZERO, Array, Expr, select, walk
from hybrid_models.expressions.rounding import RoundingErrors, gap_of
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.diagnostics.comparisons import switches
from mlmc_plugins.diagnostics.margin import (
    KINKS,
    Margin,
    about,
    only_unexplained,
    signed,
    to_whole_numbers,
)
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.monitors.quantity import Quantity, hit

_ZONES = 4.0
"""A bridge can take an extreme so many times further than the grid points that made its zone."""


class PayoffMargins:
    def __init__(self, quantity: Quantity, model: Model) -> None:
        named = zip(quantity.values, quantity.calls, strict=True)
        calls = {symbol: f"{call.node.value}(…)" for symbol, call in named}
        points: dict[Expr, list[int]] = {}
        for point, payoff in enumerate(quantity.in_values(quantity.payoffs)):
            for n in switches([payoff], calls.keys()):
                points.setdefault(n, []).append(point)
        self._templates = {
            n: about(
                f"the comparison of {next(calls[a] for a in walk([n]) if a in calls)}",
                is_kink=n.op in KINKS,
                point=users[0] if len(users) == 1 else None,
            )
            for n, users in points.items()
        }
        outcome = [*calls, *map(hit, range(len(quantity.monitors)))]
        errors = map(RoundingErrors().of_switch, points)
        rows = [_without_tie(n, error) for n, error in zip(points, errors, strict=True)]
        self._differences = functools.cache(lambda: Kernel(rows, [outcome], model.parameters))
        self._subjects = [f"the value of {subject}" for subject in calls.values()]
        self._value = None if quantity.binary else quantity.in_values(quantity.payoffs[:1])
        self._values = functools.cache(
            lambda: Kernel(self._value or [], [outcome], model.parameters)
        )

    def read(self, values: Array, zones: Mapping[int, Array]) -> Iterator[Margin]:
        """From ``BatchResult.values`` and ``BatchResult.zones``."""
        moved = {call: _at_the_ends(values, call, zone) for call, zone in zones.items()}
        if self._templates:
            yield from self._of_comparisons(
                values, [end for ends in moved.values() for end in ends]
            )
        for call, ends in moved.items() if self._value else ():
            # A steep function, such as a low power, can make much of a small overshoot.
            (value,), (low,), (high,) = map(self._values(), (values, *ends))
            stake = max(abs(value - value.mean()).max(), abs(value.mean())) or 1.0
            yield only_unexplained(self._subjects[call], np.fmin(abs(high - low) / stake, 1))

    def _of_comparisons(self, values: Array, moved: Sequence[Array]) -> Iterator[Margin]:
        differences = self._differences()(values)
        unexplained = np.zeros(differences.shape, dtype=bool)
        for other in moved:
            unexplained |= np.sign(self._differences()(other)) != np.sign(differences)
        for i, (n, template) in enumerate(self._templates.items()):
            if n.op == "floor":
                yield from to_whole_numbers(template, differences[i])
            else:
                yield from signed(template, differences[i], unexplained[i])


def _without_tie(switch: Expr, error: Expr) -> Expr:
    """The difference of its sides, or the argument of ``floor``, which is exact where it ties."""
    gap = gap_of(switch)
    edge = nearest_knot(None, gap) if switch.op == "floor" else ZERO
    return select(abs(gap - edge) < error, edge, gap)


def _at_the_ends(values: Array, call: int, zone: Array) -> list[Array]:
    """The values, with that of one call moved to each end of its zone, if it lies in that."""
    low, high = zone
    within = abs(2 * values[call] - low - high) <= _ZONES * (high - low)
    moved = [values.copy(), values.copy()]
    for copy, end in zip(moved, zone, strict=True):
        copy[call] = np.where(within, end, values[call])
    return moved
