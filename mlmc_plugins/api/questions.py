"""This module turns properties into a ``Question``, and chooses the driver that answers it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hybrid_models.properties.property import Property
from mlmc_plugins.api.session import Session
from mlmc_plugins.api.sharing import shared_formulas
from mlmc_plugins.drivers.adaptive import Adaptive
from mlmc_plugins.drivers.common_samples import RepeatingDriver, SweepSamples
from mlmc_plugins.drivers.conditional import CONDITION_EPS, Conditional
from mlmc_plugins.drivers.driver import Driver
from mlmc_plugins.drivers.fixed import Fixed
from mlmc_plugins.drivers.goal import PROBABILITY_EPS, Goal, Smoothing
from mlmc_plugins.drivers.paper import FIRST_DELTA, Paper
from mlmc_plugins.drivers.rare import TreeDriver
from mlmc_plugins.errors import UsageError
from mlmc_plugins.ledger import LongRunStage, Problem
from mlmc_plugins.monitors.composition import atoms_of, compose
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.results.result import Relation
from mlmc_plugins.sampling.job import Job

_SEARCH_SHARE = 0.003
"""Only this share of the budget is spent on a condition that has not occurred, since it may be
impossible."""

_PAPER_SPLIT = (4.0, 2.0, 2.0)
"""These are the default constants a1, a2 and a3, by which the method ``paper`` divides its
error."""


@dataclass(frozen=True)
class Point:
    """One number that a question asks for: a property, or one threshold of ``cdf``."""

    text: str
    probability: bool
    relation: Relation | None = None
    bound: float = 0.0
    name: str | None = None


@dataclass(frozen=True)
class Question:
    """All that is estimated from one set of paths, which is one number for each point."""

    points: Sequence[Point]
    quantity: Quantity
    is_shared: bool = False
    """This is true if the points are separate properties, which then share the cost equally."""
    chosen: Mapping[str, Any] | None = None
    """If ``cdf`` chose the points itself, this describes them for a checkpoint to store."""
    spent: int = 0
    """The path-steps that have already been spent, as on choosing the points."""
    place: str | None = None
    """In a study, this text distinguishes the run from other runs of the same property."""
    lead: SweepSamples | None = None
    """In a sweep, these are the previous point's sample counts, which this run repeats."""
    neighbour: Job | None = None
    """A study's nearby point or an earlier stage that used splitting. Its score is tried first."""
    stage: LongRunStage | None = None
    """For a long-run question, this is the stage that is being sampled."""
    is_rough: bool = False
    """Whether that stage needs only the accuracy with which it can be compared with the next."""

    @property
    def label(self) -> str:
        """The name of the question on the progress bar."""
        return self.place or self.points[0].name or self.points[0].text

    @property
    def texts(self) -> list[str]:
        return [point.text for point in self.points]


def question_of(session: Session, group: Sequence[Property], is_curve: bool = False) -> Question:
    """Make one question of a group of properties that can share their paths.

    They are taken for the points of a curve if that is said, or if their operators or calls differ.
    """
    points = [Point(p.text, p.is_probability, p.relation, p.bound or 0.0, p.name) for p in group]
    if len(group) > 1 or is_curve:
        formulas, given = shared_formulas(session.model, group), group[0].given
        is_curve = is_curve or len({frozenset(atoms_of([f])) for f in formulas}) > 1
        quantity = compose(session.model, formulas, session.functional, given, is_curve=is_curve)
        return Question(points, quantity, is_shared=len(group) > 1)
    settings = session.settings
    overrun = {"paper": FIRST_DELTA, "fixed": settings.delta}.get(settings.method)
    return Question(points, session.quantity(group[0], overrun))


def check_question(session: Session, question: Question) -> None:
    """Refuse a question that the chosen method and options cannot answer."""
    settings, first = session.settings, question.points[0]
    settings.check_method()
    if settings.method != "adaptive" and first.relation:
        raise UsageError(
            f"the method {settings.method} does not verify its bias, so it gives no verdict on "
            f"{first.text}; ask with =?, or use the method adaptive"
        )
    has_no_horizon = question.quantity.is_open_ended or question.quantity.is_long_run
    if settings.method != "adaptive" and has_no_horizon:
        raise UsageError(
            f"the method {settings.method} divides a horizon into steps, and {first.text} has "
            "none; give it a time bound, or use the method adaptive"
        )
    if settings.method == "paper" and settings.eps is None and not first.probability:
        raise UsageError("the method paper needs eps for an expectation")
    if settings.delta is not None and not smooths(session, question):
        raise UsageError(
            f"delta has no effect on {first.text}: it needs a smoother, and a probability "
            "with one comparison or a time window of some length"
        )


def smooths(session: Session, question: Question) -> bool:
    """Tell whether the question has an indicator to smooth, and a smoother to do it."""
    return question.quantity.signed_distance is not None and session.smoother.declared("order") > 0


def goals_of(session: Session, question: Question) -> list[Goal]:
    """Return what the driver must achieve for each point."""
    settings = session.settings
    smoothing: Smoothing
    if session.difference:
        smoothing = "on"
    elif not smooths(session, question):
        smoothing = "off"
    else:
        smoothing = "auto" if session.smoother_is_auto else "on"
    goals = [
        Goal(
            point.probability,
            settings.eps,
            settings.rel_eps,
            settings.confidence,
            session.max_cost,
            smoothing,
            point.relation,
            point.bound,
        )
        for point in question.points
    ]
    if (stage := question.stage) is None:
        return goals
    return [goal.at_stage(stage, k, question.is_rough) for k, goal in enumerate(goals)]


def driver_of(session: Session, question: Question, problem: Problem) -> Driver:
    """Choose the driver that decides which samples to take, and what they show.

    Splitting and sweeps each wrap the usual driver in one of their own.
    """
    goals = goals_of(session, question)
    if problem.tuning.splitting:
        return TreeDriver(
            problem, goals[0], lambda own, goal: _payoff_driver(session, question, own, [goal])
        )
    if question.lead and question.lead.suits(problem.tuning):
        return RepeatingDriver(problem, question.lead, lambda own: Adaptive(own, goals))
    return _payoff_driver(session, question, problem, goals)


def _payoff_driver(
    session: Session, question: Question, problem: Problem, goals: Sequence[Goal]
) -> Driver:
    """Return the driver for a mean, or for a ratio of means if the question is conditional."""
    settings = session.settings
    if not question.quantity.is_conditional:
        return _method_driver(session, question, problem, goals)

    def of_condition(own: Problem, has_occurred: bool) -> Driver:
        budget = session.max_cost * (1 if has_occurred else _SEARCH_SHARE)
        goal = Goal(True, None, CONDITION_EPS, settings.confidence, budget)
        return _method_driver(session, question, own, [goal])

    return Conditional(
        problem, of_condition, lambda own: _method_driver(session, question, own, goals)
    )


def _method_driver(
    session: Session, question: Question, problem: Problem, goals: Sequence[Goal]
) -> Driver:
    """Return the driver of a plain mean that the option ``method`` names."""
    settings = session.settings
    if settings.method == "fixed":
        return Fixed(problem, settings.samples or (), settings.delta, goals[0])
    if settings.method == "paper":
        a1, a2, a3 = settings.split or _PAPER_SPLIT
        order = session.smoother.declared("order") if smooths(session, question) else 0
        eps = settings.eps or PROBABILITY_EPS
        return Paper(problem, eps, (a1, a2, a3), goals[0], order)
    return Adaptive(problem, goals)
