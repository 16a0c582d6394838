"""The checkpoint file: one ledger for each property, and what they are samples of."""

import errno
import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution import ledger_json, migrations
from mlmc_plugins.execution.locked_file import InUse, LockedFile
from mlmc_plugins.execution.notices import log
from mlmc_plugins.execution.signals import stops_deferred
from mlmc_plugins.ledger import Ledger
from mlmc_plugins.version import __version__

FORMAT = 3
_KIND = "mlmc-plugins checkpoint"
_SECONDS_BETWEEN_SAVES, _WRITES_BETWEEN_SAVES = 1.0, 20
"""The second is in multiples of the time that one takes."""
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""A full disk, a full quota, and a limit on the size of files."""


@dataclass(frozen=True)
class Fingerprint:
    """Two things are the same if either hash agrees.

    ``meaning`` survives a change of layout or comments; ``text`` survives a change in how this
    package reads it.
    """

    meaning: str
    text: str | None

    def matches(self, stored: Mapping[str, Any]) -> bool:
        return bool(
            self.meaning == stored["meaning"] or (self.text and self.text == stored["text"])
        )


@dataclass(frozen=True)
class Subject:
    """What one ledger's samples are samples of."""

    label: str
    fingerprint: Fingerprint
    choices: Mapping[str, Any]
    """The components and the settings that shape a sample. The stepper is None until chosen."""
    revisions: Mapping[str, Any]
    """Of the code that draws it."""
    points: Mapping[str, Any] | None = None
    """Those that ``cdf`` chose for itself, so that it can ask for the same again."""
    shared: Sequence[str] | None = None
    """The properties that share its paths."""


class Checkpoint:
    """Nothing is written until the whole of an existing file has been accepted.

    It is this run's alone until it is closed.
    """

    def __init__(
        self,
        path: Path,
        model: Fingerprint,
        subjects: Sequence[Subject],
        seed: int,
        seed_was_given: bool,
    ) -> None:
        self._path, self._last_attempt = path, time.monotonic()
        self.format = FORMAT
        """That of the file, as it was found."""
        self.has_many_runs = False
        """If so, the end of one is not worth a write of its own."""
        self._is_behind, self._pause = False, _SECONDS_BETWEEN_SAVES
        self._failure: str | None = None
        """The warning for the latest write, if it failed."""
        self._file = self._locked()
        try:
            stored = self._read()
            self._checksum = _checksum(stored)
            if stored is not None and _continuation_of(path).exists():
                stored = self._follow_continuation(stored)
            self._content = self._create(model, subjects, seed) if stored is None else stored
            self._accept(model, subjects, seed if seed_was_given else None)
        except BaseException:
            self.close()
            raise

    def start_afresh(self, index: int, subject: Subject) -> Path:
        """Empty a ledger that cannot be continued. Returns the file that is written from now on.

        The first file is left as it is. Its continuation lies beside it, and is opened in its
        place.
        """
        if "continues" not in self._content:
            self._move_to(_continuation_of(self._path))
            self._content["continues"] = self._checksum
        self._runs[index].update(_new_run(subject), model=self._model.meaning)
        self.ledgers[index], self._is_behind = Ledger(), True
        return self._path

    def claim(self, subject: Subject) -> int:
        """The index of a further subject's ledger, which is a new one unless the file has it."""
        if not any(subject.fingerprint.matches(r["fingerprint"]) for r in self._content["runs"]):
            self._content["runs"].append(_new_run(subject))
        try:
            self._runs.append(self._find(subject))
            self.ledgers.append(ledger_json.parse(self._runs[-1]["ledger"]))
        except (KeyError, TypeError, AttributeError) as error:
            raise self._damage(error) from None
        return len(self._runs) - 1

    def close(self) -> None:
        if self._is_behind:
            self._catch_up()
        self._file.release()

    @property
    def warnings(self) -> list[str]:
        unguarded = (
            f"the checkpoint {self._path} is on a file system without locks; make sure that no "
            "other run uses it at the same time"
        )
        warnings = [unguarded] if self._file.unguarded else []
        return warnings if self._failure is None else [*warnings, self._failure]

    def save(self, index: int, ledger: Ledger, *, now: bool) -> None:
        """A failed write is only a warning, and the next save tries again."""
        is_due = time.monotonic() - self._last_attempt > self._pause
        if now or is_due:
            run, dumped = self._runs[index], _as_stored(ledger_json.dump(ledger))
            self._is_behind |= dumped != run["ledger"] or self._failure is not None
            run["ledger"] = dumped
            if self._is_behind and (is_due or not self.has_many_runs):
                self._catch_up()

    def _locked(self) -> LockedFile:
        if os.path.exists(self._path) and not self._path.is_file():
            raise self._refusal("is not a plain file")
        try:
            return LockedFile(self._path)
        except InUse:
            raise UsageError(
                f"the checkpoint {self._path} is in use by another run; wait for that to end, or "
                "name another file"
            ) from None

    def _move_to(self, path: Path) -> None:
        earlier, self._path = self._file, path
        self._file = self._locked()
        earlier.release()

    def _follow_continuation(self, first: dict[str, Any]) -> dict[str, Any]:
        name = self._path.name
        self._move_to(_continuation_of(self._path))
        content = self._read()
        if content is None or content.get("continues") != _checksum(first):
            raise self._refusal(f"does not continue {name}, although its name says so")
        return content

    def _catch_up(self) -> None:
        began = time.monotonic()
        with stops_deferred():
            try:
                self._write(self._content)
            except OSError as error:
                self._warn_of(error)
            self._is_behind, self._last_attempt = False, time.monotonic()
        self._pause = max(
            _SECONDS_BETWEEN_SAVES, _WRITES_BETWEEN_SAVES * (self._last_attempt - began)
        )

    def _create(self, model: Fingerprint, subjects: Sequence[Subject], seed: int) -> dict[str, Any]:
        runs = [*map(_new_run, subjects)]
        content = {"model": asdict(model), "seed": seed, "runs": runs}
        try:
            self._write(content)
        except OSError as error:
            if error.errno not in _NO_ROOM:  # A wrong path is best learnt before any work is done.
                raise UsageError(
                    f"cannot write the checkpoint {self._path}: {error.strerror}; name a file in "
                    "a folder that you can write to"
                ) from None
            self._warn_of(error)
        return content

    def _accept(self, model: Fingerprint, subjects: Sequence[Subject], seed: int | None) -> None:
        try:
            self.seed: int = self._content["seed"]
            if not model.matches(self._content["model"]):
                raise self._refusal("is of another model, or of other parameter values")
            if seed not in (None, self.seed):
                raise self._refusal(f"was made with seed {self.seed}, not {seed}")
            self._runs = [self._find(subject) for subject in subjects]
            self.ledgers = [ledger_json.parse(run["ledger"]) for run in self._runs]
            self._model = model
        except (KeyError, TypeError, AttributeError) as error:
            raise self._damage(error) from None

    def _find(self, subject: Subject) -> dict[str, Any]:
        runs = self._content["runs"]
        run: dict[str, Any]
        for run in (run for run in runs if subject.fingerprint.matches(run["fingerprint"])):
            for key, stored in run["choices"].items():
                wanted = _as_stored(subject.choices.get(key))
                if stored != wanted and not (key == "stepper" and None in (stored, wanted)):
                    raise self._refusal(f"was made with {key} {stored}, not {wanted}")
            found: dict[str, Any] = run
            return found
        held = " and ".join(run["label"] for run in runs)
        raise self._refusal(f"is of another property: it holds {held}, not {subject.label}")

    def stepper(self, index: int) -> Mapping[str, Any] | None:
        """The one that a subject's samples were made with, if one has been chosen."""
        stored: Mapping[str, Any] | None = self._runs[index]["choices"]["stepper"]
        return stored

    def closure(self, index: int, subject: Subject) -> str | None:
        """Why a ledger may take no more samples, if so, now that its subject has a stepper."""
        run = self._find(subject)
        if self.stepper(index) is None:
            run["choices"] = _as_stored(subject.choices)
            run["revisions"] = dict(subject.revisions) | run["revisions"]
        changed = [k for k, old in run["revisions"].items() if subject.revisions.get(k) != old]
        model = run.get("model", self._content["model"]["meaning"])
        if (model, run["fingerprint"]["meaning"]) != (
            self._model.meaning,
            subject.fingerprint.meaning,
        ):
            changed.append("the reading of models")
        if not changed:
            return None
        return f"{' and '.join(changed)} changed since the checkpoint was made"

    def _read(self) -> dict[str, Any] | None:
        try:
            data = json.loads(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror})") from None
        except (ValueError, RecursionError):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if not isinstance(data, dict) or data.get("kind") != _KIND:
            raise self._refusal("is not a checkpoint")
        if data.get("format") not in range(1, FORMAT + 1):
            raise self._refusal(f"has format {data.get('format')}, which needs a later version")
        self.format = data["format"]
        if data.get("checksum") != _checksum(data.get("content")):
            raise self._refusal("is damaged: its checksum is wrong")
        try:
            return (
                migrations.from_format_1(data["content"])
                if data["format"] == 1
                else dict(data["content"])
            )
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise self._damage(error) from None

    def _write(self, content: Mapping[str, Any]) -> None:
        head = {"kind": _KIND, "format": FORMAT, "version": __version__}
        data = {**head, "checksum": _checksum(content), "content": content}
        self._file.write(json.dumps(data, allow_nan=False).encode())
        self._failure = None

    def _warn_of(self, error: OSError) -> None:
        failure = (
            f"cannot write the checkpoint {self._path}: {error.strerror}. The answer is not "
            "affected, but new samples are not saved until it can be written"
        )
        if failure != self._failure:
            log.warning("%s", failure)
        self._failure = failure

    def _damage(self, error: Exception) -> UsageError:
        return self._refusal(f"is damaged ({type(error).__name__}: {error})")

    def _refusal(self, reason: str) -> UsageError:
        return UsageError(
            f"the checkpoint {self._path} {reason}. It is untouched; to start anew, name another"
        )


def _continuation_of(path: Path) -> Path:
    return path.with_name(f"{path.stem}.continued{path.suffix}")


def _new_run(subject: Subject) -> dict[str, Any]:
    return {**_as_stored(asdict(subject)), "ledger": ledger_json.dump(Ledger())}


def stored_runs(path: Path) -> list[dict[str, Any]]:
    try:
        runs = _glance(path)["content"]["runs"]
        return [run for run in runs if {"label", "fingerprint"} <= run.keys()]
    except (KeyError, TypeError, AttributeError):
        return []


def stored_format(path: Path) -> object:
    return _glance(path).get("format")


def _glance(path: Path) -> dict[str, Any]:
    """A first look at a file, without its lock. Any fault in it is reported on opening."""
    if path.is_file() and _continuation_of(path).is_file():
        path = _continuation_of(path)
    try:
        return dict(json.loads(path.read_bytes())) if path.is_file() else {}
    except (OSError, ValueError, RecursionError, TypeError):
        return {}


def _as_stored(value: object) -> Any:
    """As it is after a trip through JSON, where a tuple becomes a list."""
    return json.loads(json.dumps(value))


def _checksum(content: object) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
