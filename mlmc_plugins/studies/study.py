"""Many runs of one model at different values of its parameters, with one budget and checkpoint."""

import contextlib
import math
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hybrid_models import ModelError
from hybrid_models.properties.property import Property
from mlmc_plugins.api import fingerprints
from mlmc_plugins.api.estimation import Answer, answer_one, subject_of
from mlmc_plugins.api.options import StudyOptions
from mlmc_plugins.api.questions import Question
from mlmc_plugins.api.session import Session
from mlmc_plugins.errors import SimulationError, UsageError
from mlmc_plugins.execution.checkpoint import Checkpoint, Fingerprint, Subject
from mlmc_plugins.execution.signals import TimeIsUp, stopping_at
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.results.result import Errors, Result, Status
from mlmc_plugins.version import __version__

OPTIONS = StudyOptions.__annotations__
"""The names of the options that every study takes."""

CANNOT_RUN = (ModelError, SimulationError)
"""The errors which mean that the model cannot be simulated at one value of a parameter."""

_LEAST_SECONDS = 0.1
"""A run gets at least this time, if that much is left. With less it would seldom give an estimate,
and a long sweep would end with no values in place of a few."""

_GRACE_SECONDS = 0.5
"""A run stops by itself at the deadline, and is given this long to write up what it has."""

_TIME_FACTOR = 3.0
"""A run may take so many times the time that it leaves for each later one, as most need less."""


class Study:
    """Shares out the time among the runs, and knows whether it has been told to stop."""

    def __init__(self, session: Session, checkpoint: Checkpoint | None) -> None:
        self._session, self._checkpoint = session, checkpoint
        self.deadline = session.budget().deadline
        self.is_interrupted = False

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def must_stop(self) -> bool:
        """Whether no further run may be started."""
        return self.is_interrupted or self.seconds_left <= 0

    def ask(self, session: Session, question: Question, parts_left: float = 1) -> Answer:
        """Answer a question in a variation of the study's session.

        It gets its share of the time that is left, as one of ``parts_left`` runs that remain.
        """
        if self.deadline < math.inf:
            left = max(self.seconds_left, sys.float_info.min)  # A limit of 0 would mean none.
            share = left * _TIME_FACTOR / (parts_left - 1 + _TIME_FACTOR)
            session = session.but(max_seconds=max(share, min(left, _LEAST_SECONDS)))
        index = 0
        if self._checkpoint is not None:
            index = self._checkpoint.claim(subject_of(session, question, session.stepper))
        found = answer_one(session, question, self._checkpoint, index)
        self.is_interrupted |= found.ending == "interrupted"
        settings = self._session.record() | {"parameters": dict(session.model.overrides)}
        return found._replace(
            results=[replace(result, settings=settings) for result in found.results]
        )

    def share_of_cost(self, parts: float) -> float | None:
        """Return the ``max_cost`` of one of so many runs, or None if the user gave none."""
        given = self._session.settings.max_cost
        return given and given / parts

    def not_reached(self, question: Property) -> Result:
        """Return the result of a run that was never made, because the study had to stop first."""
        if self.is_interrupted:
            return self.blank(question, "interrupted", ["the run was interrupted"])
        return self.blank(question, "budget", ["the run stopped at max_seconds"])

    def blank(
        self,
        question: Property,
        status: Status,
        warnings: Sequence[str],
        point: Mapping[str, float] | None = None,
    ) -> Result:
        """Return a result with no estimate."""
        session = self._session
        return Result(
            property=question.text,
            name=question.name,
            estimate=None,
            rmse=None,
            errors=Errors(None, None, None),
            interval=(-math.inf, math.inf),
            confidence=session.settings.confidence,
            status=status,
            verdict=None,
            eps=session.settings.eps,
            cost=0,
            levels=(),
            delta=None,
            components={},
            settings=session.record(),
            seed=session.seed,
            version=__version__,
            seconds=0.0,
            warnings=tuple(warnings),
            point=point,
        )


def at_value(
    session: Session, question: Property, parameter: str, value: float
) -> tuple[Session, Quantity]:
    """Return the session and the property's quantity, with one parameter set to a value."""
    own = session.but({parameter: value})
    return own, own.quantity(own.read(question.text), overrun=0.0)


def remarks_on_use(session: Session, question: Property, name: str) -> list[str]:
    """Return a warning if the parameter cannot change the answer.

    That is so if what the question uses of the model is the same at two values of it.
    """
    value = session.model.parameters.get(name, 0)
    try:
        found = set()
        for own in (session.but({name: v}) for v in (value, 1.5 * value + 1)):
            quantity = own.quantity(own.read(question.text))  # This adds its delays to the model.
            found.add(fingerprints.of_what_is_used(own.model, quantity))
    except (ModelError, UsageError):
        return []
    if len(found) > 1:
        return []
    note = (
        f"neither the model nor the property uses {name}. A Python function sees a parameter only "
        f"as s.{name}, and sdeint's f and G never do"
    )
    return [note]


@contextlib.contextmanager
def study_of(session: Session, label: str) -> Iterator[Study]:
    """Open a study, for the length of a ``with`` block.

    Ctrl-C, SIGTERM or the time limit leaves the block quietly, so the caller keeps its results. A
    checkpoint serves only the same ``label``, and gains a ledger for each new run.
    """
    checkpoint, session.has_variants = None, True
    if (path := session.options.get("checkpoint")) is not None:
        title = Subject(label, Fingerprint(fingerprints.of_texts([label]), None), {}, {})
        model, is_given = fingerprints.of_model(session.model), session.settings.seed is not None
        checkpoint = Checkpoint(Path(path), model, [title], session.seed, is_given)
        session.seed, checkpoint.has_many_runs = checkpoint.seed, True
    study = Study(session, checkpoint)
    try:
        with session.progress.of(label), stopping_at(study.deadline + _GRACE_SECONDS):
            yield study
    except KeyboardInterrupt as stop:
        study.is_interrupted |= not isinstance(stop, TimeIsUp)
    finally:
        if checkpoint is not None:
            checkpoint.close()
