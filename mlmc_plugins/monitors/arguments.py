"""Matching what a property gives a functional to what the functional declares."""

import math
from collections.abc import Sequence

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import number
from hybrid_models.expressions.expr import TIME, Expr, is_condition, walk
from hybrid_models.model import Model
from mlmc_plugins.errors import UsageError
from mlmc_plugins.monitors.quantity import Call
from mlmc_plugins.plugins.selected import Selected

_MOST_FIXINGS = 100_000


def bound(node: Expr, functional: Selected) -> Call:
    needs, further = functional.declared("needs"), functional.declared("arguments")
    first = ["expression"] * functional.declared("takes_expression")
    form = [*first, "condition" if "hit" in needs else "horizon", *further]
    usage = f"{functional.name}({', '.join(form)})"
    if len(node.args) != len(form):
        count = f"{len(form)} argument{'s' * (len(form) > 1)}"
        raise UsageError(f"{functional.name} takes {count}, not {len(node.args)}; write {usage}")
    expression, end, *rest = node.args if first else (TIME, *node.args)
    for word, condition in (("hit", end), ("exit", expression), ("spells", expression)):
        if word in needs and not is_condition(condition):
            place = "condition" if word == "hit" else "first argument"
            raise UsageError(
                f"the {place} of {node.value} must be a condition, such as x < 1, not a number"
            )
    given = dict(zip(further, rest, strict=True))
    others = [
        given.pop(word) for word in further if word in functional.declared("further_expressions")
    ]
    numbers = given if "hit" in needs else {"horizon": end, **given}
    for word in (word for word, value in numbers.items() if value.op != "const"):
        hint = " The expression of the state comes first." if first else ""
        raise ModelError(f"in {usage}, {word} must be made of numbers and parameters.{hint}")
    horizon = math.inf if "hit" in needs else end.value
    if horizon <= 0:
        raise ModelError(f"the horizon of {functional.name} must be positive, not {horizon:g}.")
    args = tuple(value.value for value in given.values())
    fixings = _fixings(functional, horizon, args) if "fixings" in needs else ()
    return Call(node, functional, expression, horizon, args, tuple(others), fixings)


def check_exit(model: Model, call: Call, formulas: Sequence[Expr]) -> None:
    if call.functional.declared("value_is") != "exit":
        return
    for test in (n for n in walk(formulas) if n.op in ("lt", "le") and call.node in n.args):
        threshold = test.args[test.args[0] is call.node]
        if any(n.op in ("call", "until") for n in walk([threshold])):
            continue
        if (limit := number(threshold, model.parameters)) >= call.horizon:
            raise UsageError(
                f"{call.functional.name} stops at its horizon {call.horizon:g}, so comparing it "
                f"with {limit:g} says nothing about leaving by then; ask "
                f"P=? [ F<={limit:g} !(condition) ], or give it a later horizon"
            )


def _fixings(functional: Selected, horizon: float, args: tuple[float, ...]) -> tuple[float, ...]:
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
