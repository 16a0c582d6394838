"""Lay lines along time and along each variable, and collect the features that lie on them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_models.expressions.expr import TIME
from mlmc_plugins.ledger import Feature
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.axes import Axis, Visits
from mlmc_plugins.uncompiled.functions import Functions
from mlmc_plugins.uncompiled.guesses import at_and_beside, likely_places, repeats_of
from mlmc_plugins.uncompiled.scan import Scan
from mlmc_plugins.uncompiled.shapes import Shape, Shapes, prominence, shapes_in

_POINTS_IN_TIME, _POINTS_IN_STATE = 2**13, 2**12
"""The points of the scans. Modes and variables share them."""
_MORE_IF_RANDOM, _MORE_IF_BATCHED = 2, 16
"""A random model calls its functions far more often anyway, and batched calls are cheap."""
_FEWEST_POINTS, _MOST_POINTS = 96, 2**17
"""For one axis in one mode. A function that holds a long array gets more than its share."""
_CLOSER_LOOK = 2**15
"""The most points for refining one line, and for scanning it again at the width of a pulse."""
_LINES, _MOST_LINES = 3, 8
"""The first lines along an axis pass through visited states, and the rest through missed pulses."""
_TRIAL_SHARE = 1 / 16
"""For each point of a scan, so many states are tried as the base of one more line."""
_NUDGE = 0.1
"""To see whether a pulse moves, the other coordinates are changed by this share of their range."""
_STATES_FOR_SLIDING, _BESIDE_A_JUMP = 8, 1e-12
"""The drift is compared in so many states, this share of the range to each side of a jump."""
_NARROWEST = 1e-12
"""No step can resolve a pulse that is narrower than this share of its place or of the range."""


@dataclass
class Findings:
    features: set[Feature] = field(default_factory=set)
    has_jumping_noise: bool = False
    narrowest: tuple[float, str] = (math.inf, "")
    """The width of the narrowest feature as a share of its axis, and a clause that describes it."""
    unresolved: str | None = None
    """A clause that describes something which no list of features can cover."""


class Search:
    """The seed is fixed and nothing is timed, so the findings depend on the question alone."""

    def __init__(
        self, functions: Functions, visits: Visits, time: Axis, is_random: bool, budget: Budget
    ) -> None:
        self._functions, self._visits, self._budget = functions, visits, budget
        self._is_random, self._random = is_random, np.random.default_rng(0)
        variables = zip(visits.states[1:], visits.longest_moves[1:], strict=True)
        self._axes = [time, *(Axis.of_variable(values, step) for values, step in variables)]
        self._may_move = is_random | (np.ptp(visits.states, axis=1) > 0)
        """Without randomness, a coordinate that the pilot did not move never moves."""
        self._boost = _MORE_IF_BATCHED if functions.is_batched else 1
        self._found = Findings()

    def run(self) -> Findings:
        """May raise ``CutOff``."""
        for mode in range(len(self._functions.dynamics.model.modes)):
            states = self._visits.states[:, self._visits.modes == mode]
            if not states.size:  # Paths may yet enter this mode, from any state.
                states = self._visits.states
            states = states[:, self._random.integers(states.shape[1], size=32)]
            sizes = np.nan_to_num(abs(self._functions(states, mode, self._budget)))
            for index in self._functions.arguments:
                self._along(index, mode, states, np.median(sizes, axis=1))
                if self._found.unresolved:
                    return self._found
        return self._found

    def _along(self, index: int, mode: int, states: Array, usual: Array) -> None:
        """Search along one coordinate in one mode."""
        functions, count = self._functions, self._points(index)
        known: list[Shape] = []
        for line in range(_MOST_LINES):
            base = (
                states[:, line] if line < _LINES else self._missed_pulse(index, mode, states, known)
            )
            if base is None or self._found.unresolved:
                return
            axis = self._axis_through(base, index, mode, states)

            def along_line(places: Array, base: Array = base) -> Array:
                return functions(_moved(base[:, None], index, places), mode, self._budget)

            share = count // _LINES
            even = max(share, self._points_for_rows(index)) if line == 0 else share
            scan = Scan(along_line, axis, functions, usual)
            scan.add(axis.points(even, self._random))
            scan.add(likely_places(functions.held, base, axis, count if line == 0 else share))
            shapes = self._refined(scan, index)
            moving = self._moving(shapes.pulses, base, index, mode, states)
            if not moving:
                shapes = self._completed(scan, shapes, known, axis.span / even, index)
            self._keep(
                self._without_sliding(shapes, index, mode, states), moving, axis, index, mode
            )
            if line >= _LINES and (moving or not _not_among(shapes.pulses, known)):
                return
            known += shapes.pulses

    def _points(self, index: int) -> int:
        """For all the lines along one coordinate in one mode."""
        count = _POINTS_IN_TIME if index == 0 else _POINTS_IN_STATE
        count *= self._boost * (_MORE_IF_RANDOM if self._is_random else 1)
        sharers = self._sharers(index) * len(self._functions.dynamics.model.modes)
        return max(count // sharers, _FEWEST_POINTS)

    def _points_for_rows(self, index: int) -> int:
        """Any one row of an array may be a spike, so one line is fine enough to meet them all."""
        count = min(2 * self._functions.held.rows, _MOST_POINTS * self._boost)
        return count // self._sharers(index)

    def _sharers(self, index: int) -> int:
        """Time has its points to itself, and the variables share theirs."""
        return 1 if index == 0 else sum(i > 0 for i in self._functions.arguments)

    def _axis_through(self, base: Array, index: int, mode: int, states: Array) -> Axis:
        """The axis, with the noise that it has in this mode and the barriers on this line."""
        functions, axis = self._functions, self._axes[index]
        x, dynamics = functions.coordinates[index], functions.dynamics
        if x is TIME:
            return axis
        if x in dynamics.walls:
            low, high = functions.evaluate([*dynamics.walls[x]], base[:, None], mode)[:, 0]
            least, most = float(np.fmax(axis.least, low)), float(np.fmin(axis.most, high))
            axis = replace(axis, least=least, most=most, barriers=(low, high))
        levels = [b.level[1] for b in functions.watched.boundaries if b.level and b.level[0] is x]
        barriers = functions.evaluate(levels, base[:, None], mode)[:, 0].tolist()
        variances = functions.evaluate([dynamics.variance_rate(x)], states, mode)
        is_noisy = bool((variances > 0).any())
        return replace(axis, is_noisy=is_noisy, barriers=(*axis.barriers, *barriers))

    def _missed_pulse(
        self, index: int, mode: int, states: Array, known: list[Shape]
    ) -> Array | None:
        """The base for one more line: a state that stands out along the axis at a likely place.

        A small target in the plane, or a pulse that acts only in some states, is off most lines. So
        each other coordinate is drawn from the visited states, the held numbers or its range.
        """
        random, held, axis = self._random, self._functions.held, self._axes[index]
        count = math.ceil(_TRIAL_SHARE * self._points(index))
        trials = states[:, random.integers(states.shape[1], size=count)]
        for i in np.flatnonzero(self._may_move):
            low, high = self._axes[i].dense_range
            choices = [trials[i], random.uniform(low, high, count)]
            numbers = np.append(held.scalars, -held.scalars)
            if (numbers := numbers[self._axes[i].is_visited(numbers)]).size:
                choices += [random.choice(numbers, count)]
            trials[i] = np.choose(random.integers(len(choices), size=count), choices)
        places = at_and_beside(np.append(held.scalars, -held.scalars), axis)
        places = places[axis.is_visited(places)]
        for pulse in known:
            places = places[abs(places - pulse.place) > 2 * pulse.width]
        if not places.size:
            return None
        trials[index] = random.choice(places, count)
        heights = self._prominences(trials, index, axis.step / 16, mode).max(axis=0)
        return trials[:, heights.argmax()] if heights.max() > 0 else None

    def _prominences(self, states: Array, index: int, distance: Array | float, mode: int) -> Array:
        """By how much each expression stands out at each state from both sides along an axis."""
        here, before, after = (
            self._functions(_moved(states, index, states[index] + shift), mode, self._budget)
            for shift in (0, -distance, distance)
        )
        return prominence(here - before, here - after)

    def _refined(self, scan: Scan, index: int) -> Shapes:
        if (row := scan.refine(_CLOSER_LOOK * self._boost)) is not None:
            self._found.unresolved = (
                f"{self._functions.label(row)} changes abruptly at more places along "
                f"{self._name(index)} than the search can follow"
            )
            return Shapes([], [], [])
        return shapes_in(scan)

    def _completed(
        self, scan: Scan, shapes: Shapes, known: list[Shape], spacing: float, index: int
    ) -> Shapes:
        """A pulse that is narrower than the scan's spacing suggests others that the scan missed.

        So look where it would repeat, and then scan again at its width. If that scan cannot be made
        fine enough and still finds new pulses, there are probably more.
        """
        axis = scan.axis
        narrow = [p for p in _not_among(shapes.pulses, known) if p.width < 2 * spacing]
        narrow = [p for p in narrow if axis.is_visited(np.array(p.place))]
        if not narrow:
            return shapes
        scan.add(repeats_of(narrow, self._functions.held, axis))
        before = self._refined(scan, index).pulses
        if self._found.unresolved:
            return shapes
        needed = math.ceil(axis.span / min(pulse.width for pulse in narrow))
        scan.add(axis.points(min(needed, _CLOSER_LOOK * self._boost), self._random))
        shapes = self._refined(scan, index)
        new = [p for p in _not_among(shapes.pulses, before) if axis.is_visited(np.array(p.place))]
        if new and needed > 2 * _CLOSER_LOOK * self._boost:
            self._found.unresolved = (
                f"{self._describe(new[0], index)}, and probably more that the search cannot find"
            )
        return shapes

    def _moving(
        self, pulses: list[Shape], base: Array, index: int, mode: int, states: Array
    ) -> list[Shape]:
        """The visited pulses whose place depends on other coordinates, as that of f(x − y) does."""
        axis = self._axis_through(base, index, mode, states)
        pulses = [pulse for pulse in pulses if axis.is_visited(np.array(pulse.place))]
        if not pulses:
            return []
        rows, places, widths = map(np.array, zip(*pulses, strict=True))

        def heights(state: Array) -> Array:
            found = self._prominences(_moved(state[:, None], index, places), index, widths, mode)
            return np.asarray(found[rows, np.arange(len(rows))])

        spans = np.array([each.span for each in self._axes]) * self._may_move
        nudge = _NUDGE * spans * self._random.uniform(0.5, 1, len(spans))
        nudge *= self._random.choice([-1, 1], len(spans))
        # The height may depend on the state too, so only a pulse that all but vanishes has moved.
        has_moved = np.maximum(heights(base + nudge), heights(base - nudge)) < heights(base) / 4
        # A steep rise by a wall moves with the wall.
        barriers = self._axis_through(base + nudge, index, mode, states).barriers
        has_moved |= np.isin(places, axis.barriers) & ~np.isin(places, barriers)
        return [pulse for pulse, moved in zip(pulses, has_moved, strict=True) if moved]

    def _without_sliding(self, shapes: Shapes, index: int, mode: int, states: Array) -> Shapes:
        """Leaves out the jumps to which the drift may push from both sides, as dry friction does.

        A path would stop at one without end. Short steps resolve any pulses between them instead.
        """
        functions = self._functions
        drift = functions.dynamics.drift.get(functions.coordinates[index])
        if drift is None or not shapes.jumps:
            return shapes
        jumps = np.array(shapes.jumps)
        beside = _BESIDE_A_JUMP * np.maximum(abs(jumps), self._axes[index].span)
        attracts = np.full(len(jumps), False)
        for state in states.T[:_STATES_FOR_SLIDING]:
            lower, upper = (
                functions.evaluate([drift], _moved(state[:, None], index, places), mode)[0]
                for places in (jumps - beside, jumps + beside)
            )
            attracts |= (lower > 0) & (upper < 0)
        if not attracts.any():
            return shapes
        return Shapes(shapes.pulses, shapes.to_resolve + shapes.pulses, jumps[~attracts].tolist())

    def _keep(self, shapes: Shapes, moving: list[Shape], axis: Axis, index: int, mode: int) -> None:
        found, variable = self._found, self._name(index)
        found.has_jumping_noise |= shapes.has_jumping_noise
        found.features |= {Feature(variable, mode, jump, jump, 0.0) for jump in shapes.jumps}
        for pulse in shapes.pulses:
            # One that moves, or lies at the edge of the visited range, is a pole that paths avoid.
            is_met = axis.low < pulse.place < axis.high and pulse not in moving
            if is_met and pulse.width < _narrowest(pulse, axis):
                found.unresolved = f"{self._describe(pulse, index)}, which no step can resolve"
        for shape in (*shapes.to_resolve, *moving):
            if shape in moving and shape.width < _narrowest(shape, axis):
                continue
            # Rounding makes one feature of those that several lines found at about the same place.
            width = 2.0 ** (round(2 * math.log2(max(shape.width, _narrowest(shape, axis)))) / 2)
            place = width * round(2 * shape.place / width) / 2
            low, high = (
                (axis.least, axis.most) if shape in moving else (place - width, place + width)
            )
            allowed = width if axis.is_noisy else width / 2
            found.features.add(Feature(variable, mode, low, high, allowed))
        for shape in (*shapes.pulses, *shapes.to_resolve):
            if (
                axis.is_visited(np.array(shape.place))
                and shape.width / axis.span < found.narrowest[0]
            ):
                found.narrowest = shape.width / axis.span, self._describe(shape, index)

    def _name(self, index: int) -> str:
        return str(self._functions.coordinates[index].value)

    def _describe(self, shape: Shape, index: int) -> str:
        return (
            f"{self._functions.label(shape.row)} has a pulse about {shape.width:.1g} wide near "
            f"{self._name(index)} = {shape.place:.6g}"
        )


def _moved(states: Array, index: int, places: Array) -> Array:
    """The states, or copies of a single one, with one coordinate set to these places."""
    moved = np.array(np.broadcast_to(states, (len(states), len(places))))
    moved[index] = places
    return moved


def _narrowest(shape: Shape, axis: Axis) -> float:
    return _NARROWEST * max(abs(shape.place), axis.span)


def _not_among(pulses: list[Shape], known: list[Shape]) -> list[Shape]:
    places, widths = np.array([p.place for p in known]), np.array([p.width for p in known])
    return [p for p in pulses if not (abs(places - p.place) <= widths + p.width).any()]
