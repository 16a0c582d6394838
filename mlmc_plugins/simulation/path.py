"""One path in symbols: the program that moves it, its state, and the way it reports a fault."""

from collections.abc import Callable, Sequence

from hybrid_models.expressions.expr import TIME, ZERO, Array, Expr, apply, name, total
from hybrid_models.expressions.rounding import carried
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.equations.delays import own_noises
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.lost_terms import lost_term_in
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.randomness.quasi_inputs import QuasiInputs
from mlmc_plugins.simulation.causes import explain_cause, inputs_of
from mlmc_plugins.simulation.failure import PathFailure

_MOST_SHOWN = 10
"""An error message shows the values of at most this many variables."""
USUAL_CAUSES = "Look for 0/0, an overflow, or the sqrt or log of a negative number"
"""The advice for a NaN whose origin cannot be traced."""


class Path:
    """A path's state: the model's variables, ``TIME`` and ``MODE``, under those very names.

    Monitors, hazards and the rest add variables of their own to the same program. Nothing about a
    path is kept anywhere else, so copying a lane's variables copies the path.
    """

    def __init__(self, dynamics: Dynamics, may_be_quasi_random: bool = False) -> None:
        self.dynamics, self.program = dynamics, Program()
        carriers = [x for x in dynamics.x if x in dynamics.precision.carriers]
        for symbol in (TIME, MODE, *dynamics.x, *map(carried, [TIME, *carriers])):
            self.program.declare(symbol)
        for x in (x for x in dynamics.x if x in dynamics.precision.sums):
            self.program.declare(lost_term_in(x))
        self.time_remainder = self.program.variable("time remainder")
        """The true time less ``TIME``. Keeping what a sum of steps loses to rounding stops that
        from building up over many events (Kahan, 1965)."""
        self.number = self.program.variable("path number")
        """The number of the path within its batch."""
        self.key = Key(self.program.variable("path key"))
        self.quasi = QuasiInputs(
            self.program, self.number, own_noises(dynamics.model), is_used=may_be_quasi_random
        )
        self._survives = ZERO
        self._note_fault: Callable[[], None] = lambda: None

    def survive_faults(self, condition: Expr, note_fault: Callable[[], None]) -> None:
        """Under this condition a fault does not end the run, and ``note_fault`` deals with it."""
        self._survives, self._note_fault = condition, note_fault

    def fail(
        self, condition: Expr, explain: Callable[..., str], patience: int, *details: Expr
    ) -> None:
        """End the run with a ``PathFailure`` if the condition holds.

        ``explain`` makes the message. It is given the state in words, and then the values of the
        ``details``.
        """
        model = self.dynamics.model
        modes, components = [*model.modes], model.vocabulary.components
        own = [key for key in model.all_variables if key in components]
        own = [*model.variables, *own]
        shown = [*map(name, own[:_MOST_SHOWN])]

        def written(key: str, value: float) -> str:
            return (
                f"{key}.{components[key][int(value)]}"
                if key in components
                else f"{key} = {value:.6g}"
            )

        def failure(arguments: Array) -> PathFailure:
            number, t, mode, *values = arguments[:, 0].tolist()
            parts = [f"t = {t:.6g}"]
            if len(modes) > 1:
                parts.append(f"mode {modes[int(mode)]}")
            parts += [written(x.value, value) for x, value in zip(shown, values, strict=False)]
            if len(own) > len(shown):
                parts.append("…")
            message = explain(", ".join(parts), *values[len(shown) :])
            return PathFailure(message, patience, int(number))

        with self.program.when(condition):
            with self.program.when(~self._survives):
                self.program.abort(failure, [self.number, TIME, MODE, *shown, *details])
            self._note_fault()

    def fail_with_cause(
        self,
        condition: Expr,
        explain: Callable[..., str],
        suspects: Sequence[Expr],
        patience: int,
        *details: Expr,
        otherwise: str = USUAL_CAUSES,
    ) -> None:
        """Like ``fail``, and add which operation made one of the ``suspects`` NaN or infinite.

        The advice ``otherwise`` is given if they are all finite, or the origin cannot be traced.
        """
        inputs, model, count = inputs_of(suspects), self.dynamics.model, len(details)

        def explain_with_cause(state: str, *values: float) -> str:
            cause = explain_cause(model, suspects, dict(zip(inputs, values[count:], strict=True)))
            return f"{explain(state, *values[:count])}. {cause or otherwise}"

        self.fail(condition, explain_with_cause, patience, *details, *inputs)


def not_finite(values: Sequence[Expr]) -> Expr:
    """Return the condition that some value is NaN or infinite. Only then is x - x not 0."""
    return apply("isnan", total(value - value for value in values))
