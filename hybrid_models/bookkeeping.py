"""Add to a model the variables that ``since``, ``count`` and ``x(t - lag)`` read.

A property may use them where the model itself does not, so they are added only as they are needed.
Those of ``since`` and ``count`` start at 0, and are kept up to date by the resets of the
transitions concerned.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace

from hybrid_models.delays import with_delays
from hybrid_models.expressions.expr import TIME, ZERO, Expr, name, names
from hybrid_models.expressions.vocabulary import COUNT, ENTRY_TIME
from hybrid_models.model import MODELS_KEPT, Model, Transition


def with_bookkeeping(model: Model, expressions: Iterable[Expr]) -> Model:
    """Return the model with all that the expressions read. It is the same one if nothing lacks."""
    expressions, known = [*expressions], model.vocabulary.delayed
    delayed = names(expressions) & known.keys()
    sources = (name(known[key][0]) for key in delayed)
    lacking = bookkeeping_in([*expressions, *sources]).difference(model.all_variables, delayed)
    model = _with_variables(model, tuple(sorted(lacking))) if lacking else model
    return with_delays(model, delayed)


def bookkeeping_in(expressions: Iterable[Expr]) -> set[str]:
    return {key for key in names(expressions) if key.startswith((ENTRY_TIME, COUNT))}


def entry_times_set_by(transition: Transition) -> list[str]:
    """Return the variables of ``since`` that a transition sets to the time, if a model has them."""
    moved = [*transition.reset, *(["mode"] if transition.targets else [])]
    return [ENTRY_TIME + key for key in moved]


@functools.lru_cache(maxsize=MODELS_KEPT)
def _with_variables(model: Model, variables: tuple[str, ...]) -> Model:
    added = dict.fromkeys(variables, ZERO)

    def extended(transition: Transition) -> Transition:
        resets = {key: TIME for key in entry_times_set_by(transition) if key in added}
        if transition.name is not None and (count := COUNT + transition.name) in added:
            resets[count] = name(count) + 1
        return replace(transition, reset={**transition.reset, **resets})

    return replace(
        model,
        all_variables=(*model.all_variables, *added),
        initial={**model.initial, **added},
        transitions=tuple(map(extended, model.transitions)),
    )
