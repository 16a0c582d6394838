"""Give a Python function's results as expressions."""

import collections
import contextlib
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.expr import ZERO, Array, Expr, external, name, node, total
from hybrid_models.expressions.scope import Scope
from hybrid_models.functions import conventions
from hybrid_models.functions.batched import Batched
from hybrid_models.functions.branches import Untraceable, all_outcomes
from hybrid_models.functions.conventions import AtRest, Convention, Function, Increments
from hybrid_models.functions.fingerprint import fingerprint
from hybrid_models.functions.probe import Probe, probe, trial_states
from hybrid_models.functions.rebinding import rebound
from hybrid_models.functions.record import Names, Surroundings
from hybrid_models.functions.routine import Call, Routine, describe
from hybrid_models.functions.symbols import ModeSymbol, Symbol, expression_of
from hybrid_models.functions.ufuncs import truth
from hybrid_models.messages import Place


@dataclass(frozen=True)
class Translator:
    """Translates the functions at one place in a model, which apply in ``modes``."""

    scope: Scope
    initial: Mapping[str, Expr]
    modes: Sequence[str]
    place: Place
    warnings: list[str]
    binding: Mapping[str, int]
    """The values of the indices in this copy."""

    def indices(self, function: Function) -> list[str]:
        """List the indices that the function reads."""
        read: dict[str, int] = collections.defaultdict(int)
        with contextlib.suppress(ModelError):  # Reading each copy will find its own faults.
            replace(self, binding=read, warnings=[]).results(function, conventions.number)
        return [*read]

    def number(self, function: Function) -> Expr:
        return self.results(function, conventions.number)[0]

    def guard(self, function: Function) -> Expr:
        """Return a guard's condition, with a warning if it could not be traced."""
        (result,) = self.results(function, conventions.truth_value)
        if result.op != "external" or not isinstance(result.value[0], Call):
            return truth(result)
        self.warnings.append(
            f"{self.place}: the boundary of this guard is unknown, so crossings between two time "
            "steps are missed and convergence is slow. Write the guard as an expression if you can."
        )
        return result > 0.5

    def equation(self, function: Function) -> dict[str, Expr]:
        """Return the coefficient of each differential that the function reads."""
        differentials = self._differentials(function)
        if not differentials:
            return {}
        units = np.eye(len(differentials))
        # A linear function is determined by its values at the unit vectors. To test that, it is
        # tried at one more point, whose coordinates are negative, distinct and not whole.
        mixture = -0.7 * np.sqrt(2 + np.arange(len(differentials)))
        convention = Increments(differentials, units.tolist())
        parts = self._probe(function, convention)
        with np.errstate(all="ignore"):
            expected = (mixture @ parts.results)[None]
        mixed = self._routine(function, Increments(differentials, [mixture.tolist()]))
        if not Probe(mixed, parts.arguments, expected).matches(mixed(parts.arguments)):
            raise ModelError(
                f"{mixed.label} is not linear in s.dt and the dWs. Each term needs exactly one of "
                "them as a factor."
            )
        return dict(zip(differentials, self.results(function, convention), strict=True))

    def results(
        self, function: Function, convention: Convention, names: Sequence[str] | None = None
    ) -> list[Expr]:
        """Return the traced results if they agree with the function, and otherwise calls of it."""
        found = self._probe(function, convention, names)
        routine = found.routine
        try:
            return _checked_trace(found, self.scope.modes)
        except Untraceable as reason:
            self.warnings.append(f"{self.place}: {_fallback_warning(routine, reason)}")
        identity: tuple[object, ...] = (
            routine.function,
            convention,
            routine.names,
            routine.modes,
            routine.batched,
        )
        identity += routine.surroundings.identity
        call = Call(routine, len(found.results), fingerprint(identity), str(self.place))
        args = [*map(name, routine.names), self._mode_index()]
        return [external(call, args, row) for row in range(call.outputs)]

    def _differentials(self, function: Function) -> list[str]:
        """List the differentials that an equation reads, and check that every term has one."""
        at_rest = AtRest()
        found = self._probe(function, at_rest)
        try:
            vanishes = _checked_trace(found, self.scope.modes)[0] is ZERO
        except Untraceable:
            vanishes = found.matches(np.zeros_like(found.results))
        if not vanishes:
            raise ModelError(
                f"{found.routine.label} has a term with neither s.dt nor s.dW. Return the whole "
                "right-hand side, as in 'lambda s: -s.x * s.dt + s.dW'."
            )
        return list(at_rest.seen)

    def _probe(
        self, function: Function, convention: Convention, names: Sequence[str] | None = None
    ) -> Probe:
        return probe(self._routine(function, convention, names), self._states)

    def _routine(
        self, function: Function, convention: Convention, names: Sequence[str] | None = None
    ) -> Routine:
        names = tuple(self._states if names is None else names)
        plain = function.function if isinstance(function, Batched) else function
        surroundings = Surroundings(self.scope.vocabulary, self.binding)
        return Routine(plain, convention, names, self.modes, plain is not function, surroundings)

    @functools.cached_property
    def _states(self) -> dict[str, Array]:
        return trial_states(self.initial, self.scope.parameters)

    def _mode_index(self) -> Expr:
        """Return the expression for the position of the current mode in ``modes``, or -1."""
        return total(node("mode", value=mode) * (i + 1) for i, mode in enumerate(self.modes)) - 1


def _trace(routine: Routine, modes: Collection[str]) -> list[Expr]:
    function = rebound(routine.function)
    values: dict[str, object] = {key: Symbol(name(key)) for key in routine.names}
    values["mode"] = ModeSymbol(modes)
    names = Names(values, routine.surroundings)
    try:
        with np.errstate(all="ignore"):
            return all_outcomes(lambda: [*map(expression_of, routine.convention(function, names))])
    except Untraceable:
        raise
    except ModelError as error:
        raise ModelError(f"in {routine.label}, {error}") from None
    except Exception as error:  # Anything at all may go wrong with stand-ins for numbers.
        raise Untraceable(f"with symbols for numbers it raised {describe(error)}") from None


def _checked_trace(found: Probe, modes: Collection[str]) -> list[Expr]:
    """Trace a function, and raise ``Untraceable`` unless the trace gives the probe's results."""
    traced = _trace(found.routine, modes)
    if traced != _trace(found.routine, modes):
        raise Untraceable("it does not do the same thing each time")
    try:
        results = found.evaluate(traced)
    except TypeError as error:  # A ufunc that takes only whole numbers, such as bitwise_and.
        raise Untraceable(f"its symbols cannot be evaluated ({describe(error)})") from None
    if not found.matches(results):
        raise Untraceable("it treats symbols differently from numbers")
    return traced


def _fallback_warning(routine: Routine, reason: Untraceable) -> str:
    start = f"{routine.label} cannot be compiled, because {reason}."
    if routine.batched:
        return f"{start} It is called from Python, a batch of paths at a time."
    return (
        f"{start} It is called one path at a time, which is very slow. If it can take many paths "
        "at once, mark it with hybrid_models.batched."
    )
