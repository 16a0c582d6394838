"""Lays lines along time and along each variable, and collects the features that lie on them.

A line is given by a *base* state and the ``index`` of the coordinate that varies. Index 0 is time.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.expr import TIME
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.records import Array
from mlmc_plugins.uncompiled.axes import Axis, Visits
from mlmc_plugins.uncompiled.findings import Findings
from mlmc_plugins.uncompiled.functions import UncompiledFunctions
from mlmc_plugins.uncompiled.guesses import at_and_beside, likely_places
from mlmc_plugins.uncompiled.scan import Scan
from mlmc_plugins.uncompiled.shapes import Shape, Shapes, prominence, shapes_in
from mlmc_plugins.uncompiled.sweeps import Sweeps, affordable_points

_POINTS_IN_TIME = 2**13
"""The points along time, which the modes share. More would find narrower pulses, and take
longer."""
_POINTS_IN_STATE = 2**12
"""The points along the variables, which the modes and the variables share."""
_FACTOR_IF_RANDOM = 2
"""A random model gets more points, since sampling it calls its functions far more often anyway."""
_FACTOR_IF_BATCHED = 16
"""Functions that take whole arrays get more too, since each point is cheap."""
_FEWEST_POINTS = 96
"""Each axis in each mode gets at least this many points, however many share them."""
_MOST_POINTS_FOR_ARRAYS = 2**17
"""A function that holds a long array gets two points for each row, up to this many."""
_MOST_REFINING_POINTS = 2**15
"""The most points for refining one line."""
_VISITED_LINES = 3
"""The first lines along an axis, this many, pass through states that the pilot visited."""
_MOST_LINES = 8
"""Further lines, up to this many in all, pass through pulses that the earlier ones missed."""
_SAMPLED_STATES = 32
"""This many visited states stand for a mode, and give the usual size of each expression."""
_TRIAL_SHARE = 1 / 16
"""For each point of a scan, this many states are tried as the base of one more line."""
_TRIAL_DISTANCE = 1 / 16
"""Such a state is compared with its neighbours at this share of the longest step."""
_NUDGE = 0.1
"""To see whether a pulse moves, the other coordinates are changed by this share of their range."""
_VANISHED_HEIGHT = 0.25
"""A pulse has moved only if its height falls below this share, as that may depend on the state."""
_STATES_FOR_SLIDING = 8
"""To see whether paths could slide along a jump, the drift is tried in this many states."""
_BESIDE_A_JUMP = 1e-12
"""It is tried at this share of the range to each side of the jump."""


class FeatureSearch:
    """One search. Its seed is fixed and nothing is timed, so it depends on the question alone."""

    def __init__(
        self,
        functions: UncompiledFunctions,
        visits: Visits,
        time: Axis,
        is_random: bool,
        budget: Budget,
    ) -> None:
        self._functions, self._visits, self._budget = functions, visits, budget
        self._is_random, self._random = is_random, np.random.default_rng(0)
        variables = zip(visits.states[1:], visits.longest_moves[1:], strict=True)
        self._axes = [time, *(Axis.of_variable(values, step) for values, step in variables)]
        self._may_move = is_random | (np.ptp(visits.states, axis=1) > 0)
        """Without randomness, a coordinate that the pilot did not move never moves."""
        self._batch_factor = _FACTOR_IF_BATCHED if functions.is_batched else 1
        self._found = Findings()

    def run(self) -> Findings:
        """Search every mode, until something cannot be resolved. May raise ``CutOff``."""
        for mode in range(len(self._functions.dynamics.model.modes)):
            states = self._visits.states[:, self._visits.modes == mode]
            if not states.size:  # Paths may yet enter this mode, from any state.
                states = self._visits.states
            states = states[:, self._random.integers(states.shape[1], size=_SAMPLED_STATES)]
            sizes = np.nan_to_num(abs(self._functions(states, mode, self._budget)))
            affordable = affordable_points(self._functions, states, mode)
            for index in self._functions.arguments:
                self._search_along(index, mode, states, np.median(sizes, axis=1), affordable)
                if self._found.unresolved:
                    return self._found
        return self._found

    def _search_along(
        self, index: int, mode: int, states: Array, usual: Array, affordable: int
    ) -> None:
        """Search along one coordinate in one mode.

        ``usual`` has each expression's usual size, and ``affordable`` is the points of a sweep.
        """
        functions, count = self._functions, self._points(index)
        known: list[Shape] = []
        describe = functools.partial(self._describe, index=index)
        base: Array | None
        for line in range(_MOST_LINES):
            if line < _VISITED_LINES:
                base = states[:, line]
            else:
                base = self._missed_pulse(index, mode, states, known)
            if base is None or self._found.unresolved:
                return
            axis = self._axis_through(base, index, mode, states)

            def along_line(places: Array, base: Array = base) -> Array:
                return functions(_moved(base[:, None], index, places), mode, self._budget)

            share = count // _VISITED_LINES
            even = max(share, self._points_for_rows(index)) if line == 0 else share
            scan = Scan(along_line, axis, functions, usual)
            scan.add(axis.points(even, self._random))
            guesses = likely_places(functions.held, base, axis, count if line == 0 else share)
            scan.add(guesses)
            shapes = self._refined(scan, index)
            moving = self._moving_pulses(shapes.pulses, base, index, mode, states)
            if not moving:
                may_be_a_schedule = (
                    index == line == 0
                    and scan.is_mostly_constant
                    and functions.reads_the_time(states, mode)
                )
                sweeps = Sweeps(scan, axis.span / even, guesses, affordable, may_be_a_schedule)
                shapes = self._with_hidden_pulses(scan, shapes, known, sweeps, index)
                moving = self._moving_pulses(shapes.pulses, base, index, mode, states)
            kept = self._without_sliding(shapes, index, mode, states)
            self._found.add(kept, moving, axis, self._name(index), mode, describe)
            if line >= _VISITED_LINES and (moving or not _not_among(shapes.pulses, known)):
                return
            known += shapes.pulses

    def _points(self, index: int) -> int:
        """Return the number of points for all the lines along one coordinate in one mode."""
        count = _POINTS_IN_TIME if index == 0 else _POINTS_IN_STATE
        count *= self._batch_factor * (_FACTOR_IF_RANDOM if self._is_random else 1)
        sharers = self._sharers(index) * len(self._functions.dynamics.model.modes)
        return max(count // sharers, _FEWEST_POINTS)

    def _points_for_rows(self, index: int) -> int:
        """Return enough points to meet every row of a held array, as any may be a spike."""
        count = min(2 * self._functions.held.rows, _MOST_POINTS_FOR_ARRAYS * self._batch_factor)
        return count // self._sharers(index)

    def _sharers(self, index: int) -> int:
        """Return how many coordinates share the points. Time has its own."""
        return 1 if index == 0 else sum(i > 0 for i in self._functions.arguments)

    def _axis_through(self, base: Array, index: int, mode: int, states: Array) -> Axis:
        """Return the axis, with its noise in this mode and its barriers on this line."""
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
        """Return the base for one more line: a state that stands out at a likely place, or None.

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
        heights = self._prominences(trials, index, _TRIAL_DISTANCE * axis.step, mode).max(axis=0)
        return trials[:, heights.argmax()] if heights.max() > 0 else None

    def _prominences(self, states: Array, index: int, distance: Array | float, mode: int) -> Array:
        """Return how far each expression stands out at each state from both sides along an axis."""
        here, before, after = (
            self._functions(_moved(states, index, states[index] + shift), mode, self._budget)
            for shift in (0, -distance, distance)
        )
        return prominence(here - before, here - after)

    def _refined(self, scan: Scan, index: int) -> Shapes:
        """Refine a scan and return its shapes, or record that it is too rough to resolve."""
        if (row := scan.refine(_MOST_REFINING_POINTS * self._batch_factor)) is not None:
            self._found.unresolved = (
                f"{self._functions.label(row)} changes abruptly at more places along "
                f"{self._name(index)} than the search can follow"
            )
            return Shapes([], [], [])
        return shapes_in(scan)

    def _with_hidden_pulses(
        self, scan: Scan, shapes: Shapes, known: list[Shape], sweeps: Sweeps, index: int
    ) -> Shapes:
        """Sweep the line until no narrower pulse turns up, or record that this cannot be done."""
        repeats = sweeps.repeats(_not_among(shapes.pulses, known), self._functions.held)
        if repeats.size:
            scan.add(repeats)
            shapes = self._refined(scan, index)
        swept = 0
        while not self._found.unresolved:
            pulses = _not_among(shapes.pulses, known)
            if (pulse := sweeps.too_narrow(pulses)) is not None:
                self._found.unresolved = (
                    f"{self._describe(pulse, index)}, and may have more that the search cannot find"
                )
            elif (wanted := sweeps.points(pulses)) > swept:
                scan.sweep(wanted, self._random)
                swept, shapes = wanted, self._refined(scan, index)
            else:
                break
        return shapes

    def _moving_pulses(
        self, pulses: list[Shape], base: Array, index: int, mode: int, states: Array
    ) -> list[Shape]:
        """Return the visited pulses whose place depends on other coordinates, as in f(x − y)."""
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
        nudged = np.maximum(heights(base + nudge), heights(base - nudge))
        has_moved = nudged < _VANISHED_HEIGHT * heights(base)
        # A steep rise by a wall moves with the wall.
        barriers = self._axis_through(base + nudge, index, mode, states).barriers
        has_moved |= np.isin(places, axis.barriers) & ~np.isin(places, barriers)
        return [pulse for pulse, moved in zip(pulses, has_moved, strict=True) if moved]

    def _without_sliding(self, shapes: Shapes, index: int, mode: int, states: Array) -> Shapes:
        """Leave out the jumps to which the drift may push from both sides, as dry friction does.

        A path would stop at such a jump without end. Short steps resolve any pulses there instead.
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

    def _name(self, index: int) -> str:
        return str(self._functions.coordinates[index].value)

    def _describe(self, shape: Shape, index: int) -> str:
        return (
            f"{self._functions.label(shape.row)} has a pulse about {shape.width:.1g} wide near "
            f"{self._name(index)} = {shape.place:.6g}"
        )


def _moved(states: Array, index: int, places: Array) -> Array:
    """Return the states, or copies of a single one, with one coordinate set to these places."""
    moved = np.array(np.broadcast_to(states, (len(states), len(places))))
    moved[index] = places
    return moved


def _not_among(pulses: list[Shape], known: list[Shape]) -> list[Shape]:
    """Return the pulses that overlap none of the known ones."""
    places, widths = np.array([p.place for p in known]), np.array([p.width for p in known])
    return [p for p in pulses if not (abs(places - p.place) <= widths + p.width).any()]
