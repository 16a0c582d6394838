"""The symbols that a model and a quantity share across kernels, and what each row means."""

from collections.abc import Sequence

from hybrid_models.expressions.expr import ONE, TIME, Expr, name, select, substitute, walk
from hybrid_models.model import Model, Transition
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.host.selected import Selected
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.conditions import INSTANT, Condition
from mlmc_plugins.sampling.dynamics import DT, MODE, Dynamics, symbols
from mlmc_plugins.sampling.fusion import ends_of
from mlmc_plugins.sampling.quantity import NEVER, Quantity, hit

LANE, EVENTS, LIVE = name("@lane"), name("@events"), name("@live")
MODE_ROW, LANE_ROW, EVENTS_ROW, LIVE_ROW = range(4)
IMMORTAL = 2.0
"""A value of LIVE for a path that goes on when its outcome is known."""


class Layout:
    """A path is its variables ``x`` and its ``book``.

    The book holds the mode; the path's number in its batch; how many events it has met; whether
    it still matters; each watch's hit time; the hazard that each spontaneous transition has left
    to spend; and how often each random transition has fired.
    """

    def __init__(self, model: Model, quantity: Quantity, stepper: Selected) -> None:
        self.model, self.quantity = model, quantity
        self.dynamics = dynamics = Dynamics(model, stepper.declared("calculus"))
        self.fused = ends_of(stepper.component, dynamics)
        self.x = dynamics.x
        self.x_end = symbols("end", len(self.x))
        numbered = list(enumerate(model.transitions))
        self.hits = [hit(i) for i in range(len(quantity.watches))]
        self.hazards = {i: name(f"@hazard{i}") for i, t in numbered if t.rate is not None}
        self.counts = {i: name(f"@count{i}") for i, t in numbered if _is_random(t)}
        self.book = [MODE, LANE, EVENTS, LIVE, *self.hits]
        self.book += [*self.hazards.values(), *self.counts.values()]
        self.hit_rows = slice(LIVE_ROW + 1, LIVE_ROW + 1 + len(self.hits))
        self.hazard_rows = slice(self.hit_rows.stop, self.hit_rows.stop + len(self.hazards))
        self.instant = 1e-10 * quantity.knots[-1]
        self._parameters = {**model.parameters, INSTANT.value: self.instant}

        self.guards = {
            i: Condition(dynamics, t.when, dynamics.within(t.sources))
            for i, t in numbered
            if t.when is not None
        }
        self.rates = {
            i: select(dynamics.within(t.sources), dynamics.value(t.rate), 0)
            for i, t in numbered
            if t.rate is not None
        }
        self.watches: list[Condition] = []
        self.watching: list[Expr] = []
        """Whether each watch looks at this instant. Its last instant starts no step."""
        for i, watch in enumerate(quantity.watches):
            start, end = name(f"@from{i}"), name(f"@until{i}")
            self._parameters |= {start.value: watch.start, end.value: watch.end}
            waiting = (self.hits[i] >= NEVER) & (start <= TIME if watch.start else ONE)
            early = end > TIME if watch.end < quantity.knots[-1] else ONE
            self.watching.append(waiting & (end >= TIME))
            self.watches.append(Condition(dynamics, watch.goal, waiting & early))
        self.conditions = [*self.guards.values(), *self.watches]
        self.faces = [face for condition in self.conditions for face in condition.faces]

    @property
    def random(self) -> bool:
        """Whether two paths can differ at all."""
        start = walk(self.model.initial.values())
        return bool(self.dynamics.noisy or self.counts or any(n.op == "draw" for n in start))

    def kernel(
        self, outputs: Sequence[Expr], *blocks: Sequence[Expr], flag: Expr | None = None
    ) -> Kernel:
        """A kernel of x, the book, the time, and any further blocks."""
        return Kernel(outputs, [self.x, self.book, [TIME], *blocks], self._parameters, flag)

    def scanner(self, outputs: Sequence[Expr], flag: Expr, *blocks: Sequence[Expr]) -> Kernel:
        """A kernel that also sees a step's end and its length.

        If the stepper is ``fused``, it takes dW in place of the end, which it gives last.
        """
        if self.fused is None:
            return self.kernel(outputs, self.x_end, [DT], *blocks, flag=flag)
        flag, *outputs = substitute(
            [flag, *outputs], dict(zip(self.x_end, self.fused, strict=True))
        )
        return self.kernel([*outputs, *self.fused], self.dynamics.dW, [DT], *blocks, flag=flag)

    def at_end(self, expressions: Sequence[Expr]) -> list[Expr]:
        """The expressions at the end of a step."""
        moves = zip(self.x, self.x_end, strict=True)
        ends = {x: end for x, end in moves if x in self.dynamics.moving}
        return substitute(expressions, {**ends, TIME: TIME + DT})

    def describe(self, x: Array, book: Array, t: float) -> str:
        """One path's state, for a message."""
        parts = [f"t = {t:.6g}"]
        if len(self.model.modes) > 1:
            parts.append(f"mode {list(self.model.modes)[int(book[MODE_ROW])]}")
        parts += [f"{v} = {value:.6g}" for v, value in zip(self.model.variables, x, strict=True)]
        return ", ".join(parts[:12]) + (", …" if len(parts) > 12 else "")


def _is_random(transition: Transition) -> bool:
    draws = any(n.op == "draw" for n in walk(transition.reset.values()))
    return draws or transition.rate is not None or len(transition.targets) > 1
