"""Outcomes on a path that rounding, and not the model, may have decided.

Every level rounds alike, so no correction shows these. Each path notes its last one, whether or not
it belongs to a pair, and the share of such paths is an error term.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Array, Expr, apply, fold, select, walk
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE, TRUSTED_RANGE, close_calls
from mlmc_plugins.equations.boundaries import Boundary, Condition
from mlmc_plugins.equations.lost_terms import (
    has_a_blurred_edge,
    has_lost_a_summand,
    has_lost_a_term,
)
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.equations.relevance import decisiveness
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.monitors.comparisons import with_variable_names
from mlmc_plugins.monitors.monitors import DELAY_TOLERANCE
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.randomness.draws import drawn_nodes
from mlmc_plugins.simulation.path import Path


class CloseCalls:
    def __init__(self, path: Path, watched: WatchedSurfaces, quantity: Quantity) -> None:
        self._program, self._dynamics = path.program, path.dynamics
        self._watched, self._quantity = watched, quantity
        self._numbers: dict[str, int] = {}
        self.output = path.program.variable("last close call")
        """The number of its subject, or 0 if the path has had none."""

    def start(self) -> None:
        self._program.assign({self.output: 0})

    def look(self, past: Callable[[Boundary], Expr], firing: Expr, at_breakpoint: Expr) -> None:
        """At an event, before the transition numbered ``firing`` fires, if any does.

        ``past`` says whether the path counts as past a boundary.
        """
        conditions = [*self._conditions()]
        with self._program.when(self._quantity.horizon >= TIME):
            self._note(self._of_switches(conditions, firing, at_breakpoint))
            doubts = (
                condition.is_watched & self._may_be_doubtful(b, past(b), at_breakpoint)
                for _, condition in conditions
                for b in condition.boundaries
            )
            with self._program.when(fold("or", doubts, ZERO)):
                self._note((s, self._may_differ(c, past, at_breakpoint)) for s, c in conditions)

    def look_at_delays(self, spare_times: Mapping[int, Expr]) -> None:
        """After the monitors have looked: an inner goal may have come just too late."""
        for i, spare in spare_times.items():
            if (inner := self._quantity.monitors[i].inner) and inner.goal is not None:
                is_close = (spare < -DELAY_TOLERANCE) & (spare >= -DOUBTFUL_RANGE * DELAY_TOLERANCE)
                self._note([("the time bound of the property's inner operator", is_close)])

    def finish(self, have_stalled: Sequence[Expr]) -> None:
        """At the end of a path, given for each call whether rounding has hidden its maximum."""
        for call, has_stalled in zip(self._quantity.calls, have_stalled, strict=True):
            subject = f"the time of the maximum in {call.node.value}(…)"
            self._note([(with_variable_names(subject, self._dynamics, *call.others), has_stalled)])

    def read(self, row: Array) -> dict[str, Array]:
        """For each subject that had a close call, 1 on the paths where it did and 0 elsewhere."""
        seen = set(row[row > 0].tolist())
        return {s: (row == k).astype(float) for s, k in self._numbers.items() if k in seen}

    def _conditions(self) -> Iterator[tuple[str, Condition]]:
        """The guards and the property's conditions, each with its name in a warning."""
        guards, transitions = self._watched.guards, self._dynamics.model.transitions
        yield from zip((t.label for t in transitions if t.when is not None), guards, strict=True)
        for condition in self._watched.conditions[len(guards) :]:
            yield (
                with_variable_names("the property's condition", self._dynamics, condition.source),
                condition,
            )

    def _of_switches(
        self, conditions: Iterable[tuple[str, Condition]], firing: Expr, at_breakpoint: Expr
    ) -> Iterator[tuple[str, Expr]]:
        """Each place that reads a switch other than a boundary, and whether it is a close call."""
        dynamics = self._dynamics
        for subject, condition in conditions:
            yield subject, condition.is_watched & self._at_rest([condition.source])
        for i, transition in enumerate(dynamics.model.transitions):
            if transition.rate is not None:
                is_used = dynamics.within(transition.sources)
                yield transition.label, is_used & self._of_integrands([transition.rate])
            # The effects read a switch of the guard as the guard does, wherever the path is.
            of_guard = set(walk([] if transition.when is None else [transition.when]))
            effects = [*transition.reset.values(), *transition.targets.values()]
            yield transition.label, apply("eq", firing, i) & self._any(effects, of_guard)
        for label, mode in dynamics.model.modes.items():
            terms = [*mode.drift.values(), *mode.diffusion.values()]
            yield (
                "a comparison in an equation",
                dynamics.within([label]) & self._of_integrands(terms),
            )
        for call in self._quantity.calls:
            subject = with_variable_names(f"{call.node.value}(…)", dynamics, call.expression)
            if call.is_followed:
                yield subject, self._of_integrands(call.expressions)
            else:
                is_read = at_breakpoint if call.monitor is None else ONE
                yield subject, is_read & self._any(call.expressions)

    def _may_differ(
        self, condition: Condition, past: Callable[[Boundary], Expr], at_breakpoint: Expr
    ) -> Expr:
        """Whether a condition changes if the path is across each of its doubtful boundaries."""
        otherwise = condition.given(
            lambda b: apply("ne", past(b), self._is_doubtful(b, past(b), at_breakpoint))
        )
        return condition.is_watched & apply("ne", otherwise, condition.given(past))

    def _may_be_doubtful(self, b: Boundary, is_past: Expr, at_breakpoint: Expr) -> Expr:
        """A cheaper test than ``_is_doubtful``, which it includes. It is made at every event.

        Where the noise outgrows the rounding error, a path that is on the boundary is in no doubt.
        """
        if b.variance is ZERO:
            return self._is_doubtful(b, is_past, at_breakpoint)
        reach = DOUBTFUL_RANGE * b.rounding
        is_noise_lost = ~(b.variance * HORIZON > reach * reach)
        is_just_off = (abs(b.gap) > b.rounding) & (abs(b.gap) <= reach)
        return is_noise_lost | is_just_off | has_lost_a_summand(self._dynamics, b.gap)

    def _is_doubtful(self, b: Boundary, is_past: Expr, at_breakpoint: Expr) -> Expr:
        """Whether a path at an event may truly be on the boundary's other side."""
        reach = DOUBTFUL_RANGE * b.tolerance
        is_near = ~b.on & (abs(b.gap) <= reach)
        # With a wider tolerance the path would be on the boundary. It then counts as past a strict
        # one only if it is moving across.
        would_be_past = ~at_breakpoint & (b.has_noise | (b.rate < 0)) if b.strict else ONE
        doubtful = is_near & apply("ne", would_be_past, is_past)
        if b.normal and self._dynamics.precision.timers.issuperset(b.normal):
            doubtful |= b.on & (abs(b.gap) > TRUSTED_RANGE * b.rounding)
        return doubtful | (
            b.on & has_lost_a_term(self._dynamics, b.gap, is_gap=True, moves_on=~at_breakpoint)
        )

    def _of_integrands(self, roots: Sequence[Expr]) -> Expr:
        edges = self._dynamics.with_mode_numbers(has_a_blurred_edge(self._dynamics, roots))
        return self._at_rest(roots) | edges

    def _at_rest(self, roots: Sequence[Expr]) -> Expr:
        """For the switches that only transitions change. Others pass their edges in an instant."""
        return self._any(roots, {n for n in walk(roots) if self._dynamics.moves(n)})

    def _any(self, roots: Sequence[Expr], left_out: Container[Expr] = ()) -> Expr:
        """Whether a switch under the roots is too close to call, where it bears on them."""
        dynamics, drawn = self._dynamics, drawn_nodes(roots)
        found = close_calls(roots, dynamics.tolerance_at_event, self._has_lost_a_term)
        found = {n: is_close for n, is_close in found.items() if n not in left_out}
        decisive = decisiveness(roots) if found else {}
        close = (
            is_close if drawn_nodes([decisive[n]]) else is_close & decisive[n]
            for n, is_close in found.items()
            if n not in drawn
        )
        return dynamics.with_mode_numbers(fold("or", close, ZERO))

    def _has_lost_a_term(self, gap: Expr) -> Expr:
        return ZERO if drawn_nodes([gap]) else has_lost_a_term(self._dynamics, gap)

    def _note(self, close_calls: Iterable[tuple[str, Expr]]) -> None:
        """In one statement, so that what the conditions have in common is worked out once."""
        last = self.output
        for subject, is_close in close_calls:
            if is_close is not ZERO:
                number = self._numbers.setdefault(subject, len(self._numbers) + 1)
                last = select(is_close, number, last)
        self._program.assign({self.output: last})
