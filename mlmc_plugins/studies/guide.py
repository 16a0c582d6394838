"""What a model's form and a few of its paths say about a property between the points of ``solve``.

The property depends on the parameter only through the model's expressions. Those that are functions
of the parameter alone are tabulated finely, which costs next to nothing. Those that also read the
path are followed by their observables. A window in which the verdict differs needs one of them to
turn or to step, so ``solve`` looks wherever one does.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from hybrid_models.expressions.expr import walk
from mlmc_plugins.drivers.error_budget import ErrorTerm
from mlmc_plugins.records import Array
from mlmc_plugins.studies import form
from mlmc_plugins.studies.atoms import Atoms, find_atoms
from mlmc_plugins.studies.observables import Observables, Observation
from mlmc_plugins.studies.path_runner import MOST_STEPS, PathRunner
from mlmc_plugins.studies.scan import unverified
from mlmc_plugins.studies.study import CANNOT_RUN
from mlmc_plugins.studies.survey import Curves, Findings, Survey

_TABULATED_POINTS = 4097
"""Functions of the parameter alone are first tabulated at so many places."""

_MOST_TABULATED_VALUES = 4e6
"""All of them together may take so many values."""

_OBSERVED_POINTS = 33
"""The paths are first run at so many places."""

_THOROUGH_POINTS = 257
"""They are run at so many if the verdict has not been seen to change."""

_MOST_OBSERVED_POINTS = 1500
"""Refinement stops at so many places, and the survey is then incomplete."""

_COSTLY_POINT = 8
"""A value that needs its own program, or calls Python, counts as so many."""

_OF_THE_VALUE = 1e-9
"""Places are told apart down to this share of the parameter's size."""

_OF_THE_RANGE = 1e-6
"""They are told apart down to this share of the range, if that is less."""

_LEAST_TURN_OF_A_FORMULA = 1e-6
"""A tabulated function has turned if it comes back by this share of its range, which is more than
rounding would do."""

_LEAST_TURN_ON_PATHS = 0.02
"""An observable must come back by this share of its range, because the time steps are coarse."""

_STEP_ERROR = 1e-3
"""For the same reason it must come back by this share of its size."""

_FEW_LANDMARKS = 64
"""A *landmark* is a place at which ``solve`` should look. More than so many are thinned out."""

_MOST_LANDMARKS = 512
"""If more than so many remain, they cannot all be looked at, and a crossing may be missed."""

_ALIKE = 0.02
"""A landmark is left out if every function of the parameter is within this share of its range of
what it is at one that is kept."""

_FIRST_GRID_SHARE = 1 / 8
"""The first grid may take this share of a survey's steps, which leaves the rest to refine it."""

_FEWEST_INTERVALS = 8
"""It has at least so many intervals, whatever they cost."""


class ModelGuide:
    """The ``Guide`` of one search. Its paths are run when they are first needed."""

    def __init__(self, paths: PathRunner) -> None:
        self._paths = paths
        self._parameter, self._axis, self._ends = paths.parameter, paths.axis, paths.ends
        self._atoms: Atoms | None = None
        self.changes_at_whole_numbers = False

    def landmarks(self, is_thorough: bool) -> tuple[Sequence[float], Sequence[ErrorTerm]]:
        self._paths.allow_a_share_of_the_budget()
        if (observables := self._paths.observables) is None:
            return [], [self._unfollowed()]
        of_form = self._survey_form(observables)
        of_paths = self._survey_paths(observables, of_form.places[:_MOST_LANDMARKS], is_thorough)
        places = sorted({*of_form.places, *of_paths.places})
        unseen = self._blind_spots(observables)
        if any(self._ends[0] < at < self._ends[1] for at in self._paths.missed):
            unseen.append(self._unfollowed())
        elif not (of_form.is_complete and of_paths.is_complete) or len(places) > _MOST_LANDMARKS:
            reason = f"the model rises and falls too often in {self._parameter} to be followed"
            unseen.append(unverified(reason, "give a narrower range"))
        if len(places) > _MOST_LANDMARKS:
            places = places[:: math.ceil(len(places) / _FEW_LANDMARKS)]
        return places, unseen

    def is_smooth(self, low: float, high: float, eps: float) -> bool:
        self._paths.allow_a_share_of_the_budget()
        if (observables := self._paths.observables) is None:
            return False
        if self._atoms is None:
            for_jumps = self._paths.observables_for_jumps(observables.sampler)
            observe = functools.partial(self._paths.observed, for_jumps)
            self._atoms = find_atoms(observe, self._axis, low, high, eps)
            self.changes_at_whole_numbers = self._atoms.are_whole_numbers
        own, inputs = observables.form, observables.form.inputs(observables.expressions())
        places = np.linspace(low, high, _TABULATED_POINTS)
        branches = [e for e in form.branches(inputs) if own.reads_parameter(e)]
        changes = np.diff(own.tabulate(branches, self._values(places)))
        return not (self._atoms.may_exist or changes.any())

    def _values(self, places: Array) -> Array:
        return np.exp(places) if self._axis.is_logarithmic else places

    @property
    def _finest(self) -> float:
        """The shortest interval of places that a survey divides."""
        low, high = self._ends
        size = 1.0 if self._axis.is_logarithmic else max(abs(low), abs(high))
        return max(min(_OF_THE_VALUE * size, _OF_THE_RANGE * (high - low)), 4 * math.ulp(high))

    def _survey_form(self, observables: Observables) -> Findings:
        """Find the turns and steps of the functions of the parameter alone."""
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
        """Find the turns and steps of the observables' means."""
        observed = (self._paths.observed(observables, at) for at in self._paths.generic_places)
        if (usual := next(filter(None, observed), None)) is None:
            return Findings([], is_complete=False)

        def look(places: Array) -> Curves:
            columns = []
            for at in places.tolist():
                own = self._paths.observed(observables, at)
                if own is not None and all(
                    a.shape == b.shape for a, b in zip(own, usual, strict=True)
                ):
                    columns.append(_column(at, own, observables.significance))
            empty = Curves(*(part[..., :0] for part in _column(0, usual, 0)))
            return Curves(
                *(np.concatenate(parts, axis=-1) for parts in zip(empty, *columns, strict=True))
            )

        first, second = map(self._axis.value, self._paths.generic_places[:2])
        try:
            weight = _COSTLY_POINT if observables.is_slow(first, second) else 1
        except CANNOT_RUN:
            weight = 1
        count = _THOROUGH_POINTS if is_thorough else _OBSERVED_POINTS
        count = min(count - 1, int(_FIRST_GRID_SHARE * MOST_STEPS / observables.cost)) // weight
        grid = np.linspace(*self._ends, max(count, _FEWEST_INTERVALS) + 1)
        places = np.union1d(grid, landmarks)
        survey = Survey(
            _MOST_OBSERVED_POINTS // weight,
            self._finest,
            least_turn=_LEAST_TURN_ON_PATHS,
            least_relative_turn=_STEP_ERROR,
        )
        return survey.run(look, places)

    def _blind_spots(self, observables: Observables) -> list[ErrorTerm]:
        """Return a term for each use of the parameter that no grid of values can follow."""
        readers = [*filter(observables.form.reads_parameter, walk(observables.expressions()))]
        remedy = "use sweep with the values that matter"
        found = []
        if any(n.op == "external" for n in readers):
            reason = f"a Python function that cannot be compiled reads {self._parameter}"
            found.append(unverified(f"{reason}, and may hide a narrow window", remedy))
        if any(n.op in ("eq", "ne") for n in readers):
            reason = f"a test of equality reads {self._parameter}, and may hold at single values"
            found.append(unverified(reason, remedy))
        return found

    def _unfollowed(self) -> ErrorTerm:
        reason = f"the paths could not be followed over the whole range of {self._parameter}"
        return unverified(reason, "give a narrower range, or allow a larger budget")


def _column(at: float, observation: Observation, significance: float) -> Curves:
    """Return the curves at one place: the mean of each observable, and its noise."""
    values = np.vstack([observation.values, observation.amplitudes])
    noise = significance * values.std(axis=1) / math.sqrt(values.shape[1])
    parts = values.mean(axis=1), noise, *observation.phase_statistics()
    return Curves(np.array([at]), *(part[:, None] for part in parts))


def _unlike(values: Array, ranges: Array) -> list[int]:
    """Return each row's extremes, and the columns that are unlike all the kept ones before them."""
    kept: list[int] = []
    is_covered = np.full(values.shape[1], False)
    while not is_covered.all() and len(kept) <= _MOST_LANDMARKS:
        kept.append(int(is_covered.argmin()))
        is_covered |= (abs(values - values[:, kept[-1:]]) <= _ALIKE * ranges[:, None]).all(axis=0)
    return sorted({*kept, *values.argmin(axis=1).tolist(), *values.argmax(axis=1).tolist()})
