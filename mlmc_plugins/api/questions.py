"""A question: what to estimate on one set of paths, and the driver that does it."""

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
from mlmc_plugins.ledger import Problem
from mlmc_plugins.monitors.composition import compose
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.results.result import Relation

_SEARCH_SHARE = 0.003
"""Of the budget, to spend on a condition that has never occurred."""


@dataclass(frozen=True)
class Point:
    """One of the answers that a question gives."""

    text: str
    probability: bool
    relation: Relation | None = None
    bound: float = 0.0
    name: str | None = None


@dataclass(frozen=True)
class Question:
    points: Sequence[Point]
    quantity: Quantity
    is_shared: bool = False
    """Whether its points are properties that could each have been asked alone."""
    chosen: Mapping[str, Any] | None = None
    """The points that ``cdf`` chose, for a checkpoint to keep."""
    spent: int = 0
    """The path-steps that it took to frame the question."""
    place: str | None = None
    """In a study: what tells it from the other runs of the same property."""
    lead: SweepSamples | None = None

    @property
    def label(self) -> str:
        return self.place or self.points[0].name or self.points[0].text

    @property
    def texts(self) -> list[str]:
        return [point.text for point in self.points]


def question_of(session: Session, group: Sequence[Property]) -> Question:
    points = [Point(p.text, p.kind == "P", p.relation, p.bound or 0.0, p.name) for p in group]
    if len(group) > 1:
        formulas = shared_formulas(session.model, group)
        return Question(points, compose(session.model, formulas, session.functional), True)
    settings = session.settings
    overrun = {"paper": FIRST_DELTA, "fixed": settings.delta}.get(settings.method)
    return Question(points, session.quantity(group[0], overrun))


def check_question(session: Session, question: Question) -> None:
    settings, first = session.settings, question.points[0]
    settings.check_method()
    if settings.method != "adaptive" and first.relation:
        raise UsageError(
            f"the method {settings.method} does not vouch for its bias, so it gives no verdict on "
            f"{first.text}; ask with =?, or use the method adaptive"
        )
    if settings.method != "adaptive" and question.quantity.is_open_ended:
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
    return question.quantity.margin is not None and session.smoother.declared("order") > 0


def goals_of(session: Session, question: Question) -> list[Goal]:
    settings = session.settings
    smoothing: Smoothing = (
        "off" if not smooths(session, question) else "auto" if session.smoother_is_auto else "on"
    )
    return [
        Goal(
            point.probability,
            settings.eps,
            settings.rel_eps,
            settings.confidence,
            session.max_cost,
            "on" if session.difference else smoothing,
            point.relation,
            point.bound,
        )
        for point in question.points
    ]


def driver_of(session: Session, question: Question, problem: Problem) -> Driver:
    goals = goals_of(session, question)
    if problem.tuning.splitting:
        return TreeDriver(
            problem, goals[0], lambda own, goal: _of_payoffs(session, question, own, [goal])
        )
    if question.lead and question.lead.suits(problem.tuning):
        return RepeatingDriver(problem, question.lead, lambda own: Adaptive(own, goals))
    return _of_payoffs(session, question, problem, goals)


def _of_payoffs(
    session: Session, question: Question, problem: Problem, goals: Sequence[Goal]
) -> Driver:
    settings = session.settings
    if not question.quantity.is_conditional:
        return _driver(session, question, problem, goals)

    def of_condition(own: Problem, has_occurred: bool) -> Driver:
        budget = session.max_cost * (1 if has_occurred else _SEARCH_SHARE)
        goal = Goal(True, None, CONDITION_EPS, settings.confidence, budget)
        return _driver(session, question, own, [goal])

    return Conditional(problem, of_condition, lambda own: _driver(session, question, own, goals))


def _driver(
    session: Session, question: Question, problem: Problem, goals: Sequence[Goal]
) -> Driver:
    settings = session.settings
    if settings.method == "fixed":
        return Fixed(problem, settings.samples or (), settings.delta, goals[0])
    if settings.method == "paper":
        a1, a2, a3 = settings.split or (4, 2, 2)
        order = session.smoother.declared("order") if smooths(session, question) else 0
        eps = settings.eps or PROBABILITY_EPS
        return Paper(problem, eps, (a1, a2, a3), goals[0], order)
    return Adaptive(problem, goals)
