"""Steps that follow the state.

An interval is halved for as long as it fails a test. Each test asks whether a step of level 0 could
have the interval's length times 2^level, so every level halves every step of the level below. The
tests see only the path so far. That, and nothing else about them, keeps the levels telescoping.

A step is too long if it is long beside

- a rate at which the drift or the noise feeds back on the state (``feedback``);
- for a stable stepper, a decay that is far from linear, a swing in a long loop (``loops``), or a
  lag that is read (``lags``);
- the scale on which a function in the model changes, such as the width of a pulse (``features``);
- a pulse or a layer that a search found in an uncompiled Python function (``found_features``);
- the time in which the noise crosses a thin layer (``layers``, ``skins``), or reaches ``poles``;
- an excursion of the noise against the drift, or the time in which a rising rate fires;
- the time in which noise that is integrated may close a gap (``integrated_noise``);
- the time in which noise may close a gap that is level, such as a count (``plateaus``);
- the curvature of a boundary, or the time to reach two boundaries that lie different ways;
- the time from one transition or discontinuity to the next (``episodes``).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    name,
    select,
    substitute,
    total,
    walk,
)
from mlmc_plugins.equations import feedback
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, Wall
from mlmc_plugins.equations.dynamics import Dynamics, square
from mlmc_plugins.equations.precision import shortest_step
from mlmc_plugins.equations.watched_surfaces import WatchedSurfaces
from mlmc_plugins.randomness.brownian import DEEPEST, BrownianPath
from mlmc_plugins.simulation import poles
from mlmc_plugins.simulation.discontinuities import Discontinuity
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.stepsize import (
    features,
    found_features,
    headings,
    lags,
    layers,
    loops,
    skins,
    staircases,
)
from mlmc_plugins.stepsize.enclosure import enclosure
from mlmc_plugins.stepsize.episodes import Episodes
from mlmc_plugins.stepsize.integrated_noise import has_integrated_noise, hides_a_chance
from mlmc_plugins.stepsize.plateaus import hides_a_boundary

LENGTH = name("@level 0 length")
"""What the tests are written in."""
_STEP, _CELL, _KNOT = name("@step"), name("@level 0 cell"), name("@next knot")
_LEVEL_FACTOR = name("@level factor")
_CURVATURE = 2.0
"""How many times its scale a step of level 0 may be. Finer levels always follow, so it is lax."""
_FARTHEST = 20.0
"""Noise climbs a gap against a drift with the chance exp(-2 drift gap / variance): here 4e-18."""
_LIKELY = 6.0
"""The same exponent, for a chance of 6e-6."""
_EXCURSIONS, _HAZARD = 4.0, 2.0
"""How many of those a step of level 0 may last, and how much hazard a rising rate may add to it."""
_DEEP, _SHALLOW = 24, 4
"""Halvings. Noise finds a root's 0 again and again, so it is not followed all the way."""
_AT_A_JUMP = 16.0
"""A step across a jump in the noise errs by the root of its length. So there, steps are so many
times shorter on level 0, and are quartered from level to level."""
_GROWTH = 5.0
"""Of a step over the one before, once a fast decay is no longer followed. What is left of it then
dies away within the short ones, and an integral does not weight it by a whole cell."""
_SHORTEST = 100.0
"""An interval is not halved once it is shorter than so many of the shortest possible steps."""


class Test(NamedTuple):
    fails: Expr
    depth: int
    """How often it may halve a cell."""


class StepSize:
    def __init__(
        self,
        path: Path,
        brownian: BrownianPath,
        scheme: Scheme,
        watched: WatchedSurfaces,
        discontinuities: Sequence[Discontinuity],
    ) -> None:
        self._path, self._brownian, self._scheme, self._watched = path, brownian, scheme, watched
        self._discontinuities = discontinuities
        self.episodes = Episodes(path, scheme, watched, discontinuities)
        peaks = () if scheme.uniform or scheme.exact else watched.maxima
        surfaces = [Boundary(path.dynamics, peak) for peak in peaks]
        noisy = [b for b in surfaces if b.noise_coefficients]
        others = (*watched.boundaries, *(wall.boundary for wall in watched.walls))
        self._has_company = len(noisy) + sum(bool(b.noise_coefficients) for b in others) > 1
        """Whether a peak's draw may have to agree with another's."""
        self._records = {
            b: path.program.variable("highest so far")
            for b in surfaces
            if (b.noise_coefficients and self._has_company)
            or b.can_be_circled
            or has_integrated_noise(b)
        }
        self._last_width = path.program.variable("last interval")
        self._tests = [test for test in self._all_tests() if test.fails is not ZERO]
        self._at_a_jump = ZERO
        if not (scheme.uniform or scheme.exact):
            self._at_a_jump = layers.nears_a_jump_in_noise(path.dynamics, _STEP)
        if self._at_a_jump is not ZERO:
            self.add_test(self._at_a_jump & (LENGTH > _CELL))

    @property
    def may_halve(self) -> bool:
        return bool(self._tests)

    def add_test(self, fails: Expr) -> None:
        """One more, in terms of ``LENGTH``."""
        self._tests += [Test(fails, _DEEP)] * (fails is not ZERO)

    def start(self) -> None:
        self._path.program.assign(dict.fromkeys(self._records.values(), -INFINITY))
        self._path.program.assign({self._last_width: INFINITY})
        self.episodes.begin()

    def unresolved(self, level_factor: Expr) -> dict[Expr, Expr]:
        """For each peak that has a record: whether the present interval is too long for it."""
        length = {LENGTH: (self._brownian.end - TIME) * level_factor}
        return {
            b.gap: substitute([self._nears_record(b)], length)[0]
            for b in self._records
            if b.can_be_circled
        }

    def shorten(self, cell: Expr, knot: Expr, level_factor: Expr) -> None:
        """Halve the present interval until it passes. ``level_factor`` is 2^level."""
        self._path.program.assign({r: apply("max", r, b.gap) for b, r in self._records.items()})
        self.episodes.check_forecast(cell * level_factor)
        brownian, by_depth = self._brownian, {depth: ZERO for _, depth in self._tests}
        for fails, depth in self._tests:
            by_depth[depth] |= fails
        allowed = (
            fails & (brownian.width > 1.5 * 2.0**-depth * cell) for depth, fails in by_depth.items()
        )
        too_long = fold("or", allowed, ZERO) & (brownian.width > _SHORTEST * shortest_step())
        length = _STEP * level_factor * select(self._at_a_jump, _AT_A_JUMP * level_factor, 1)
        (too_long,) = substitute(
            [too_long], {LENGTH: length, _CELL: cell * level_factor, _LEVEL_FACTOR: level_factor}
        )
        (too_long,) = substitute([too_long], {_STEP: brownian.end - TIME, _KNOT: knot})
        with self._path.program.repeat_while(too_long):
            brownian.halve()
        self._path.program.assign({self._last_width: brownian.width})

    def _nears_record(self, b: Boundary) -> Expr:
        """A peak's record so far is a curved boundary like any other."""
        return _noise_turns(b, self._records[b] - b.gap)

    def _all_tests(self) -> Iterator[Test]:
        dynamics, scheme, watched = self._path.dynamics, self._scheme, self._watched
        if scheme.uniform or scheme.exact:
            return
        reach = features.reach(dynamics, LENGTH, scheme.stability != "explicit")
        yield Test(
            feedback.drift_outruns(dynamics, LENGTH, scheme.stability, watched.is_needed, reach),
            DEEPEST,
        )
        yield Test(found_features.too_long(dynamics, scheme.features, LENGTH, reach), DEEPEST)
        yield Test(feedback.noise_outruns(dynamics, LENGTH, scheme.stability), _SHALLOW)
        if scheme.stability == "stable":
            changes = feedback.decay_changes(dynamics, LENGTH, _LEVEL_FACTOR, reach)
            if changes is not ZERO:
                yield Test(changes | (_GROWTH * self._last_width < _STEP), DEEPEST)
            yield from (Test(fails, DEEPEST) for fails in self._damped_unseen())
        roots = [*dynamics.coefficients, *watched.rates, *watched.followed]
        fronts = layers.fronts(dynamics, roots, watched.rates)
        walls = [wall for wall in watched.walls if wall.boundary.noise_coefficients]
        ends = [*watched.noisy, *(wall.boundary for wall in walls)]
        crossed = layers.reach_two([*fronts, *layers.stairs(dynamics, roots)], ends, LENGTH)
        for fails in (*crossed, *layers.throws(dynamics, LENGTH)):
            yield Test(fails, DEEPEST)
        yield from (Test(fails, DEEPEST) for fails in poles.within_reach(dynamics, roots, LENGTH))
        for b in (*ends, *layers.folds(dynamics, roots)):
            yield Test(skins.hides_a_skin(b, roots, LENGTH), DEEPEST)
        smooth = staircases.smoothed(dynamics, roots)
        for fails in layers.ripples(dynamics, [*roots, *smooth], LENGTH):
            yield Test(fails, _DEEP)
        for b, distance in layers.edges(dynamics, [*roots, *watched.gaps], watched.rates):
            yield Test(b.matters & _hides_an_excursion(b, distance, reach), _DEEP)
        yield from (Test(rise * LENGTH > _HAZARD, _DEEP) for rise in self._rises(reach))
        divisors = [front for front in layers.fronts(dynamics, smooth, ()) if front.is_pole]
        sharp = [(front.surface, abs(front.surface.gap)) for front in (*fronts, *divisors)]
        for b, distance in (*sharp, *layers.knots(dynamics, roots)):
            if not b.flat:
                yield Test(b.matters & _noise_turns(b, apply("max", distance, b.rounding)), _DEEP)
        roots += watched.gaps
        for fails in layers.spikes(dynamics, [*roots, *smooth], watched.rates, LENGTH):
            yield Test(fails, _DEEP)
        noise = walk(entry for column in dynamics.columns for entry in column.values())
        has_roots = any(n.op in ("sqrt", "pow") for n in noise)
        for fails, is_bounded, is_noisy in features.unresolved(dynamics, roots, LENGTH, reach):
            yield Test(
                fails,
                _SHALLOW
                if is_bounded and is_noisy and has_roots
                else _DEEP
                if is_bounded
                else DEEPEST,
            )
        yield from (Test(hides_a_boundary(b, reach, LENGTH), DEEPEST) for b in watched.boundaries)
        noisy = watched.noisy
        for b in noisy:
            counts = b.matters & b.ahead
            yield Test(counts & (_drift_bends(b, b.gap, reach) | _noise_turns(b, b.gap)), _DEEP)
        for b in (Boundary(dynamics, peak) for peak in watched.maxima if dynamics.is_noisy(peak)):
            yield from (
                Test(_drift_bends(b, ZERO, reach), _DEEP),
                Test(_noise_turns(b, ZERO), _SHALLOW),
            )
        yield from (Test(self._nears_record(b), DEEPEST) for b in self._records if b.can_be_circled)
        for b, record in self._records.items() if self._has_company else ():
            yield Test((b.rate <= 0) & _hides_an_excursion(b, record - b.gap, reach), _DEEP)
        gaps = [(b, b.gap) for b in watched.boundaries]
        gaps += [(d.surface, d.gap_ahead) for d in self._discontinuities]
        gaps += [(b, b.gap - record - b.least_gap) for b, record in self._records.items()]
        yield from (Test(b.matters & hides_a_chance(b, gap, LENGTH), _DEEP) for b, gap in gaps)
        for edges in watched.sojourns:  # A substep from a boundary misses the spells within it.
            for b in (b for b in edges.start.boundaries if b.noise_coefficients):
                is_long = _hides_an_excursion(b, ZERO, reach) | (edges.shortest < LENGTH)
                yield Test(b.matters & b.on & b.has_noise & is_long, _DEEP)
        # A stream may be read at a peak, and so within a step.
        readers = [*watched.rates, *(watched.followed if watched.maxima else ())]
        felt = _felt_by_others(dynamics, readers) if walls else set()
        correlated = headings.correlated([*noisy, *watched.extremes(dynamics)])
        for wall in walls:
            own = wall.boundary
            counts = ONE if own in correlated else own.rate < 0 if wall.x in felt else ZERO
            yield Test(counts & _hides_an_excursion(own, own.gap, reach), _DEEP)
            yield Test(_drift_bends(own, own.gap, reach), _DEEP)
            yield from (Test(_pushes_across(wall, b), _DEEP) for b in noisy if wall.x in b.normal)
        yield Test(headings.reaches_two(noisy, [wall.boundary for wall in walls], LENGTH), _DEEP)
        yield Test(self.episodes.is_short_beside(LENGTH), _DEEP)

    def _rises(self, reach: features.Reach) -> Iterator[Expr]:
        """How far each rate may rise within a step. A pole has a test of its own."""
        dynamics = self._path.dynamics
        rates = [*filter(dynamics.moves, self._watched.rates)]
        yield from (reach.largest(rate) - rate for rate in rates)
        for rate, span in enclosure(dynamics, rates if dynamics.noisy else [], LENGTH).items():
            yield select(span.high < INFINITY, span.high - rate, 0)

    def _damped_unseen(self) -> Iterator[Expr]:
        """What a stable stepper would damp to nothing on every level alike."""
        dynamics, watched = self._path.dynamics, self._watched
        yield from loops.swings(dynamics, LENGTH)
        always = [*watched.gaps, *watched.rates, *watched.followed, *watched.read_at_events]
        always = [*lags.with_arguments(dynamics, always), *lags.read_by_coefficients(dynamics)]
        yield lags.loses_a_lag(dynamics, always, LENGTH)
        # A lag soon forgets, so steps need only shorten on the way to where it is read.
        at_breakpoints = lags.with_arguments(dynamics, watched.read_at_breakpoints)
        yield (_KNOT - TIME < 2 * LENGTH) & lags.loses_a_lag(dynamics, at_breakpoints, LENGTH)


def _drift_bends(b: Boundary, gap: Expr, reach: features.Reach) -> Expr:
    """Whether the drift takes the gap further from its chord than a bridge allows for."""
    bend = reach.largest(b.dynamics.rate_of_change(b.rate)) * LENGTH * LENGTH
    room = gap + abs(b.rate) * LENGTH
    beyond = bend - _CURVATURE * room
    return (
        ZERO
        if bend is ZERO
        else b.has_noise & (beyond > 0) & (beyond * beyond > _CURVATURE**2 * b.variance * LENGTH)
    )


def _hides_an_excursion(b: Boundary, gap: Expr, reach: features.Reach) -> Expr:
    """Whether noise could close the gap against the drift, and be swept off again, within a step.

    With the drift μ that takes the time gap / μ + σ² / μ², and has the chance exp(-2 μ gap / σ²).
    """
    speed, variance = reach.largest(b.rate), b.variance
    is_likely = abs(b.rate) * gap < _LIKELY * variance
    return is_likely & (speed * speed * LENGTH > _EXCURSIONS * (variance + speed * gap))


def _noise_turns(b: Boundary, gap: Expr) -> Expr:
    """Whether the noise changes the gap's own loadings by more than their size at the boundary."""
    slopes = (b.dynamics.noise_coefficients(loading) for loading in b.noise_coefficients.values())
    turn = total(
        square(slope) for each in slopes for k, slope in each.items() if k in b.noise_coefficients
    )
    beyond = turn * LENGTH - _CURVATURE * b.variance
    return (
        ZERO if turn is ZERO else (beyond > 0) & (beyond * beyond > square(_CURVATURE * gap) * turn)
    )


def _felt_by_others(dynamics: Dynamics, readers: Sequence[Expr]) -> set[Expr]:
    """A drift may hold one of these in a thin layer by a wall, which a long step's stages miss."""
    columns = (dynamics.drift, *dynamics.columns)
    own = {x: [column[x] for column in columns if x in column] for x in dynamics.x}
    return {*walk(readers), *(n for x, entries in own.items() for n in walk(entries) if n is not x)}


def _pushes_across(wall: Wall, b: Boundary) -> Expr:
    """Whether a wall's push in one step would close a gap that the noise has a chance to close.

    A free path would drift far off in such a step, and so miss the later tries from the wall.
    """
    own = wall.boundary
    speed = own.rate * wall.inwards * b.normal[wall.x]
    is_pressed = own.gap + own.rate * LENGTH < 0
    is_within_reach = speed * b.gap < _FARTHEST * b.variance
    return b.matters & b.ahead & is_pressed & is_within_reach & (speed * LENGTH > b.gap)
