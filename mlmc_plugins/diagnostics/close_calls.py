"""Outcomes on a path that rounding, and not the model, may have decided.

A *close call* is a comparison whose sides are too near to be told apart safely. Every level rounds
alike, so no correction shows one. Each path records its last close call, whether or not it belongs
to a coupled pair, and the share of such paths becomes an error term. A *switch* below is any
operation whose result jumps: a comparison, a ``floor`` or a table that holds its values.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence

from hybrid_models.expressions.distributions import drawn_nodes
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Array, Expr, apply, fold, select, walk
from hybrid_models.expressions.rounding import DOUBTFUL_RANGE, TRUSTED_RANGE, close_calls, is_switch
from mlmc_plugins.diagnostics.subjects import INNER_TIME_BOUND, condition_subject
from mlmc_plugins.equations.boundaries import Boundary, is_too_close_to_call
from mlmc_plugins.equations.conditions import Condition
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
from mlmc_plugins.simulation.guard_queue import GuardQueue
from mlmc_plugins.simulation.path import Path


class CloseCalls:
    """Writes the statements with which a path records its last close call."""

    def __init__(self, path: Path, watched: WatchedSurfaces, quantity: Quantity) -> None:
        self._program, self._dynamics = path.program, path.dynamics
        self._watched, self._quantity = watched, quantity
        self._subject_numbers: dict[str, int] = {}
        self.output = path.program.variable("last close call")
        """The number of that call's subject, or 0 if the path has had none."""

    def start(self) -> None:
        self._program.assign({self.output: 0})

    def look(self, past: Callable[[Boundary], Expr], firing: Expr, at_breakpoint: Expr) -> None:
        """Check everything that is read at an event, before the transition ``firing`` fires.

        ``firing`` is negative if none is due. ``past`` says whether the path counts as past a
        boundary.
        """
        conditions = [*self._conditions()]
        with self._program.when(self._quantity.horizon >= TIME):
            self._note(self._close_switches(conditions, firing, at_breakpoint))
            may_be_close = (
                condition.is_watched & self._may_be_too_close(b)
                for _, condition in conditions
                for b in condition.boundaries
            )
            with self._program.when(fold("or", may_be_close, ZERO)):
                matters = self._when_deliveries_matter(firing, at_breakpoint)
                self._note(
                    (s, matters.get(c, ONE) & self._may_differ(c, past, at_breakpoint))
                    for s, c in conditions
                )

    def _when_deliveries_matter(self, firing: Expr, at_breakpoint: Expr) -> dict[Condition, Expr]:
        """For the guard of each delay, return whether it matters that a jump arrives just now.

        It does at a breakpoint, and beside another forced transition, since those may be meant to
        coincide with it. A spontaneous transition is that near only by chance, and either order is
        then as good as the other.
        """
        model = self._dynamics.model
        forced = [i for i, each in enumerate(model.transitions) if each.when is not None]
        return {
            guard: fold("or", (apply("eq", firing, i) for i in forced if i != own), ZERO)
            | at_breakpoint
            for guard in self._watched.guards
            if (own := min(guard.by_transition)) < len(model.delays)
        }

    def look_at_queue(self, queue: GuardQueue | None) -> None:
        """Note a close call that the queue has just found among its own guards."""
        with self._program.when(self._quantity.horizon >= TIME):
            self._note(queue.close_calls.items() if queue else ())

    def look_at_delays(self, spare_times: Mapping[int, Expr]) -> None:
        """Note an inner goal of a nested formula that came only just too late."""
        for i, spare in spare_times.items():
            if (inner := self._quantity.monitors[i].inner) and inner.goal is not None:
                is_close = (spare < -DELAY_TOLERANCE) & (spare >= -DOUBTFUL_RANGE * DELAY_TOLERANCE)
                self._note([(INNER_TIME_BOUND, is_close)])

    def finish(self, have_stalled: Sequence[Expr]) -> None:
        """At the end of a path, note each functional whose time of maximum was lost to rounding."""
        for call, has_stalled in zip(self._quantity.calls, have_stalled, strict=True):
            subject = f"the time of the maximum in {call.node.value}(…)"
            self._note([(with_variable_names(subject, self._dynamics, *call.others), has_stalled)])

    def read(self, row: Array) -> dict[str, Array]:
        """Return, for each subject with a close call, 1 on the paths that had it, or else 0."""
        seen = set(row[row > 0].tolist())
        return {s: (row == k).astype(float) for s, k in self._subject_numbers.items() if k in seen}

    def _conditions(self) -> Iterator[tuple[str, Condition]]:
        """Yield the guards and the property's conditions, each with its name in a warning."""
        guards = self._watched.guards
        yield from ((guard.label, guard) for guard in guards)
        for condition in self._watched.conditions[len(guards) :]:
            yield condition_subject(self._dynamics, condition.source), condition

    def _close_switches(
        self, conditions: Iterable[tuple[str, Condition]], firing: Expr, at_breakpoint: Expr
    ) -> Iterator[tuple[str, Expr]]:
        """Yield each use of a switch that is not a boundary, with whether it is a close call."""
        dynamics = self._dynamics
        for subject, condition in conditions:
            yield subject, condition.is_watched & self._is_static_switch_close([condition.source])
        for i, transition in enumerate(dynamics.model.transitions):
            if transition.rate is not None:
                is_used = dynamics.within(transition.sources)
                yield transition.label, is_used & self._is_integrand_close([transition.rate])
            # The effects read a switch of the guard as the guard does, wherever the path is.
            of_guard = set(walk([] if transition.when is None else [transition.when]))
            effects = [*transition.reset.values(), *transition.targets.values()]
            yield (
                transition.label,
                apply("eq", firing, i) & self._is_any_switch_close(effects, of_guard),
            )
        for label, mode in dynamics.model.modes.items():
            terms = [*mode.drift.values(), *mode.diffusion.values()]
            is_close = dynamics.within([label]) & self._is_integrand_close(terms)
            yield "a comparison in an equation", is_close
        for call in self._quantity.calls:
            subject = with_variable_names(f"{call.node.value}(…)", dynamics, call.expression)
            if call.is_followed:
                yield subject, self._is_integrand_close(call.expressions)
            else:
                is_read = at_breakpoint if call.monitor is None else ONE
                yield subject, is_read & self._is_any_switch_close(call.expressions)

    def _may_differ(
        self, condition: Condition, past: Callable[[Boundary], Expr], at_breakpoint: Expr
    ) -> Expr:
        """Return whether a condition would change if every close boundary went the other way."""
        otherwise = condition.given(
            lambda b: apply("ne", past(b), self._is_too_close(b, past(b), at_breakpoint))
        )
        return condition.is_watched & apply("ne", otherwise, condition.given(past))

    def _may_be_too_close(self, b: Boundary) -> Expr:
        """Return a cheap condition, tried at every event, that holds if ``_is_too_close`` does.

        Where the noise outgrows the rounding error, a path that is on the boundary is sure to cross
        it, so that is no close call.
        """
        if b.variance is ZERO:
            is_near = (abs(b.gap) > 0) & (abs(b.gap) <= DOUBTFUL_RANGE * b.tolerance)
            return is_near | (b.on & has_lost_a_term(self._dynamics, b.gap, is_gap=True))
        doubtful = DOUBTFUL_RANGE * b.rounding
        is_noise_lost = ~(b.variance * HORIZON > doubtful * doubtful)
        is_just_off = (abs(b.gap) > b.rounding) & (abs(b.gap) <= doubtful)
        return is_noise_lost | is_just_off | has_lost_a_summand(self._dynamics, b.gap)

    def _is_too_close(self, b: Boundary, is_past: Expr, at_breakpoint: Expr) -> Expr:
        """Return whether a path at an event may truly be on the boundary's other side."""
        # With a wider tolerance the path would be on the boundary. It then counts as past a strict
        # one only if it is moving across.
        would_be_past = ~at_breakpoint & (b.has_noise | (b.rate < 0)) if b.strict else ONE
        changes_if_on = apply("ne", would_be_past, is_past)
        is_lost = has_lost_a_term(self._dynamics, b.gap, is_gap=True, moves_on=~at_breakpoint)
        is_too_close = is_too_close_to_call(b.gap, b.tolerance, changes_if_on, is_lost)
        if b.normal and self._dynamics.precision.timers.issuperset(b.normal):
            is_too_close |= b.on & (abs(b.gap) > TRUSTED_RANGE * b.rounding)
        return is_too_close

    def _is_integrand_close(self, roots: Sequence[Expr]) -> Expr:
        """Return whether a close call could change the integral of these expressions over time."""
        edges = self._dynamics.with_mode_numbers(has_a_blurred_edge(self._dynamics, roots))
        return self._is_static_switch_close(roots) | edges

    def _is_static_switch_close(self, roots: Sequence[Expr]) -> Expr:
        """Check only the switches that stay fixed between transitions.

        Any other passes its threshold in an instant, so its outcome there does not matter.
        """
        switches = {*filter(is_switch, walk(roots))}
        moving = {*filter(self._dynamics.moves, switches)}
        return ZERO if moving == switches else self._is_any_switch_close(roots, moving)

    def _is_any_switch_close(self, roots: Sequence[Expr], left_out: Container[Expr] = ()) -> Expr:
        """Return whether a switch that now affects these expressions is too close to call."""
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
        """Record the last subject whose condition holds.

        This is one statement, so that what the conditions have in common is computed once.
        """
        last = self.output
        for subject, is_close in close_calls:
            if is_close is not ZERO:
                number = self._subject_numbers.setdefault(subject, len(self._subject_numbers) + 1)
                last = select(is_close, number, last)
        self._program.assign({self.output: last})
