"""The margins of the comparisons between the functionals' values, as in ``final(x, 1) < 2``."""

from collections.abc import Iterator, Mapping

from hybrid_models.expressions.expr import Array, Expr, name, substitute, walk
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.sampling.margins.comparisons import switches
from mlmc_plugins.sampling.margins.margin import Margin, about, signed, to_whole_numbers
from mlmc_plugins.sampling.watching.quantity import Quantity


class PayoffMargins:
    def __init__(self, quantity: Quantity, parameters: Mapping[str, float]) -> None:
        values = {call.node: name(f"@call{i}") for i, call in enumerate(quantity.calls)}
        calls = {symbol: f"{node.value}(…)" for node, symbol in values.items()}
        points: dict[Expr, list[int]] = {}
        for point, payoff in enumerate(substitute(quantity.payoffs, values)):
            for n in switches([payoff], calls.keys()):
                points.setdefault(n, []).append(point)
        self._templates = {
            n: about(
                f"the comparison of {next(calls[a] for a in walk([n]) if a in calls)}",
                is_kink=n.op in ("min", "max"),
                point=users[0] if len(users) == 1 else None,
            )
            for n, users in points.items()
        }
        self._calls = len(calls)
        sides = [side for n in points for side in (n.args[0], n.args[-1])]
        self._sides = Kernel(sides, [[*calls]], parameters) if sides else None

    def read(self, outcome: Array) -> Iterator[Margin]:
        """From the first rows of ``Ends.values``."""
        if self._sides is None:
            return
        sides = self._sides(outcome[: self._calls])
        for (n, template), a, b in zip(
            self._templates.items(), sides[::2], sides[1::2], strict=True
        ):
            if n.op == "floor":
                yield from to_whole_numbers(template, a)
            else:
                yield from signed(template, a - b, abs(b))
