"""``simulate`` draws sample paths, and can search for paths that violate a property."""

import contextlib
import functools
import itertools
import time
from dataclasses import replace
from typing import Unpack

import numpy as np

from hybrid_models.expressions.expr import ONE, ZERO, Expr, substitute, walk
from hybrid_models.model import Model
from hybrid_models.properties.property import Property, Until
from mlmc_plugins.api.bands import PATHS_FOR_BANDS, bands_of, times_up_to
from mlmc_plugins.api.long_run import choose_a_length
from mlmc_plugins.api.options import SimulateOptions, positive, whole
from mlmc_plugins.api.phases import may_split
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Request
from mlmc_plugins.monitors.composition import with_dwells
from mlmc_plugins.monitors.failure import failure_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.rare.layouts import TooBrief
from mlmc_plugins.records import Array
from mlmc_plugins.results.boundaries import boundaries
from mlmc_plugins.results.definitions import PathValues
from mlmc_plugins.results.simulation import Event, Failure, SamplePath, Simulation
from mlmc_plugins.sampling.learning import learn_splitting
from mlmc_plugins.sampling.recording import Trace
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tree_sampler import TreeSampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.splitting import PilotProgress


class _NotGiven(int):
    """A default that can be told apart from the same number given by the caller."""


DEFAULT_PATHS = _NotGiven(5)
"""More paths than this are hard to tell apart in a picture."""

_FIRST_LEVEL = 2
"""Paths are drawn on this level or a finer one, because level 0 only just resolves the model."""

_FEWEST_STEPS = 512
"""A picture of a noisy path needs some hundreds of points."""

_MOST_VALUES = 5e7
"""All the paths together may hold this many numbers, which take 400 MB."""

_EXTRA_COLUMNS = 4
"""Each recorded row holds about this many numbers besides the variables."""

_MOST_ROWS = 50_000
"""A path with no time bound is cut off after this many rows."""

_RARITY_TEST_COST = 1e6
"""Violations count as rare if plain paths show none in this many path-steps."""

_SEARCH_COST = 5e8
"""By default, the search for violations ends after this many path-steps, divided by the number of
variables."""

_FIRST_BATCH = 256
_MOST_DOUBLINGS = 8
"""The search starts with a small batch, in case violations are common, and doubles it this
often."""

_GRACE_SECONDS = 2.0
"""A batch that began in time may overrun the deadline by this much, so its paths are not lost."""


def simulate(
    model: ModelLike,
    property: str | None = None,
    *,
    horizon: float | None = None,
    paths: int = DEFAULT_PATHS,
    violating: bool = False,
    bands: bool = False,
    **options: Unpack[SimulateOptions],
) -> Simulation:
    """Draw sample paths, with their modes and the times of their transitions.

    The paths end at ``horizon``, or else at the horizon of the property, which by default is the
    model's first. They have at least 512 steps, unless ``steps`` is given.

    With ``violating``, only paths on which the property's formula is false are kept. The search for
    them ends at ``max_cost`` or ``max_seconds``. If they are rare, they are found by splitting.

    With ``bands``, the result's ``bands`` has the mean of each variable over time, and its 5% and
    95% quantiles. They are from 2000 paths, unless ``paths`` is given.
    """
    session = Session(model, options, SimulateOptions.__annotations__)
    wanted = whole("paths", paths)
    for_bands = paths_to_run(paths, bands=True)
    horizon = None if horizon is None else positive("horizon", horizon)
    question = _question(session, property, violating, horizon)
    check_parameters_are_read(session, [] if question is None else [question])
    quantity = _quantity(session, question, horizon, violating)
    if bands:
        quantity = _with_times_of_bands(session.model, quantity, violating)
        wanted = min(wanted, int(DEFAULT_PATHS))
    budget = session.budget()
    session.records_paths = True
    sampler = session.tuned_sampler_or_error(quantity, budget)
    level = _level(session, sampler, _FIRST_LEVEL)
    steps, tuning = sampler.grid.steps(level), sampler.job.tuning
    if is_cut := tuning.most_steps * 2**level > _MOST_ROWS:
        sampler = Sampler(
            replace(sampler.job, tuning=replace(tuning, most_steps=_MOST_ROWS / 2**level))
        )
    sampler = Sampler(sampler.job, is_whole=True)
    if wanted * steps * (len(session.model.all_variables) + _EXTRA_COLUMNS) > _MOST_VALUES:
        raise UsageError(f"{wanted} paths of {steps} steps are too many to keep; ask for fewer")
    found: list[SamplePath] = []
    tried, warnings = 0, list(session.warnings)
    violated = question if violating else None
    if violated is not None and violated.relation in ("<", "<="):
        warnings.append(
            "these are paths on which the formula is false. To see it come true, ask for "
            "P=? [ !(formula) ], or for G in place of F"
        )
    can_split = violating and session.settings.steps is None and may_split(session, sampler)
    splits_first = can_split and _violations_seem_rare(sampler, budget)
    if violated is not None and splits_first:
        found, steps = _by_splitting(session, violated, sampler, wanted, budget) or ([], steps)
    if not found:
        found, tried = _search(session, sampler, level, wanted, violated, budget)
    # The first batch may have had a violation by luck, and then plain paths give too few.
    if violated is not None and can_split and not splits_first and len(found) < wanted:
        split = _by_splitting(session, violated, sampler, wanted, budget)
        if split is not None and len(split[0]) > len(found):
            (found, steps), tried = split, 0
    if is_cut and any(len(path.t) >= _MOST_ROWS for path in found):
        warnings.append(
            f"some paths are cut off after {_MOST_ROWS:,} steps, before the property was decided"
        )
    if len(found) < wanted:
        warnings.append(
            f"only {len(found)} of {tried or wanted} paths violate the property"
            if violating
            else f"only {len(found)} of {wanted} paths were drawn; allow a larger max_seconds"
        )
    of_many = bands_of(sampler, level, for_bands, budget) if bands else None
    if of_many and of_many.paths < for_bands:
        warnings.append(f"the bands are of only {of_many.paths} paths; allow a larger budget")
    end = max((float(path.t[-1]) for path in found), default=sampler.grid.breakpoints[-1])
    return Simulation(
        model=session.model.name,
        property=None if question is None else question.text,
        variables=session.model.variables,
        definitions=tuple(session.model.vocabulary.definitions),
        modes=tuple(session.model.modes),
        components=session.model.components,
        paths=found,
        boundaries=list(boundaries(session.model, question, end, session.functional)),
        steps=steps,
        tried=tried,
        seed=session.seed,
        warnings=tuple(warnings),
        bands=of_many,
    )


def paths_to_run(paths: int, bands: bool) -> int:
    """Return the number of paths that was asked for. Bands have a larger default than a picture."""
    return PATHS_FOR_BANDS if bands and isinstance(paths, _NotGiven) else int(paths)


def _question(
    session: Session, text: str | None, violating: bool, horizon: float | None
) -> Property | None:
    """Read the property, by default the model's first. A horizon alone needs none."""
    if text is None and not session.model.properties:
        if horizon and not violating:
            return None
        needed = "a property to violate" if violating else "a horizon or a property"
        raise UsageError(f"{session.model.name} has no property of its own, so give {needed}")
    question = session.read(next(iter(session.model.properties)) if text is None else text)
    if (until := _as_until(session, question)) is None:
        return question
    return replace(
        question, body=until, spellings={until: question.spellings.get(question.body, "")}
    )


def _as_until(session: Session, question: Property) -> Expr | None:
    """Rewrite a bound on an extreme value as a temporal formula, or return None if it is not one.

    For example, ``maximum(x, T) < c`` becomes ``G<=T x < c``. A path then has a row at the moment
    when it crosses c.
    """
    body = question.body
    if question.kind != "P" or body.op not in ("lt", "le"):
        return None
    calls = [n for n in walk([body]) if n.op in ("call", "until")]
    if len(calls) != 1 or (call := calls[0]).op != "call" or call not in body.args:
        return None
    side, extreme = body.args.index(call), session.functional(call.value).declared("value_is")
    if extreme not in ("high", "low") or call in walk([body.args[1 - side]]):
        return None
    (bound,) = session.quantity(question).calls  # This refuses faulty arguments.
    if bound.args or bound.others:
        return None
    (test,) = substitute([body], {call: call.args[0]})
    always = (extreme == "high") == (side == 0)
    reached = Until(ONE, ~test if always else test, bound.start, bound.horizon).node
    return ~reached if always else reached


def _quantity(
    session: Session, question: Property | None, horizon: float | None, violating: bool
) -> Quantity:
    """Return what the paths must watch for, with the horizon that was asked for."""
    if question is None:
        return with_dwells(
            Quantity((), (), (ONE,), None, ZERO, (0.0, horizon or 0.0)), session.model
        )
    if horizon:
        session.long_run_length = horizon
    elif obstacle := choose_a_length(session, question):
        session.warnings += (obstacle,)
    quantity = session.quantity(question, overrun=0.0)
    if violating and not quantity.binary:
        raise UsageError(f"no path can violate {question.text}; give a probability, P=? [ … ]")
    if horizon is None:
        return quantity
    if horizon < quantity.horizon:
        if violating:
            raise UsageError(
                f"a violation can come as late as {quantity.horizon:g}, and the horizon must reach "
                "that; give a longer one, or leave it out"
            )
        monitors = tuple(replace(m, end=min(m.end, horizon)) for m in quantity.monitors)
        quantity = Quantity(
            monitors, (), (ONE,), None, ZERO, quantity.breakpoints, sojourns=quantity.sojourns
        )
    return replace(
        quantity, breakpoints=(*(t for t in quantity.breakpoints if t < horizon), horizon)
    )


def _with_times_of_bands(model: Model, quantity: Quantity, violating: bool) -> Quantity:
    """Return the quantity with a breakpoint at each time of the bands, if it can have bands."""
    if violating:
        raise UsageError("bands are of all paths; ask for bands or for violating paths, not both")
    if quantity.is_open_ended:
        raise UsageError("bands need a horizon, and the property has no time bound; give one")
    if not (model.variables or model.vocabulary.definitions):
        raise UsageError(f"{model.name} has no variable or definition, so it has no bands")
    times = {*quantity.breakpoints, *times_up_to(quantity.breakpoints[-1])}
    return replace(quantity, breakpoints=tuple(sorted(times)))


def _level(session: Session, sampler: Sampler, level: int) -> int:
    """Return the first level from this one that has enough steps for a picture."""
    if session.settings.steps is not None:
        return 0
    while sampler.grid.steps(level) < _FEWEST_STEPS:
        level += 1
    return level


def _violations_seem_rare(sampler: Sampler, budget: Budget) -> bool:
    """Return whether a first batch of plain paths runs to its end with no violation."""
    with contextlib.suppress(CutOff, PathFailure):
        size = int(_RARITY_TEST_COST / sampler.price(Request("single", 1, 1))) + 1
        first = sampler.batch("lone", 1, min(size, sampler.most_samples))
        return not (sampler.outcomes(first, budget)[1] == 0).any()
    return False


def _by_splitting(
    session: Session, question: Property, sampler: Sampler, wanted: int, budget: Budget
) -> tuple[list[SamplePath], int] | None:
    """Return the violating paths that splitting finds, if any, with their number of steps."""
    with contextlib.suppress(CutOff, PathFailure, TooBrief):
        learnt = learn_splitting(sampler.job, PilotProgress(is_complement=True), budget)
        if learnt is None:
            return None
        trees = TreeSampler(replace(sampler.job, tuning=learnt))
        level = _level(session, trees, 0)
        explain = functools.partial(failure_of, question, sampler.job.quantity)
        paths = [
            _sample_path(session.model, trace, Failure(*explain(outcome, session.model.parameters)))
            for trace, outcome in trees.examples(level, wanted, budget)
        ]
        return (paths, trees.grid.steps(level)) if paths else None
    return None


def _search(
    session: Session,
    sampler: Sampler,
    level: int,
    wanted: int,
    violated: Property | None,
    budget: Budget,
) -> tuple[list[SamplePath], int]:
    """Draw plain paths, and return those that are wanted with the number that were tried.

    Recording a path is costly. So if a property must be ``violated``, each batch is first run
    without recording, and then only its violating paths are run again with the same random numbers.
    """
    found: list[SamplePath] = []
    tried, violating = 0, violated is not None
    allowance = session.settings.max_cost or _SEARCH_COST / (len(session.model.all_variables) or 1)
    for number in itertools.count():
        missing = wanted - len(found)
        size = (
            min(_FIRST_BATCH << min(number, _MOST_DOUBLINGS), sampler.most_samples)
            if violating
            else missing
        )
        batch, chosen = sampler.batch("lone", level, size, number), list(range(size))
        spent = Budget(budget.deadline + _GRACE_SECONDS)
        failures: list[Failure | None] = [None] * size
        try:
            if violated is not None:
                outcomes, values = sampler.outcomes(batch, spent)
                chosen = np.flatnonzero(values == 0)[:missing].tolist()
                explain = functools.partial(failure_of, violated, sampler.job.quantity)
                failures = [
                    Failure(*explain(outcomes[:, k], session.model.parameters)) for k in chosen
                ]
                budget.cost += spent.cost
            traces = sampler.record(batch, chosen, spent) if chosen else []
        except CutOff:
            break
        found += [_sample_path(session.model, *both) for both in zip(traces, failures, strict=True)]
        tried += size if len(chosen) < missing else chosen[-1] + 1
        hopeless = violating and not found and not sampler.problem.random
        if (
            len(found) == wanted
            or hopeless
            or budget.cost > allowance
            or time.monotonic() > budget.deadline
        ):
            break
    return found, tried


def _sample_path(model: Model, trace: Trace, failure: Failure | None) -> SamplePath:
    """Return a recorded path in the user's terms, without what only the lowered model has."""
    rows = _rows_to_show(model, trace)
    t, mode, fired = trace.t[rows], trace.mode[rows], trace.fired[rows]
    state = dict(zip(model.all_variables, trace.x[:, rows], strict=True))
    firings = ((i, model.transitions[int(fired[i])]) for i in np.flatnonzero(fired >= 0).tolist())
    return SamplePath(
        failure=failure,
        t=t,
        mode=_named(mode, tuple(model.modes)),
        values=PathValues(model, t, mode, state),
        components={key: _named(state[key], modes) for key, modes in model.components.items()},
        events=tuple(Event(float(t[i]), each.name or each.label, i) for i, each in firings),
    )


def _rows_to_show(model: Model, trace: Trace) -> list[int]:
    """Return the rows that were not made by a transition that only does bookkeeping."""
    unseen = [number for number, each in enumerate(model.transitions) if each.is_helper]
    return np.flatnonzero(~np.isin(trace.fired, unseen)).tolist()


def _named(numbers: Array, modes: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(modes.__getitem__, numbers.astype(int).tolist()))
