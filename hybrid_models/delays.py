"""Lower each delayed value ``x(t - lag)`` to a variable y with an equation of its own.

If x moves between transitions, y has the equation

    dy = (slope + bend · (t - next record)) dt + Σ_k coefficient_k dW_k(t - lag),

with a Wiener process for each that moves x. The path keeps *records* of its past, each of which
arrives one lag after it was made, and ``next record`` is the time at which the next one does.

=================  ============================================================================
``slope``          The drift of y at the time ``next record``. It makes y end on that record.
``bend``           The rate at which that drift changes with time, as the drift of x did.
``coefficient_k``  The coefficient that the Wiener process k had in the equation of x.
=================  ============================================================================

A helper transition for each lag delivers the jumps of x, at the time ``next event``. Everything
that looks at the form of a model thus sees what kind of variable y is: noisy, smooth, or constant
between events.

Only a path's past can supply the values of these coefficients, and of the jumps. So whoever runs
the model must set them, as ``mlmc_plugins.simulation.delays`` does. The transition's resets are
overwritten too. They are there to say what each variable depends on.
"""

import functools
from collections.abc import Mapping, Set
from dataclasses import replace

from hybrid_models.expressions.expr import ONE, TIME, ZERO, Expr, name, names
from hybrid_models.expressions.past import has_begun, lag_name
from hybrid_models.expressions.vocabulary import Vocabulary
from hybrid_models.model import MODELS_KEPT, Delay, Mode, Model, Transition


def with_delays(model: Model, delayed: Set[str]) -> Model:
    """Return the model with these delayed variables. It is the same one if it has them all."""
    wanted = frozenset(delayed).difference(model.all_variables)
    return _with_delays(model, wanted) if wanted else model


def delayed_starts(vocabulary: Vocabulary, initial: Mapping[str, Expr]) -> dict[str, Expr]:
    """Return the start value of each variable that the delayed values read so far consist of."""
    starts = {key: initial.get(source, ZERO) for key, (source, _) in vocabulary.delayed.items()}
    return starts | {has_begun(lag).value: ZERO for _, lag in vocabulary.delayed.values()}


def replay_variables(model: Model) -> set[str]:
    """Return the variables that only steer the delayed ones from one record to the next."""
    found: set[str] = set()
    for delay, delivery in zip(model.delays, model.transitions, strict=False):
        values = {x.value for x in (has_begun(delay.lag), *map(delay.of, delay.sources))}
        found |= delivery.reset.keys() - values
    return found


@functools.lru_cache(maxsize=MODELS_KEPT)
def _with_delays(model: Model, wanted: frozenset[str]) -> Model:
    sources = {delay.lag: [*delay.sources] for delay in model.delays}
    for source, lag in map(model.vocabulary.delayed.__getitem__, sorted(wanted)):
        sources.setdefault(lag, []).append(source)
    delays = tuple(Delay(lag, (*own,)) for lag, own in sources.items())
    initial, deliveries = dict(model.initial), []
    drift: dict[str, Expr] = {}
    diffusion: dict[tuple[str, str], Expr] = {}
    moving = _moving(model)
    for delay in delays:
        starts = {delay.next_event: delay.lag, delay.next_record: delay.lag}
        reset = dict.fromkeys(starts, TIME + delay.lag)
        if not model.vocabulary.history.keys().isdisjoint(delay.sources):
            reset[has_begun(delay.lag)] = ONE
        for source in delay.sources:
            y, noises = delay.of(source), moving.get(source)
            starts[y], own = model.initial[source], [y]
            if noises is not None:
                slope, bend = delay.slope(source), delay.bend(source)
                drift[y.value] = slope + bend * (TIME - delay.next_record)
                terms = {(y.value, delay.of(k).value): delay.coefficient(source, k) for k in noises}
                diffusion |= terms
                own += [slope, bend, *terms.values()]
            reset |= dict.fromkeys(own, name(source))
        initial |= {x.value: starts.get(x, ZERO) for x in reset}
        label, resets = f"the delay by {lag_name(delay.lag)}", {x.value: reset[x] for x in reset}
        is_due = delay.next_event <= TIME
        made = Transition(label, (*model.modes,), is_due, None, {}, resets)
        deliveries.append(replace(made, is_helper=True))
    return replace(
        model,
        all_variables=(*initial,),
        noises=(*dict.fromkeys([*model.noises, *(noise for _, noise in diffusion)]),),
        initial=initial,
        modes={
            key: Mode({**mode.drift, **drift}, {**mode.diffusion, **diffusion})
            for key, mode in model.modes.items()
        },
        transitions=(*deliveries, *model.transitions[len(model.delays) :]),
        delays=delays,
    )


def _moving(model: Model) -> dict[str, list[str]]:
    """Return each variable that may move between transitions, with the noises in its equation."""
    found: dict[str, dict[str, None]] = {}
    for mode in model.modes.values():
        for variable in mode.drift:
            found.setdefault(variable, {})
        for variable, noise in mode.diffusion:
            found.setdefault(variable, {})[noise] = None
    for variable, walls in model.walls.items():
        if not names(walls) <= model.parameters.keys():
            found.setdefault(variable, {})
    return {variable: [*noises] for variable, noises in found.items()}
