"""Matches the arguments that a property gives a functional to those that it declares."""

import math
from collections.abc import Sequence

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, is_condition, walk
from hybrid_models.model import Model
from mlmc_plugins.errors import UsageError
from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.plugins.selected import Selected

_MOST_FIXINGS = 100_000
"""Each fixing is a grid point of every path, so more than this is taken for a mistake."""


def bind_call(node: Expr, functional: Selected, is_on_a_curve: bool = False) -> Call:
    """Return the ``Call`` for a node such as ``maximum(x, 1)``, or refuse its arguments.

    On a curve, the horizon may be 0.
    """
    needs, further = functional.declared("needs"), functional.declared("arguments")
    start, until, arguments = _window_of(node, functional)
    takes_expression = functional.declared("takes_expression")
    is_long_run = functional.declared("long_run_of") is not None
    names = [*([] if is_long_run else ["condition" if "hit" in needs else "horizon"]), *further]
    if takes_expression:
        names.insert(0, "expression")
    usage = f"{functional.name}({', '.join(names)})"
    if len(arguments) != len(names):
        if functional.declared("takes_window"):
            window = ", ".join(["expression", "start", "end", *further])
            usage += f", or {functional.name}({window}) for a window"
        count = "1 argument" if len(names) == 1 else f"{len(names)} arguments"
        raise UsageError(f"{functional.name} takes {count}, not {len(node.args)}; write {usage}")
    expression, *rest = arguments if takes_expression else (TIME, *arguments)
    end = ONE if is_long_run else rest.pop(0)  # ``Quantity.with_length`` replaces this 1.
    if "hit" in needs:
        _require_condition(until := end, f"the condition of {node.value}")
    if needs & {"exit", "spells", "onsets"}:
        _require_condition(expression, f"the first argument of {node.value}")

    given = dict(zip(further, rest, strict=True))
    expression_names = functional.declared("further_expressions")
    others = tuple(given.pop(word) for word in further if word in expression_names)
    numbers = given if until is not None else {"start": start, "horizon": end, **given}
    for word, value in numbers.items():
        if value.op != "const":
            hint = " The expression of the state comes first." if takes_expression else ""
            raise ModelError(f"in {usage}, {word} must be made of numbers and parameters.{hint}")
    horizon = end.value if until is None else math.inf
    is_at_the_start = is_on_a_curve and horizon == start.value == 0 and "fixings" not in needs
    if horizon <= 0 and not is_at_the_start:
        raise ModelError(f"the horizon of {functional.name} must be positive, not {horizon:g}.")
    if not (0 <= start.value < horizon or is_at_the_start):
        raise ModelError(
            f"the window of {functional.name} is [{start.value:g}, {horizon:g}]. It needs "
            "0 <= start < end."
        )
    args = tuple(value.value for value in given.values())
    fixings = _fixing_times(functional, horizon, args) if "fixings" in needs else ()
    return Call(
        node, functional, expression, horizon, args, others, fixings, start=start.value, until=until
    )


def _window_of(node: Expr, functional: Selected) -> tuple[Expr, Expr | None, tuple[Expr, ...]]:
    """Return the start of a call's window, any condition that ends it, and the other arguments.

    A hitting time stays among those, in the place of the horizon.
    """
    args, takes_window = node.args, functional.declared("takes_window")
    has_two_ends = takes_window and len(args) == 3 + len(functional.declared("arguments"))
    if len(args) > 1 and args[1].op == "call":
        if has_two_ends or not takes_window or len(args[1].args) != 1:
            raise UsageError(
                f"{functional.name} cannot take a hitting time there. One can replace the horizon "
                "of a functional that takes a window, as in integral(x, hitting_time(x > 1)). The "
                "value at that time is at_hit(x, x > 1)"
            )
        _require_condition(args[1].args[0], "the condition of hitting_time")
        return ZERO, args[1].args[0], args
    return (args[1], None, (args[0], *args[2:])) if has_two_ends else (ZERO, None, args)


def check_exit_thresholds(model: Model, call: Call, formulas: Sequence[Expr]) -> None:
    """Refuse to compare a time of exit with a time at or after its horizon.

    A path that never leaves gets the horizon as its value. So ``exit_time(c, 1) <= 1`` is always
    true, which is not what its author meant to ask.
    """
    if call.functional.declared("value_is") != "exit":
        return
    for test in (n for n in walk(formulas) if n.op in ("lt", "le") and call.node in n.args):
        left, right = test.args
        threshold = right if left is call.node else left
        if any(n.op in ("call", "until") for n in walk([threshold])):
            continue
        if (limit := number(threshold, model.parameters)) >= call.horizon:
            raise UsageError(
                f"{call.functional.name} stops at its horizon {call.horizon:g}, so comparing it "
                f"with {limit:g} says nothing about leaving by then; ask "
                f"P=? [ F<={limit:g} !(condition) ], or give it a later horizon"
            )


def _require_condition(argument: Expr, place: str) -> None:
    if not is_condition(argument):
        raise UsageError(f"{place} must be a condition, such as x < 1, not a number")


def _fixing_times(
    functional: Selected, horizon: float, args: tuple[float, ...]
) -> tuple[float, ...]:
    """Ask the functional for its fixing times, and return them checked and sorted."""
    times: set[float] = set()
    try:
        for time in functional.component.fixing_times(horizon, args):
            times.add(float(time))
            if len(times) > _MOST_FIXINGS:
                raise ValueError(f"it may have at most {_MOST_FIXINGS:,} fixings")
    except ValueError as error:
        raise UsageError(f"{functional.name} cannot take these arguments: {error}") from error
    except Exception as error:
        raise functional.blame(error) from error
    if not times or not all(0 < time <= horizon for time in times):
        raise functional.blame("must give fixing times that are after 0, and not after its horizon")
    return tuple(sorted(times))
