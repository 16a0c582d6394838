"""What a model's form and a few of its paths say about a property between the points of ``solve``.

The property depends on the parameter only through the model's expressions. Those that are functions
of the parameter alone are tabulated finely, which costs next to nothing. Those that also read the
path are followed by their observables. A window in which the verdict differs needs one of them to
turn or to step, so ``solve`` looks wherever one does.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from hybrid_models.expressions.expr import walk
from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.execution.signals import TimeIsUp
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.studies import form
from mlmc_plugins.studies.inversion import Axis
from mlmc_plugins.studies.observables import PILOT_LEVEL, Observables, Observation
from mlmc_plugins.studies.study import CANNOT_RUN, Study
from mlmc_plugins.studies.survey import Curves, Findings, Survey

_TABULATED_POINTS, _MOST_TABULATED_VALUES = 4097, 4e6
"""Functions of the parameter alone start with so many points, and may take so many values."""
_OBSERVED_POINTS, _THOROUGH_POINTS, _MOST_OBSERVED_POINTS = 33, 257, 1500
"""The paths are first run at so many values, or at more if the verdict has not been seen to
change, and in the end at no more than the third number."""
_COSTLY_POINT = 8
"""A value that needs its own program, or calls Python, counts as so many."""
_MOST_STEPS, _SHARE_OF_THE_BUDGET = 1e8, 0.5
"""The paths take at most so many steps, and this share of the cost and time that are left."""
_STEPS_OF_A_POINT = 3e6
"""If one value takes more, or its paths break down, the stepper is chosen again for that value."""
_OF_THE_VALUE, _OF_THE_RANGE = 1e-9, 1e-6
"""Places are told apart down to the smaller of these shares."""
_LEAST_TURN_OF_A_FORMULA = 1e-6
"""As a share of the curve's range. It allows for rounding."""
_LEAST_TURN_ON_PATHS, _STEP_ERROR = 0.02, 1e-3
"""As shares of the curve's range and of its size. They allow for the pilot's coarse time steps."""
_FEW_LANDMARKS, _MOST_LANDMARKS, _ALIKE = 64, 256, 0.02
"""If there are more than a few places to look at, those are left out at which every function of the
parameter is within this share of its range of what it is at one that is kept."""

_NUDGE = 1e-5
"""A path's slope is measured over this share of the bracket."""
_ON_THE_JUMP = 1000
"""A path is on a jump already if it would get there within so many of those nudges."""
_WHOLE = 1e-5
"""A value that is found from such a slope counts as a whole number if it is this near one."""
_CLUSTER_SCALES = (1, 1 / 8, 1 / 64, 1e-4)
"""In eps: the distances at which paths may be found to change their outcome together."""
_WIDER = 8
"""Of the pairs of paths that change within so many times a distance, an even spread has one in so
many within the distance itself."""


class _NotObserved(Exception):
    """The paths could not be run at some value."""


class ModelGuide:
    """The ``Guide`` of one search. Its paths are run when they are first needed."""

    def __init__(
        self,
        study: Study,
        session: Session,
        question: Property,
        parameter: str,
        axis: Axis,
        ends: tuple[float, float],
        cost_left: Callable[[], float],
    ) -> None:
        """``ends`` are places."""
        self._study, self._session, self._question = study, session, question
        self._parameter, self._axis, self._ends = parameter, axis, ends
        self._cost_left = cost_left
        self._budget = Budget()
        self._missed: list[float] = []
        """The places at which the paths could not be run."""
        self._has_atoms: bool | None = None
        self.changes_at_whole_numbers = False

    @property
    def cost(self) -> int:
        return self._budget.cost

    def landmarks(self, is_thorough: bool) -> tuple[Sequence[float], Sequence[ErrorTerm]]:
        self._allow_a_share_of_the_budget()
        if (observables := self._observables) is None:
            return [], [self._unfollowed()]
        of_form = self._survey_form(observables)
        of_paths = self._survey_paths(observables, of_form.places[:_MOST_LANDMARKS], is_thorough)
        places = sorted({*of_form.places, *of_paths.places})
        unseen = self._blind_spots(observables)
        if any(self._ends[0] < at < self._ends[1] for at in self._missed):
            unseen.append(self._unfollowed())
        elif not (of_form.is_complete and of_paths.is_complete) or len(places) > _MOST_LANDMARKS:
            reason = f"the model rises and falls too often in {self._parameter} to be followed"
            unseen.append(_unverified(reason, "give a narrower range"))
        stride = math.ceil(len(places) / _FEW_LANDMARKS) if len(places) > _MOST_LANDMARKS else 1
        return places[::stride], unseen

    def is_smooth(self, low: float, high: float, eps: float) -> bool:
        self._allow_a_share_of_the_budget()
        if (observables := self._observables) is None:
            return False
        if self._has_atoms is None:
            self._has_atoms = self._find_atoms(observables.sampler, low, high, eps)
        own, inputs = observables.form, observables.form.inputs(observables.expressions())
        places = np.linspace(low, high, _TABULATED_POINTS)
        branches = [e for e in form.branches(inputs) if own.reads_parameter(e)]
        changes = np.diff(own.tabulate(branches, self._values(places)))
        return not (self._has_atoms or changes.any())

    def _allow_a_share_of_the_budget(self) -> None:
        budget = self._budget
        budget.deadline = time.monotonic() + _SHARE_OF_THE_BUDGET * self._study.seconds_left
        budget.allowance = budget.cost + min(_SHARE_OF_THE_BUDGET * self._cost_left(), _MOST_STEPS)

    @functools.cached_property
    def _observables(self) -> Observables | None:
        """None if the model cannot be run, or the budget does not allow it."""
        for at in self._plain_places:
            try:
                sampler = self._tuned_at(at)
            except (*CANNOT_RUN, CutOff):
                continue
            return Observables(
                self._session, self._question, self._parameter, sampler, for_derivative=False
            )
        return None

    @property
    def _plain_places(self) -> list[float]:
        """Places that are not round numbers, so that no two of the property's times are equal."""
        low, high = self._ends
        return [low + (high - low) * (k * math.sqrt(0.3) % 1) for k in (1, 2, 3, 5)]

    def _tuned_at(self, at: float) -> Sampler:
        own = self._session.but({self._parameter: self._axis.value(at)})
        quantity = own.quantity(own.read(self._question.text), overrun=0.0)
        try:
            return own.tuned_sampler(quantity, own.stepper, self._budget)
        except TimeIsUp:  # Only the guide's share of the time has run out, and the search goes on.
            raise CutOff from None

    def _values(self, places: Array) -> Array:
        return np.exp(places) if self._axis.is_logarithmic else places

    @property
    def _finest(self) -> float:
        low, high = self._ends
        size = 1.0 if self._axis.is_logarithmic else max(abs(low), abs(high))
        return max(min(_OF_THE_VALUE * size, _OF_THE_RANGE * (high - low)), 4 * math.ulp(high))

    def _survey_form(self, observables: Observables) -> Findings:
        """The turns and steps of the functions of the parameter alone."""
        own = observables.form
        inputs = own.inputs(observables.expressions())
        functions = [*inputs, *filter(own.reads_parameter, form.nonlinear_parts(inputs))]
        angles = [*filter(own.reads_parameter, form.phases(inputs))]

        def look(places: Array) -> Curves:
            means, turned = (own.tabulate(f, self._values(places)) for f in (functions, angles))
            return Curves(places, means, 0 * means, turned, 0 * turned)

        most = int(_MOST_TABULATED_VALUES / (len(functions) + len(angles) + 1))
        places = np.linspace(*self._ends, max(min(_TABULATED_POINTS, most // 2), 2))
        survey = Survey(most, self._finest, least_turn=_LEAST_TURN_OF_A_FORMULA)
        found = survey.run(look, places, reported=slice(len(inputs)))
        if len(found.places) <= _FEW_LANDMARKS:
            return found
        at_landmarks = own.tabulate(inputs, self._values(np.array(found.places)))
        ranges = np.ptp(np.hstack([at_landmarks, look(places).means[: len(inputs)]]), axis=1)
        return found._replace(places=[found.places[k] for k in _unlike(at_landmarks, ranges)])

    def _survey_paths(
        self, observables: Observables, landmarks: Sequence[float], is_thorough: bool
    ) -> Findings:
        """The turns and steps of the observables' means."""
        observed = (self._observed(observables, at) for at in self._plain_places)
        if (usual := next(filter(None, observed), None)) is None:
            return Findings([], is_complete=False)

        def look(places: Array) -> Curves:
            columns = []
            for at in places.tolist():
                own = self._observed(observables, at)
                if own is not None and all(
                    a.shape == b.shape for a, b in zip(own, usual, strict=True)
                ):
                    columns.append(_column(at, own, observables.significance))
            empty = Curves(*(part[..., :0] for part in _column(0, usual, 0)))
            return Curves(
                *(np.concatenate(parts, axis=-1) for parts in zip(empty, *columns, strict=True))
            )

        first, second = map(self._axis.value, self._plain_places[:2])
        try:
            weight = _COSTLY_POINT if observables.is_slow(first, second) else 1
        except CANNOT_RUN:
            weight = 1
        count = _THOROUGH_POINTS if is_thorough else _OBSERVED_POINTS
        count = min(count - 1, int(_MOST_STEPS / 8 / observables.cost)) // weight
        places = np.union1d(np.linspace(*self._ends, max(count, 8) + 1), landmarks)
        survey = Survey(
            _MOST_OBSERVED_POINTS // weight,
            self._finest,
            least_turn=_LEAST_TURN_ON_PATHS,
            least_relative_turn=_STEP_ERROR,
        )
        return survey.run(look, places)

    def _observed(self, observables: Observables, at: float) -> Observation | None:
        """None if the model cannot be simulated there, or the budget has run out."""
        budget, value = self._budget, self._axis.value(at)
        allowance = budget.allowance
        try:
            budget.check()
            try:
                budget.allowance = min(
                    allowance, budget.cost + _STEPS_OF_A_POINT + 8 * observables.cost
                )
                return observables.at(value, budget)
            except (PathFailure, CutOff):
                budget.allowance = allowance
                budget.check()
                observables.sampler = self._tuned_at(at)
                return observables.at(value, budget, PILOT_LEVEL + 2)
        except (*CANNOT_RUN, PathFailure, CutOff):
            self._missed.append(at)
            return None
        finally:
            budget.allowance = allowance

    def _switching_values(self, observables: Observables, at: float, step: float) -> list[Array]:
        """For each operation that can jump, the value at which it would do so on each path.

        That comes from extrapolating each path's distance to the jump to 0.
        """
        here, there = (self._observed(observables, at + k * step) for k in (1, 2))
        if here is None or there is None or here.distances.shape != there.distances.shape:
            raise _NotObserved
        first, second = (self._axis.value(at + k * step) for k in (1, 2))
        with np.errstate(all="ignore"):
            offsets = (second - first) * here.distances / (here.distances - there.distances)
        # A path that is on the jump already gives rounding errors divided by rounding errors.
        is_usable = np.isfinite(offsets) & (abs(offsets) > _ON_THE_JUMP * abs(second - first))
        return [first + row[kept] for row, kept in zip(offsets, is_usable, strict=True)]

    def _find_atoms(self, sampler: Sampler, low: float, high: float, eps: float) -> bool:
        """Whether many paths change their outcome at one value, as for a threshold on a count."""
        observables = Observables(
            self._session, self._question, self._parameter, sampler, for_derivative=True
        )
        step = _NUDGE * (high - low)
        try:
            rows = self._switching_values(observables, low, step)
            rows += self._switching_values(observables, high, -step)
        except _NotObserved:
            return True
        eps *= self._axis.stretch((low + high) / 2)
        clustered = [r for r in rows if any(_is_clustered(r, k * eps) for k in _CLUSTER_SCALES)]
        self.changes_at_whole_numbers = any(
            np.median(abs(row - row.round())) < _WHOLE for row in clustered
        )
        return bool(clustered)

    def _blind_spots(self, observables: Observables) -> list[ErrorTerm]:
        """A term for each use of the parameter that no grid of values can follow."""
        readers = [*filter(observables.form.reads_parameter, walk(observables.expressions()))]
        remedy = "use sweep with the values that matter"
        found = []
        if any(n.op == "external" for n in readers):
            reason = f"a Python function that cannot be compiled reads {self._parameter}"
            found.append(_unverified(f"{reason}, and may hide a narrow window", remedy))
        if any(n.op in ("eq", "ne") for n in readers):
            reason = f"a test of equality reads {self._parameter}, and may hold at single values"
            found.append(_unverified(reason, remedy))
        return found

    def _unfollowed(self) -> ErrorTerm:
        reason = f"the paths could not be followed over the whole range of {self._parameter}"
        return _unverified(reason, "give a narrower range, or allow a larger budget")


def _unverified(reason: str, remedy: str) -> ErrorTerm:
    return ErrorTerm(math.inf, reason, remedy, is_verified=False)


def _column(at: float, observation: Observation, significance: float) -> Curves:
    """The curves at one place."""
    values = np.vstack([observation.values, observation.amplitudes])
    noise = significance * values.std(axis=1) / math.sqrt(values.shape[1])
    parts = values.mean(axis=1), noise, *observation.phase_statistics()
    return Curves(np.array([at]), *(part[:, None] for part in parts))


def _unlike(values: Array, ranges: Array) -> list[int]:
    """Each row's extremes, and the columns that are unlike all the kept ones before them."""
    kept: list[int] = []
    is_covered = np.full(values.shape[1], False)
    while not is_covered.all() and len(kept) <= _MOST_LANDMARKS:
        kept.append(int(is_covered.argmin()))
        is_covered |= (abs(values - values[:, kept[-1:]]) <= _ALIKE * ranges[:, None]).all(axis=0)
    return sorted({*kept, *values.argmin(axis=1).tolist(), *values.argmax(axis=1).tolist()})


def _is_clustered(numbers: Array, distance: float) -> bool:
    """Whether clearly more than twice as many pairs are this near as an even spread would give."""
    ordered, before = np.sort(numbers), np.arange(len(numbers))
    near, wider = (
        int((before - np.searchsorted(ordered, ordered - d)).sum())
        for d in (distance, _WIDER * distance)
    )
    expected = wider / _WIDER
    return near > 2 * expected + 4 * math.sqrt(expected) + 4
