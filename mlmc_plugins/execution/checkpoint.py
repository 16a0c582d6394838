"""A checkpoint holds a ledger for each property, and a record of what its samples are samples of.

Each such entry is called a *run*. Two rules hold for samples that an earlier version stored:

- They are never lost. When their file would have to change, it is left as it is, and writing moves
  to a *continuation* beside it, which is opened in its place from then on.
- They are used only if the model's fingerprint confirms that they are of the same model. A version
  that reads models differently may be unable to confirm this. The samples are then *unconfirmed*:
  their estimate is reported, and the run starts afresh in a file of its own.
"""

import contextlib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

from mlmc_plugins.execution import ledger_json
from mlmc_plugins.execution.checkpoint_file import FORMAT, CheckpointFile
from mlmc_plugins.execution.signals import stops_deferred
from mlmc_plugins.ledger import Ledger

_LEAST_SECONDS_BETWEEN_SAVES = 1.0
"""A kill loses about this much work, unless the disk is slow."""
_PAUSE_PER_WRITE = 20
"""The pause after a write is at least this many times as long as the write, so that a slow disk
takes no more than about 5% of the run's time."""
_HASH_DIGITS_IN_A_NAME = 8
"""This many digits of a model's hash tell its file from those of other models."""


@dataclass(frozen=True)
class Fingerprint:
    """Two hashes of a model or a property. It is the same as a stored one if either agrees."""

    meaning: str
    """The hash of the expressions, which survives a change of layout or comments."""
    text: str | None
    """The hash of the text, which survives a change in how this package reads that text. A model
    that was built in Python has none."""

    def matches(self, stored: Mapping[str, Any]) -> bool:
        has_same_text = self.text is not None and self.text == stored["text"]
        return has_same_text or bool(self.meaning == stored["meaning"])


@dataclass(frozen=True)
class ModelFingerprint(Fingerprint):
    """A model's fingerprint, which also matches the one that formats 1 and 2 stored for it."""

    before_format_3: Fingerprint

    def matches(self, stored: Mapping[str, Any]) -> bool:
        return super().matches(stored) or self.before_format_3.matches(stored)


@dataclass(frozen=True)
class Subject:
    """What one ledger's samples are samples of."""

    label: str
    fingerprint: Fingerprint
    choices: Mapping[str, Any]
    """The components and the settings that shape a sample. The stepper is None until chosen."""
    revisions: Mapping[str, Any]
    """The revision of the sampler, and the version of each plugin, that draw the samples."""
    points: Mapping[str, Any] | None = None
    """The points that ``cdf`` chose for itself, so that it can ask for the same ones again."""
    shared: Sequence[str] | None = None
    """The properties that are answered from the same paths."""


class Unconfirmed(NamedTuple):
    """Samples that another version stored, and that may be of another model."""

    ledger: Ledger
    path: Path
    version: str


class Checkpoint:
    """The open checkpoint of one call, with a ledger for each subject, in the same order.

    Nothing is written until the whole of an existing file has been accepted. No other run can use
    the file until ``close`` is called.
    """

    def __init__(
        self,
        path: Path,
        model: Fingerprint,
        subjects: Sequence[Subject],
        seed: int,
        seed_was_given: bool,
    ) -> None:
        self.has_many_runs = False
        """A study sets this, so that the end of each of its runs does not cause a write."""
        self._model = model
        self._content: dict[str, Any] = {}
        self._has_unsaved_changes = False
        self._next_save = time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
        self._preserved: list[dict[str, Any]] = []
        """The stored ledgers that the file before this one holds, if this is a continuation."""
        self._unconfirmed: tuple[CheckpointFile, list[dict[str, Any]]] | None = None
        """The file that has unconfirmed samples, and its runs."""
        self._file = CheckpointFile(path)
        try:
            with self._damage_explained():
                self._open(subjects, seed, seed_was_given)
                self.seed: int = self._content["seed"]
                self._runs = [self._find(subject) for subject in subjects]
                self.ledgers = [ledger_json.parse(run["ledger"]) for run in self._runs]
        except BaseException:
            self.close()
            raise

    @property
    def path(self) -> Path:
        """The file that is being written, which may be a continuation of the one asked for."""
        return self._file.path

    @property
    def warnings(self) -> list[str]:
        return self._file.warnings

    def claim(self, subject: Subject) -> int:
        """Return the index of a further subject's ledger, which is new unless the file has it."""
        with self._damage_explained():
            if _run_of(subject, self._content["runs"]) is None:
                self._content["runs"].append(_new_run(subject))
            self._runs.append(self._find(subject))
            self.ledgers.append(ledger_json.parse(self._runs[-1]["ledger"]))
        return len(self._runs) - 1

    def stepper(self, index: int) -> Mapping[str, Any] | None:
        """Return the stepper that a ledger's samples were made with, if one has been chosen."""
        stored: Mapping[str, Any] | None = self._runs[index]["choices"]["stepper"]
        return stored

    def unconfirmed(self, subject: Subject) -> Unconfirmed | None:
        """Return the subject's unconfirmed samples, if there are any."""
        if self._unconfirmed is None:
            return None
        file, runs = self._unconfirmed
        with self._damage_explained():
            run = _run_of(subject, runs)
            if run is None or not run["ledger"]["singles"]:
                return None
            return Unconfirmed(ledger_json.parse(run["ledger"]), file.path, file.version)

    def reason_not_to_continue(self, index: int, subject: Subject) -> str | None:
        """Say why a ledger must take no more samples, or return None if it may.

        The subject has its stepper by now. If the run had none, that choice is recorded here.
        """
        run = self._find(subject)
        if self.stepper(index) is None:
            run["choices"] = _as_stored(subject.choices)
            run["revisions"] = dict(subject.revisions) | run["revisions"]
        changed = [k for k, old in run["revisions"].items() if subject.revisions.get(k) != old]
        stored_model = run.get("model", self._content["model"]["meaning"])
        stored_property = run["fingerprint"]["meaning"]
        if stored_model != self._model.meaning or stored_property != subject.fingerprint.meaning:
            changed.append("the reading of models")
        if not changed:
            return None
        return f"{' and '.join(changed)} changed since the checkpoint was made"

    def start_afresh(self, index: int, subject: Subject) -> Path:
        """Empty a ledger that cannot be continued, and return the file that is written next."""
        run = self._runs[index]
        if run["ledger"] not in self._preserved:
            self._begin_continuation()
        run.update(_new_run(subject), model=self._model.meaning)
        self.ledgers[index] = Ledger()
        self._has_unsaved_changes = True
        return self.path

    def save(self, index: int, ledger: Ledger, *, now: bool) -> None:
        """Store a ledger if a save is due, or ``now``. A failed write is tried again next time."""
        is_due = time.monotonic() > self._next_save
        if not (now or is_due):
            return
        run, dumped = self._runs[index], _as_stored(ledger_json.dump(ledger))
        if dumped != run["ledger"] or self._file.write_failure is not None:
            self._has_unsaved_changes = True
        run["ledger"] = dumped
        if self._has_unsaved_changes and (is_due or not self.has_many_runs):
            self._write()

    def close(self) -> None:
        try:
            if self._has_unsaved_changes:
                self._write()
        finally:
            self._file.release()

    def _open(self, subjects: Sequence[Subject], seed: int, seed_was_given: bool) -> None:
        """Find or create the content that is of this model, and check its seed."""
        content = self._read_latest()
        if content is None:
            model = {"meaning": self._model.meaning, "text": self._model.text}
            self._content = {"model": model, "seed": seed, "runs": [*map(_new_run, subjects)]}
            self._file.create(self._content)
            return
        self._content = content
        is_same_model = self._model.matches(content["model"])
        if not is_same_model and not self._file.is_from_another_version:
            raise self._file.refusal("is of another model, or of other parameter values")
        if seed_was_given and seed != content["seed"]:
            raise self._file.refusal(f"was made with seed {content['seed']}, not {seed}")
        if not is_same_model:
            self._unconfirmed = self._file, content["runs"]
            for subject in subjects:  # A file of another question is refused all the same.
                self._find(subject)
            # The name has the model's hash, so that opening the old file with a wrong model by
            # mistake does not get in the way of opening it with the right one.
            suffix = f"continued-{self._model.meaning[:_HASH_DIGITS_IN_A_NAME]}"
            self._move_to(_beside(self.path, suffix))
            self._open(subjects, content["seed"], seed_was_given=True)

    def _read_latest(self) -> dict[str, Any] | None:
        """Read the file, or the last of its continuations."""
        content = self._file.read()
        while content is not None and _continuation_of(self.path).exists():
            earlier = self._file
            self._preserved = [run["ledger"] for run in content["runs"]]
            self._move_to(_continuation_of(self.path))
            content = self._file.read()
            if content is None or content.get("continues") != earlier.checksum:
                raise self._file.refusal(
                    f"does not continue {earlier.path.name}, although its name says so"
                )
        return content

    def _begin_continuation(self) -> None:
        self._preserved = [run["ledger"] for run in self._content["runs"]]
        checksum = self._file.checksum
        self._move_to(_continuation_of(self.path))
        self._content["continues"] = checksum

    def _move_to(self, path: Path) -> None:
        earlier, self._file = self._file, CheckpointFile(path)
        earlier.release()

    def _write(self) -> None:
        began = time.monotonic()
        with stops_deferred():
            if (
                self._file.format < FORMAT
            ):  # The version that wrote it must still be able to read it.
                self._begin_continuation()
            self._file.update(self._content)
            self._has_unsaved_changes = False
        ended = time.monotonic()
        pause = max(_LEAST_SECONDS_BETWEEN_SAVES, _PAUSE_PER_WRITE * (ended - began))
        self._next_save = ended + pause

    def _find(self, subject: Subject) -> dict[str, Any]:
        """Return the subject's run. The file is refused if it has none with the same choices."""
        runs = self._content["runs"]
        if (run := _run_of(subject, runs)) is None:
            held = " and ".join(each["label"] for each in runs)
            raise self._file.refusal(
                f"is of another property: it holds {held}, not {subject.label}"
            )
        for key, stored in run["choices"].items():
            wanted = _as_stored(subject.choices.get(key))
            is_still_to_choose = key == "stepper" and None in (stored, wanted)
            if stored != wanted and not is_still_to_choose:
                raise self._file.refusal(f"was made with {key} {stored}, not {wanted}")
        return run

    @contextlib.contextmanager
    def _damage_explained(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, TypeError, AttributeError) as error:
            raise self._file.damage(error) from None


def stored_runs(path: Path) -> list[dict[str, Any]]:
    """Look at a file's runs without taking its lock. A fault in it is reported on opening it."""
    while path.is_file() and _continuation_of(path).is_file():
        path = _continuation_of(path)
    if not path.is_file():
        return []
    try:
        runs = json.loads(path.read_bytes())["content"]["runs"]
        return [run for run in runs if {"label", "fingerprint"} <= run.keys()]
    except (OSError, ValueError, RecursionError, KeyError, TypeError, AttributeError):
        return []


def _run_of(subject: Subject, runs: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    return next((run for run in runs if subject.fingerprint.matches(run["fingerprint"])), None)


def _new_run(subject: Subject) -> dict[str, Any]:
    return {**_as_stored(asdict(subject)), "ledger": ledger_json.dump(Ledger())}


def _continuation_of(path: Path) -> Path:
    return _beside(path, "continued")


def _beside(path: Path, infix: str) -> Path:
    return path.with_name(f"{path.stem}.{infix}{path.suffix}")


def _as_stored(value: object) -> Any:
    """Return the value as it is after a trip through JSON, where a tuple becomes a list."""
    return json.loads(json.dumps(value))
