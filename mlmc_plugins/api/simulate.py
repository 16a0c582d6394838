"""Sample paths, and counterexamples."""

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
from mlmc_plugins.api.options import SimulateOptions, positive, whole
from mlmc_plugins.api.session import ModelLike, Session
from mlmc_plugins.api.stages import may_split
from mlmc_plugins.api.unread import check_parameters_are_read
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import Request
from mlmc_plugins.monitors.failure import failure_of
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.paths.budget import Budget, CutOff
from mlmc_plugins.rare.layouts import TooBrief
from mlmc_plugins.results.boundaries import boundaries
from mlmc_plugins.results.simulation import Event, Failure, SamplePath, Simulation
from mlmc_plugins.sampling.learning import learn_splitting
from mlmc_plugins.sampling.recording import Trace
from mlmc_plugins.sampling.sampler import Sampler
from mlmc_plugins.sampling.tree_sampler import TreeSampler
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.splitting import PilotProgress

_FIRST_LEVEL, _FEWEST_STEPS = 2, 512
"""Level 0 only just resolves the model, and a picture needs some hundreds of points."""
_SCOUTING, _SEARCH_COST = 1e6, 5e8
_MOST_VALUES, _MOST_ROWS = 5e7, 50_000
"""In all; and of a path with no time bound."""
_GRACE_SECONDS = 2.0
"""For a batch that was begun in time, so that the paths already found are not lost."""


def simulate(
    model: ModelLike,
    property: str | None = None,
    *,
    horizon: float | None = None,
    paths: int = 5,
    violating: bool = False,
    **options: Unpack[SimulateOptions],
) -> Simulation:
    """Draw sample paths, with their modes and the times of their transitions.

    The property, by default the model's first, gives the horizon unless ``horizon`` does. With
    ``violating``, only paths on which its formula is false are kept, and the search for them ends
    at ``max_cost`` or ``max_seconds``; rare ones come from splitting.
    ``steps`` is by default 512, or more if need be.
    """
    session = Session(model, options, SimulateOptions.__annotations__)
    wanted = whole("paths", paths)
    horizon = None if horizon is None else positive("horizon", horizon)
    needed = (
        "a property to violate" if violating else None if horizon else "a horizon or a property"
    )
    question = _question(session, property, needed)
    check_parameters_are_read(session, [] if question is None else [question])
    quantity = _quantity(session, question, horizon, violating)
    budget = session.budget()
    sampler = session.tuned_sampler_or_error(quantity, budget)
    level = _level(session, sampler, _FIRST_LEVEL)
    steps, tuning = sampler.grid.steps(level), sampler.job.tuning
    if is_cut := tuning.most_steps * 2**level > _MOST_ROWS:
        sampler = Sampler(
            replace(sampler.job, tuning=replace(tuning, most_steps=_MOST_ROWS / 2**level))
        )
    if wanted * steps * (len(session.model.variables) + 4) > _MOST_VALUES:
        raise UsageError(f"{wanted} paths of {steps} steps are too many to keep; ask for fewer")
    found: list[SamplePath] = []
    tried, warnings = 0, list(session.warnings)
    if violating and question is not None:
        if question.relation in ("<", "<="):
            warnings.append(
                "these are paths on which the formula is false. To see it come true, ask for "
                "P=? [ !(formula) ], or for G in place of F"
            )
        if rare := _of_a_rare_failure(session, question, sampler, wanted, budget):
            found, steps = rare
    if not found:
        found, tried = _search(
            session, sampler, level, wanted, question if violating else None, budget
        )
    if is_cut and any(len(path.t) >= _MOST_ROWS for path in found):
        warnings.append(f"paths that were not settled after {_MOST_ROWS:,} steps end there")
    if len(found) < wanted:
        how = "violate the property" if violating else "were drawn within the budget"
        warnings.append(
            f"only {len(found)} of {tried if violating and tried else wanted} paths {how}"
        )
    end = max((float(path.t[-1]) for path in found), default=sampler.grid.breakpoints[-1])
    return Simulation(
        model=session.model.name,
        property=None if question is None else question.text,
        variables=session.model.variables,
        modes=tuple(session.model.modes),
        paths=found,
        boundaries=list(boundaries(session.model, question, end, session.functional)),
        steps=steps,
        tried=tried,
        seed=session.seed,
        warnings=tuple(warnings),
    )


def _question(session: Session, text: str | None, needed: str | None) -> Property | None:
    if text is None and not session.model.properties:
        if needed:
            raise UsageError(f"{session.model.name} has no property of its own, so give {needed}")
        return None
    question = session.read(next(iter(session.model.properties)) if text is None else text)
    if (until := _as_until(session, question)) is None:
        return question
    return replace(
        question, body=until, spellings={until: question.spellings.get(question.body, "")}
    )


def _as_until(session: Session, question: Property) -> Expr | None:
    """``maximum(x, T) < c`` as ``G<=T x < c``, and so on, so that a path shows where it crosses."""
    body = question.body
    if question.kind != "P" or body.op not in ("lt", "le"):
        return None
    calls = [n for n in walk([body]) if n.op in ("call", "until")]
    if (
        len(calls) != 1
        or (call := calls[0]).op != "call"
        or call not in body.args
        or len(call.args) != 2
    ):
        return None
    side, extreme = body.args.index(call), session.functional(call.value).declared("value_is")
    if extreme not in ("high", "low") or call in walk([body.args[1 - side]]):
        return None
    session.quantity(question)  # This refuses faulty arguments.
    (test,) = substitute([body], {call: call.args[0]})
    always = (extreme == "high") == (side == 0)
    reached = Until(ONE, ~test if always else test, 0.0, call.args[1].value).node
    return ~reached if always else reached


def _quantity(
    session: Session, question: Property | None, horizon: float | None, violating: bool
) -> Quantity:
    if question is None:
        return Quantity((), (), (ONE,), None, ZERO, (0.0, horizon or 0.0))
    quantity = session.quantity(question, overrun=0.0)
    if violating and not quantity.binary:
        raise UsageError(f"no path can violate {question.text}; give a probability, P=? [ … ]")
    if horizon is None:
        return quantity
    if horizon < quantity.horizon:
        if violating:
            raise UsageError(f"the horizon must reach the property's, {quantity.horizon:g}")
        monitors = tuple(replace(m, end=min(m.end, horizon)) for m in quantity.monitors)
        quantity = Quantity(
            monitors, (), (ONE,), None, ZERO, quantity.breakpoints, sojourns=quantity.sojourns
        )
    return replace(
        quantity, breakpoints=(*(t for t in quantity.breakpoints if t < horizon), horizon)
    )


def _level(session: Session, sampler: Sampler, level: int) -> int:
    if session.settings.steps is not None:
        return 0
    while sampler.grid.steps(level) < _FEWEST_STEPS:
        level += 1
    return level


def _of_a_rare_failure(
    session: Session, question: Property, sampler: Sampler, wanted: int, budget: Budget
) -> tuple[list[SamplePath], int] | None:
    """Paths from splitting, and their steps, if no path of a first batch violates the property."""
    if session.settings.steps is not None or not may_split(session, sampler):
        return None
    with contextlib.suppress(CutOff, PathFailure, TooBrief):
        first = sampler.batch(
            "lone",
            1,
            min(int(_SCOUTING / sampler.price(Request("single", 1, 1))) + 1, sampler.most_samples),
        )
        if (sampler.outcomes(first, budget)[1] == 0).any():
            return None
        if (
            learnt := learn_splitting(sampler.job, PilotProgress(is_complement=True), budget)
        ) is None:
            return None
        trees = TreeSampler(replace(sampler.job, tuning=learnt))
        level = _level(session, trees, 0)
        explain = functools.partial(failure_of, question, sampler.job.quantity)
        paths = [
            _path(session.model, trace, Failure(*explain(outcome, session.model.parameters)))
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
    """A batch is run to find its violations, and those paths again, the same, to record them."""
    found: list[SamplePath] = []
    tried, violating = 0, violated is not None
    allowance = session.settings.max_cost or _SEARCH_COST / (len(session.model.variables) or 1)
    for number in itertools.count():
        missing = wanted - len(found)
        size = min(256 << min(number, 8), sampler.most_samples) if violating else missing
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
        found += [_path(session.model, *both) for both in zip(traces, failures, strict=True)]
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


def _path(model: Model, trace: Trace, failure: Failure | None) -> SamplePath:
    modes, rows = list(model.modes), np.flatnonzero(trace.fired >= 0).tolist()
    return SamplePath(
        failure=failure,
        t=trace.t,
        mode=tuple(modes[int(i)] for i in trace.mode),
        values=dict(zip(model.variables, trace.x, strict=True)),
        events=tuple(
            Event(float(trace.t[i]), model.transitions[int(trace.fired[i])].label, i) for i in rows
        ),
    )
