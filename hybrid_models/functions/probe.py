"""Try a function at a few states, to find its faults early and to check its trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name, substitute, walk
from hybrid_models.functions.rebinding import NO_RANDOMNESS
from hybrid_models.functions.routine import Routine

_POINTS = 16
"""A function is tried at this many states. More would catch more faults, and slow every build."""
_NEAREST = 0.01
_FURTHEST = 10
"""The trial states lie between these distances from the start, as multiples of its size."""
_RELATIVE_TOLERANCE = 1e-9
"""Results that differ by less are the same. A trace may round differently from its function."""


def trial_states(initial: Mapping[str, Expr], parameters: Mapping[str, float]) -> dict[str, Array]:
    """Return values of every name: at the start, near it, and far from it on both sides of 0.

    A random start value is replaced by the first argument of its distribution.
    """
    starts = list(initial.values())
    while draws := {n: n.args[0] for n in walk(starts) if n.op == "draw"}:
        starts = substitute(starts, draws)
    centres = evaluate(starts, {name(key): value for key, value in parameters.items()})
    generator = np.random.default_rng(0)
    scales = np.append(0, np.geomspace(_NEAREST, _FURTHEST, _POINTS - 1))
    states = {"t": scales * generator.uniform(size=_POINTS)}
    for key, centre in zip(initial, centres, strict=True):
        states[key] = centre + (abs(centre) or 1) * scales * generator.normal(size=_POINTS)
    return states | {key: np.full(_POINTS, value) for key, value in parameters.items()}


@dataclass(frozen=True)
class Probe:
    """A routine's results at those trial states at which it raised no error."""

    routine: Routine
    arguments: Array
    results: Array

    def matches(self, results: Array) -> bool:
        """Return whether other results are the same but for rounding, wherever these are finite."""
        if results.shape != self.results.shape:
            return False
        finite = np.isfinite(self.results)
        expected = np.where(finite, self.results, 0)
        typical = np.median(abs(expected), axis=1, keepdims=True)
        close = abs(results - expected) <= _RELATIVE_TOLERANCE * (abs(expected) + typical)
        return bool(close[finite].all())

    def evaluate(self, expressions: Sequence[Expr]) -> Array:
        """Evaluate expressions at the same states."""
        *rows, indices = self.arguments
        given = {name(key): row for key, row in zip(self.routine.names, rows, strict=True)}
        modes = np.array(self.routine.modes)[indices.astype(np.intp)]
        given |= {n: 1.0 * (modes == n.value) for n in walk(expressions) if n.op == "mode"}
        return np.array([np.broadcast_to(v, len(indices)) for v in evaluate(expressions, given)])


def probe(routine: Routine, states: Mapping[str, Array]) -> Probe:
    """Run a routine at the trial states. It is refused if it fails at every one, or does not repeat
    itself."""
    indices = np.arange(_POINTS) % len(routine.modes)
    arguments = np.array([*(states[key] for key in routine.names), indices])
    results, failures = {}, []
    for point in range(_POINTS):
        try:
            results[point] = routine(arguments[:, [point]])
        except ModelError as error:  # The state may be one that no path reaches.
            failures.append(error)
    if not results:
        raise failures[0]
    if len({len(result) for result in results.values()}) > 1:
        raise ModelError(f"the size of {routine.label}'s result depends on the state.")
    found = Probe(routine, arguments[:, list(results)], np.hstack(list(results.values())))
    _check_repeats(found)
    return found


def _check_repeats(found: Probe) -> None:
    routine = found.routine
    backwards = [routine(column[:, None]) for column in found.arguments.T[::-1]]
    if not found.matches(np.hstack(backwards[::-1])):
        raise ModelError(f"{routine.label} gave two results for one state, but {NO_RANDOMNESS}")
    if routine.batched and not found.matches(routine(found.arguments)):
        raise ModelError(
            f"{routine.label} is marked as batched, but its results for a batch differ from those "
            "for each path alone. Paths run along the last axis: give sums and norms axis=0."
        )
