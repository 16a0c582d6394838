"""What happens within one instant: watches look, and transitions fire until none is due."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models.expressions.expr import (
    NAN,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    const,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.breakdown import NO_STEP_HELPS, OVERSHOOT, Breakdown, endless
from mlmc_plugins.sampling.conditions import Face
from mlmc_plugins.sampling.dynamics import MODE, symbols
from mlmc_plugins.sampling.layout import LANE, LANE_ROW, LIVE, LIVE_ROW, Layout
from mlmc_plugins.sampling.paths import Paths, Run
from mlmc_plugins.sampling.quantity import NEVER
from mlmc_plugins.sampling.tallies import Tallies

WHICH, MET, DUE, GOING = (name(f"@{word}") for word in ("which", "met", "due", "going"))
_MOST_AT_ONCE = 2000
_KERNEL_TOLERANCE = 1e-9
_BAD_RESET, _BAD_KERNEL = 1, 2


@dataclass(slots=True)
class Arrival:
    """How paths came to an instant, which decides whether a face that they are on counts."""

    armed: Array
    """For each face, at least 0 if the path came from outside it."""
    met: Array
    """The face that the path was placed on, or -1."""
    due: Array
    """The spontaneous transition whose hazard is spent, or -1."""
    going: Array
    """Positive if the step goes on after this instant."""


class Transitions:
    def __init__(self, layout: Layout, tallies: Tallies) -> None:
        self._layout, self._tallies = layout, tallies

    def start(self, n: int, run: Run, live: float = 1.0) -> Paths:
        """Paths in their start state, before anything has looked at them."""
        layout = self._layout
        kernel, draws = self._start_kernel
        lanes, zeros = np.arange(n, dtype=np.float64), np.zeros(n)
        state = kernel(lanes, run.stream.keyed(draws, lanes, zeros - 1, zeros))
        paths = Paths(state[: len(layout.x)], state[len(layout.x) :], [])
        paths.book[LIVE_ROW] = live
        if not np.isfinite(paths.x).all():
            bad = np.isfinite(paths.x).all(axis=0).argmin()
            state_text = layout.describe(paths.x[:, bad], paths.book[:, bad], 0)
            raise Breakdown(f"the start state is not finite: {state_text}. Check [initial]")
        return paths

    def settle(self, paths: Paths, t: Array, run: Run, arrival: Arrival | None = None) -> Array:
        """Run the instant to its end. Returns the first transition of each path, or -1."""
        first: Array | None = None
        for _ in range(_MOST_AT_ONCE + len(self._layout.model.transitions)):
            before = self._tallies.glance(paths, t)
            if arrival is None:
                seen = self._look(paths.x, paths.book, t)
            else:
                how = arrival.armed, arrival.met, arrival.due, arrival.going
                seen = self._look_on_arrival(paths.x, paths.book, t, *how)
            which, count = seen[0], seen[1]
            paths.book[LIVE_ROW : self._layout.hit_rows.stop] = seen[2:]
            first, arrival = which if first is None else first, None
            last = which.max()
            if math.isnan(last):
                raise self._undefined(paths, t, int(which.argmax()))
            if last >= 0:
                self._fire(paths, t, which, count, run)
            self._tallies.jump(paths, t, before, which)
            if last < 0:
                return first
        raise self.endless(paths, t, which, NO_STEP_HELPS)

    def endless(self, paths: Paths, t: Array, which: Array, patience: int) -> Breakdown:
        i = which.argmax()
        transitions = self._layout.model.transitions
        label = transitions[int(which[i])].label if which[i] >= 0 else "a boundary"
        return endless(label, self._describe(paths, t, int(i)), patience)

    def _fire(self, paths: Paths, t: Array, which: Array, count: Array, run: Run) -> None:
        kernel, draws, may_fail = self._fire_kernel
        uniforms = run.stream.keyed(draws, paths.book[LANE_ROW], which, count) if draws else _NONE
        after = kernel(paths.x, paths.book, t, which, uniforms)
        if may_fail and after[-1].any():
            i = int(after[-1].argmax())
            label = self._layout.model.transitions[int(which[i])].label
            fault = (
                "its reset gives NaN or infinity, or draws with impossible arguments"
                if after[-1, i] == _BAD_RESET
                else "the probabilities in `to` must be at least 0 and sum to 1, and do not"
            )
            raise Breakdown(f"{label}: {fault}, at {self._describe(paths, t, i)}", OVERSHOOT)
        paths.x, paths.book = after[: len(paths.x)], after[len(paths.x) : -1]
        if len(run.fired) < len(self._layout.model.transitions):
            run.fired.update(np.bincount(which.astype(np.intp) + 1)[1:].nonzero()[0].tolist())
        if run.observer:
            run.observer(paths, t, which)

    def _describe(self, paths: Paths, t: Array, i: int) -> str:
        return self._layout.describe(paths.x[:, i], paths.book[:, i], t[i])

    def _undefined(self, paths: Paths, t: Array, i: int) -> Breakdown:
        layout = self._layout
        labels = [layout.model.transitions[j].label for j in layout.guards]
        faults = layout.kernel([c.active & c.undefined for c in layout.guards.values()] + [ONE])
        culprit = [*labels, "the property"][faults(paths.x, paths.book, t)[:, i].argmax()]
        return Breakdown(
            f"the condition of {culprit} compares a NaN, at {self._describe(paths, t, i)}. "
            "Keep the arguments of sqrt, log and / in range, as in sqrt(max(x, 0))",
            OVERSHOOT,
        )

    @functools.cached_property
    def _look(self) -> Kernel:
        literal = {face: face.holds for face in self._layout.faces}
        return self._layout.kernel(self._sight(literal, const(-1), ZERO))

    @functools.cached_property
    def _look_on_arrival(self) -> Kernel:
        faces = self._layout.faces
        armed = symbols("armed", len(faces))
        reached = {
            face: face.holds | ((armed[i] >= 0) & (face.distance <= 0)) | apply("eq", MET, i)
            for i, face in enumerate(faces)
        }
        outputs = self._sight(reached, DUE, GOING > 0)
        return self._layout.kernel(outputs, armed, [MET], [DUE], [GOING])

    def _sight(self, reached: Mapping[Face, Expr], due: Expr, going: Expr) -> list[Expr]:
        """Which transition fires, how often it has before, and the new LIVE and hit times."""
        layout = self._layout
        which = const(-1)
        for i in reversed(range(len(layout.model.transitions))):
            guard = layout.guards.get(i)
            fires = apply("eq", due, i) if guard is None else guard.active & guard.given(reached)
            which = select(fires, i, which)
        # A path on the edge of a strict goal enters it only if nothing turns it back here.
        enters = going & (which < 0)
        hits, faults = [], [guard.active & guard.undefined for guard in layout.guards.values()]
        for watch, watching, time in zip(layout.watches, layout.watching, layout.hits, strict=True):
            seen = {
                f: f.holds | (enters & reached[f]) if f.strict else reached[f] for f in watch.faces
            }
            hits.append(select(watching & watch.given(seen) & (LIVE > 0), TIME, time))
            faults.append(watching & watch.undefined)
        (finished,) = substitute(
            [layout.quantity.finished], dict(zip(layout.hits, hits, strict=True))
        )
        live = select(finished & (LIVE <= 1), 0, LIVE)
        which = select(fold("or", faults, ZERO) & (LIVE > 0), NAN, select(live > 0, which, -1))
        count = total(select(apply("eq", which, i), c, 0) for i, c in layout.counts.items())
        return [which, count, live, *hits]

    @functools.cached_property
    def _start_kernel(self) -> tuple[Kernel, int]:
        layout, uniforms = self._layout, _Uniforms()
        model = layout.model
        values = uniforms.fill([layout.dynamics.value(model.initial[v]) for v in model.variables])
        book = dict.fromkeys(layout.book, ZERO) | dict.fromkeys(layout.hits, NEVER)
        book |= {MODE: const(list(model.modes).index(model.initial_mode)), LANE: LANE}
        book |= {hazard: -apply("log", next(uniforms)) for hazard in layout.hazards.values()}
        outputs = substitute([*values, *book.values()], {TIME: ZERO, MODE: book[MODE]})
        blocks = [[LANE], symbols("u", uniforms.used)]
        return Kernel(outputs, blocks, model.parameters), uniforms.used

    @functools.cached_property
    def _fire_kernel(self) -> tuple[Kernel, int, bool]:
        layout = self._layout
        state = {symbol: symbol for symbol in (*layout.x, *layout.book)}
        fault, draws = ZERO, 0
        for i in range(len(layout.model.transitions)):
            uniforms, chosen = _Uniforms(), apply("eq", WHICH, i)
            changes, problem = self._effect(i, uniforms)
            state |= {s: select(chosen, value, state[s]) for s, value in changes.items()}
            fault, draws = select(chosen, problem, fault), max(draws, uniforms.used)
        kernel = layout.kernel([*state.values(), fault], [WHICH], symbols("u", draws))
        return kernel, draws, fault is not ZERO

    def _effect(self, i: int, uniforms: "_Uniforms") -> tuple[dict[Expr, Expr], Expr]:
        """What a transition changes, and its fault code."""
        layout = self._layout
        transition, value = layout.model.transitions[i], layout.dynamics.value
        values = uniforms.fill([value(new) for new in transition.reset.values()])
        changes = dict(zip(map(name, transition.reset), values, strict=True))
        fault = select(apply("isnan", total(v - v for v in values)), _BAD_RESET, 0)
        if transition.targets:
            modes = list(layout.model.modes)
            chances = {modes.index(mode): value(p) for mode, p in transition.targets.items()}
            changes[MODE], proper = _pick(chances, uniforms)
            fault = select(proper, fault, _BAD_KERNEL)
        if i in layout.hazards:
            changes[layout.hazards[i]] = -apply("log", next(uniforms))
        if i in layout.counts:
            changes[layout.counts[i]] = layout.counts[i] + 1
        return changes, fault


_NONE = np.empty((0, 0))


class _Uniforms(Iterator[Expr]):
    """Hands out symbols for independent uniform draws."""

    def __init__(self) -> None:
        self.used = 0

    def __next__(self) -> Expr:
        self.used += 1
        return name(f"@u{self.used - 1}")

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots, with each draw written as a function of uniforms."""
        drawn: dict[Expr, Expr] = {}
        for n in walk(roots):
            if n.op == "draw":
                drawn[n] = self._sample(n.value[0], substitute(n.args, drawn))
        return substitute(roots, drawn)

    def _sample(self, distribution: str, args: Sequence[Expr]) -> Expr:
        a, b, u = args[0], args[-1], next(self)
        match distribution:
            case "normal":
                z = apply("sqrt", -2 * apply("log", u)) * apply("cos", math.tau * next(self))
                return select(b >= 0, a + b * z, NAN)
            case "uniform":
                return select(a <= b, a + (b - a) * u, NAN)
            case "exponential":
                return select(a > 0, -apply("log", u) / a, NAN)
        return select((a >= 0) & (a <= 1), u < a, NAN)


def _pick(chances: Mapping[int, Expr], uniforms: _Uniforms) -> tuple[Expr, Expr]:
    """The next mode, and whether the chances are a probability distribution."""
    modes = list(chances)
    picked, below = const(modes[0]), chances[modes[0]]
    u = next(uniforms) if len(modes) > 1 else ZERO
    for mode in modes[1:]:
        picked, below = select(u >= below, mode, picked), below + chances[mode]
    checks = (p >= -_KERNEL_TOLERANCE for p in chances.values())
    return picked, fold("and", [abs(below - 1) <= _KERNEL_TOLERANCE, *checks], ONE)
