"""The margins of the comparisons between the functionals' values, as in ``final(x, 1) < 2``."""

from collections.abc import Iterator, Mapping

import numpy as np

from hybrid_models.expressions.expr import ZERO, Array, Expr, name, substitute, walk
from hybrid_models.model import Model
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.sampling.margins.comparisons import switches
from mlmc_plugins.sampling.margins.margin import KINKS, Margin, about, signed, to_whole_numbers
from mlmc_plugins.sampling.watching.payoff import Slack
from mlmc_plugins.sampling.watching.quantity import Quantity

_ZONES = 4.0
"""A bridge can take an extreme so many times further than the grid points that made its zone."""


class PayoffMargins:
    def __init__(self, quantity: Quantity, model: Model) -> None:
        values = {call.node: name(f"@call{i}") for i, call in enumerate(quantity.calls)}
        calls = {symbol: f"{node.value}(…)" for node, symbol in values.items()}
        points: dict[Expr, list[int]] = {}
        for point, payoff in enumerate(substitute(quantity.payoffs, values)):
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
        self._calls = len(calls)
        sides = [side for n in points for side in (n.args[0], n.args[-1])]
        self._sides = Kernel(sides, [[*calls]], model.parameters) if sides else None
        slack = Slack(quantity, model)
        rooms = [ZERO if (room := slack(n)) is None else room for n in points]
        self._slack = Kernel(rooms, [[*calls]], model.parameters) if sides else None

    def read(self, outcome: Array, zones: Mapping[int, Array]) -> Iterator[Margin]:
        """From ``Ends.values`` and ``Ends.zones``."""
        if self._sides is None or self._slack is None:
            return
        values = outcome[: self._calls]
        sides = self._sides(values)
        left, right = sides[::2], sides[1::2]
        differences = left - right
        unexplained = (differences != 0) & (abs(differences) < self._slack(values))
        for call, (low, high) in zones.items():
            within = abs(2 * values[call] - low - high) <= _ZONES * (high - low)
            for end in (low, high):
                moved = values.copy()
                moved[call] = np.where(within, end, values[call])
                sides = self._sides(moved)
                unexplained |= np.sign(sides[::2] - sides[1::2]) != np.sign(differences)
        for i, (n, template) in enumerate(self._templates.items()):
            if n.op == "floor":
                yield from to_whole_numbers(template, left[i])
            else:
                yield from signed(template, differences[i], unexplained[i])
