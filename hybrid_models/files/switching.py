"""What the form of a model says about how the conditions and the times of its timers can behave."""

from collections.abc import Mapping, Set

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import (
    TIME,
    Dependence,
    Expr,
    apply,
    name,
    names,
    rebuild,
    walk,
)
from hybrid_models.expressions.scope import Scope
from hybrid_models.expressions.vocabulary import ENTRY_TIME
from hybrid_models.messages import Place, quote
from hybrid_models.model import Mode, Walls

_POSITIVE_LAWS = ("exponential", "weibull", "gamma", "lognormal", "poisson", "bernoulli")
_TWO_THRESHOLDS = (
    'Use two thresholds: give a component the modes low and high, with when = "{0} >= 1" from low '
    'to high and when = "{0} <= 0.9" back'
)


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

    def refuse_endless_edges(self, condition: Expr, reset: Set[str] | None, place: Place) -> None:
        """Refuse an ``upon`` whose transition leaves a noisy path on the threshold.

        ``reset`` are the variables that it sets, or None if it may escape by a change of mode.
        """
        noisy = self.noisy_in(condition)
        if noisy and reset is not None and reset.isdisjoint(names([condition])):
            raise place.error(
                f"{quote(noisy[0])} has noise, so once it reaches a threshold it crosses it "
                f"infinitely often. {_TWO_THRESHOLDS.format(noisy[0])}, and act on the first."
            )

    def endless_restarts(self, condition: Expr, place: Place) -> ModelError:
        """Return the error for a time that a noisy ``when`` would draw infinitely often."""
        noisy = self.noisy_in(condition)[0]
        return place.error(
            f"{quote(noisy)} has noise, so it starts this timer infinitely often at a threshold. "
            "The time must then be above 0, and made of numbers and parameters. "
            f"{_TWO_THRESHOLDS.format(noisy)}, and time the mode high."
        )


def is_never_negative(time: Expr, scope: Scope) -> bool:
    """Return whether the form of an expression shows that it is at least 0."""
    found: dict[Expr, bool] = {}
    for n in walk([time]):
        signs = [found[a] for a in n.args]
        if (value := scope.constant(n)) is not None:
            found[n] = value >= 0
        elif n.op == "draw":
            found[n] = n.value[0] in _POSITIVE_LAWS or (n.value[0] == "uniform" and signs[0])
        elif n.op == "max":
            found[n] = any(signs)
        else:
            is_kept = n.op in ("add", "mul", "div", "min", "pow") and all(signs)
            found[n] = is_kept or n.op in ("abs", "exp", "sqrt")
    return found[time]


def with_ages_compared(expression: Expr) -> Expr:
    """Compare two ``since`` by their entry times, which do not move and so need no watching."""

    def is_age(n: Expr) -> bool:
        return n.op == "sub" and n.args[0] is TIME and str(n.args[1].value).startswith(ENTRY_TIME)

    new: dict[Expr, Expr] = {}
    for n in walk([expression]):
        if n.op in ("lt", "le", "eq", "ne") and all(map(is_age, n.args)):
            new[n] = apply(n.op, n.args[1].args[1], n.args[0].args[1])
        else:
            new[n] = rebuild(n, map(new.__getitem__, n.args))
    return new[expression]
