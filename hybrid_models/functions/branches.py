"""Follow both sides of every ``if`` in a traced function, by running it once for each outcome."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

from hybrid_models.expressions.expr import ONE, ZERO, Expr, choose

_MOST_RUNS = 512
"""This is enough for a function with 256 ways through it, as each fork also takes a run."""
_MOST_DECISIONS = 64
"""A single run with more decisions is taken to be in a loop whose length depends on the state."""


class Untraceable(Exception):
    """A function does something that an expression cannot. The message says what."""


class _Fork(Exception):
    """The function has asked for the truth of a condition that this run has not decided."""

    def __init__(self, condition: Expr) -> None:
        self.condition = condition


@dataclass
class _Run:
    """One run of the function, with the outcome that it assumes for each condition."""

    decided: Mapping[Expr, bool]
    interruptions: list[Exception] = field(default_factory=list)
    """These are kept here as well as raised, in case the function catches them."""


_run: ContextVar[_Run] = ContextVar("run")


def interrupt(reason: Exception) -> NoReturn:
    """End the current run of the function."""
    if run := _run.get(None):
        run.interruptions.append(reason)
    raise reason


def decide(condition: Expr) -> bool:
    """Return the truth of a condition in the current run, or end the run if it is undecided."""
    if condition.op == "const":
        return bool(condition.value)
    decided = _run.get().decided
    if condition not in decided:
        interrupt(_Fork(condition))
    return decided[condition]


def all_outcomes(function: Callable[[], list[Expr]]) -> list[Expr]:
    """Return a function's results, each as a choice between those of its branches."""
    return _explore(function, {}, itertools.count())


def only_outcome(function: Callable[[], list[Expr]]) -> list[Expr]:
    """Return the results of a function that must not branch on a symbol."""
    try:
        return _run_once(function, {})
    except _Fork:
        raise Untraceable("it has an 'if' on a value") from None


def _explore(
    function: Callable[[], list[Expr]], decided: Mapping[Expr, bool], runs: Iterator[int]
) -> list[Expr]:
    if next(runs) >= _MOST_RUNS or len(decided) > _MOST_DECISIONS:
        raise Untraceable("it has too many branches, or a loop whose length depends on the state")
    try:
        results = _run_once(function, decided)
    except _Fork as fork:
        condition = fork.condition
    else:
        return [(ONE if decided[r] else ZERO) if r in decided else r for r in results]
    then, otherwise = (_explore(function, {**decided, condition: v}, runs) for v in (True, False))
    return [choose(condition, a, b) for a, b in zip(then, otherwise, strict=True)]


def _run_once(function: Callable[[], list[Expr]], decided: Mapping[Expr, bool]) -> list[Expr]:
    run = _Run(decided)
    token = _run.set(run)
    try:
        return function()
    finally:
        _run.reset(token)
        if run.interruptions:
            raise run.interruptions[0]
