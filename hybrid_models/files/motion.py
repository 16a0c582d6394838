"""What the form of a model says about how the conditions of its timers move between transitions."""

from collections.abc import Mapping

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import Dependence, Expr, apply, name, names, rebuild, walk
from hybrid_models.messages import Place, quote, two_thresholds
from hybrid_models.model import Mode, Walls


class Motion:
    """Says which expressions change between transitions, and which do so with noise."""

    def __init__(
        self,
        modes: Mapping[str, Mode],
        walls: Mapping[str, Walls],
        delayed: Mapping[str, tuple[str, Expr]],
    ) -> None:
        self._noisy = {variable for mode in modes.values() for variable, _ in mode.diffusion}
        moving = {"t", *self._noisy, *(v for mode in modes.values() for v in mode.drift)}
        for variable, bounds in walls.items():
            for kind in (moving, self._noisy):
                if not kind.isdisjoint(names(bounds)):
                    kind.add(variable)
        for kind in (moving, self._noisy):
            kind.update([key for key, (source, _) in delayed.items() if source in kind])
        self.moves = Dependence({*map(name, moving)})

    def noisy_in(self, expression: Expr) -> list[str]:
        return sorted(self._noisy & names([expression]))

    def interior(self, condition: Expr) -> Expr:
        """Return the condition without its edge, so that it fails on each moving threshold."""
        inner: dict[Expr, Expr] = {}
        outer: dict[Expr, Expr] = {}
        for n in walk([condition]):
            inner[n] = outer[n] = n
            if n.op in ("lt", "le") and self.moves(n):
                inner[n], outer[n] = apply("lt", *n.args), apply("le", *n.args)
            elif n.op == "not":
                inner[n], outer[n] = ~outer[n.args[0]], ~inner[n.args[0]]
            elif n.op in ("and", "or"):
                inner[n], outer[n] = (
                    rebuild(n, map(s.__getitem__, n.args)) for s in (inner, outer)
                )
        return inner[condition]

    def endless_edges(self, condition: Expr, place: Place) -> ModelError:
        """Return the error for an ``upon`` that leaves a noisy path on its threshold."""
        noisy = self.noisy_in(condition)[0]
        return place.error(
            f"{quote(noisy)} has noise, so once it reaches a threshold it crosses it infinitely "
            f"often, unless the transition resets it or leaves its 'from'. {two_thresholds(noisy)}"
            ", and act on the first."
        )

    def endless_restarts(self, condition: Expr, place: Place) -> ModelError:
        """Return the error for a time that a noisy ``when`` would draw infinitely often."""
        noisy = self.noisy_in(condition)[0]
        return place.error(
            f"{quote(noisy)} has noise, so it starts this timer infinitely often at a threshold. "
            "The time must then be above 0, and made of numbers and parameters. "
            f"{two_thresholds(noisy)}, and time the mode high."
        )
