"""The margins of comparisons between the values of functionals, as in ``final(x, 1) < 2``."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.expr import COMPARISONS, ZERO, Array, Expr, select, walk
from hybrid_models.expressions.rounding import RoundingErrors, gap_of
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.diagnostics.comparisons import switches
from mlmc_plugins.diagnostics.margin import (
    KINKS,
    Margin,
    empty_margin,
    floor_margins,
    only_unexplained,
    sign_margins,
)
from mlmc_plugins.diagnostics.thresholds import Thresholds
from mlmc_plugins.equations.branches import nearest_knot
from mlmc_plugins.monitors.quantity import Quantity, hit

_MANY_THRESHOLDS = 8
"""The margins of fewer thresholds are counted as quickly one by one."""

_RANGE_WIDENING = 4.0
"""A value counts as within an overshoot range that is widened by this factor. The range comes from
grid points, and a Brownian bridge can take an extreme further than those."""


class PayoffMargins:
    """Computes the margins of the payoff in NumPy, once the paths have ended."""

    def __init__(self, quantity: Quantity, model: Model) -> None:
        named = zip(quantity.values, quantity.calls, strict=True)
        calls = {symbol: f"{call.node.value}(…)" for symbol, call in named}
        hits = [hit(i) for i, each in enumerate(quantity.monitors) if each.serves_earlier_ends]
        names = calls | dict.fromkeys(hits, "the time of the event")
        points: dict[Expr, list[int]] = {}
        for point, payoff in enumerate(quantity.in_values(quantity.payoffs)):
            for n in switches([payoff], names.keys()):
                points.setdefault(n, []).append(point)
        self._templates = {
            n: empty_margin(
                f"the comparison of {next(names[a] for a in walk([n]) if a in names)}",
                is_kink=n.op in KINKS,
                point=users[0] if len(users) == 1 else None,
            )
            for n, users in points.items()
        }
        outcome = [*calls, *map(hit, range(len(quantity.monitors)))]
        self._curve = _against_thresholds(self._templates, outcome)
        errors = map(RoundingErrors().of_switch, points)
        rows = [_gap_with_exact_ties(n, error) for n, error in zip(points, errors, strict=True)]
        self._differences = functools.cache(lambda: Kernel(rows, [outcome], model.parameters))
        self._subjects = [f"the value of {subject}" for subject in calls.values()]
        asked = quantity.payoffs[:-1] if quantity.is_conditional else quantity.payoffs
        self._value = None if quantity.binary else quantity.in_values(asked)
        self._values = functools.cache(
            lambda: Kernel(self._value or [], [outcome], model.parameters)
        )

    def read(self, values: Array, overshoots: Mapping[int, Array]) -> Iterator[Margin]:
        """Yield the margins, given ``BatchResult.values`` and ``BatchResult.overshoots``."""
        families: dict[int, list[int]] = {}  # The calls of a family have one and the same range.
        for call, overshoot in overshoots.items():
            families.setdefault(id(overshoot), []).append(call)
        moved = {
            calls[0]: _values_at_range_ends(values, calls, overshoots[calls[0]])
            for calls in families.values()
        }
        if self._curve and not moved:
            row, sign, template = self._curve
            yield replace(template, outcome=sign * values[row])
        elif self._templates:
            yield from self._of_comparisons(
                values, [end for ends in moved.values() for end in ends]
            )
        if not self._value:
            return
        for call, ends in moved.items():
            # A steep function, such as a low power, can make much of a small overshoot.
            chances = np.zeros(values.shape[1])
            for value, low, high in zip(*map(self._values(), (values, *ends)), strict=True):
                scale = max(abs(value - value.mean()).max(), abs(value.mean())) or 1.0
                chances = np.maximum(chances, np.fmin(abs(high - low) / scale, 1))
            yield only_unexplained(self._subjects[call], chances)

    def _of_comparisons(self, values: Array, moved: Sequence[Array]) -> Iterator[Margin]:
        """An outcome is unexplained if it differs for any of the ``moved`` values."""
        differences = self._differences()(values)
        unexplained = np.zeros(differences.shape, dtype=bool)
        for other in moved:
            unexplained |= np.sign(self._differences()(other)) != np.sign(differences)
        for i, (n, template) in enumerate(self._templates.items()):
            if n.op == "floor":
                yield from floor_margins(template, differences[i])
            else:
                yield from sign_margins(template, differences[i], unexplained[i])


def _against_thresholds(
    templates: Mapping[Expr, Margin], outcome: Sequence[Expr]
) -> tuple[int, int, Margin] | None:
    """If the switches all compare one value with many numbers, return one template for them all.

    It comes after the value's row, and the sign with which the value enters the gaps.
    """
    if len(templates) < _MANY_THRESHOLDS or any(n.op not in COMPARISONS for n in templates):
        return None
    for side, sign in enumerate((1, -1)):
        subjects, others = {n.args[side] for n in templates}, [n.args[1 - side] for n in templates]
        if len(subjects) == 1 and subjects <= {*outcome} and all(n.op == "const" for n in others):
            numbers, margins = sign * np.array([n.value for n in others]), [*templates.values()]
            thresholds = Thresholds(numbers, [margin.point for margin in margins])
            return outcome.index(subjects.pop()), sign, replace(margins[0], thresholds=thresholds)
    return None


def _gap_with_exact_ties(switch: Expr, error: Expr) -> Expr:
    """Return a switch's gap, put exactly on the threshold where it is within ``error`` of it."""
    gap = gap_of(switch)
    edge = nearest_knot(None, gap) if switch.op == "floor" else ZERO
    return select(abs(gap - edge) < error, edge, gap)


def _values_at_range_ends(values: Array, calls: list[int], overshoot: Array) -> list[Array]:
    """Return two copies of the values, with some calls' moved to each end of their overshoot range.

    A value that lies well outside the range is left alone.
    """
    low, high = overshoot
    within = abs(2 * values[calls] - low - high) <= _RANGE_WIDENING * (high - low)
    moved = [values.copy(), values.copy()]
    for copy, end in zip(moved, overshoot, strict=True):
        copy[calls] = np.where(within, end, values[calls])
    return moved
