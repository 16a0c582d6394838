"""The checkpoint file: one ledger for each property, and what they are samples of."""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution import ledger_json
from mlmc_plugins.files import write_atomically
from mlmc_plugins.ledger import Ledger
from mlmc_plugins.version import __version__

FORMAT = 1
_KIND = "mlmc-plugins checkpoint"
_SECONDS_BETWEEN_SAVES = 1.0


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
    """The components and the settings that shape a sample."""
    revisions: Mapping[str, Any]
    """Of the code that draws it."""


class Checkpoint:
    """Nothing is written until the whole of an existing file has been accepted."""

    def __init__(
        self,
        path: Path,
        model: Fingerprint,
        subjects: Sequence[Subject],
        seed: int,
        seed_was_given: bool,
    ) -> None:
        self._path, self._saved = path, time.monotonic()
        if path.exists():
            self._content = self._read()
        else:
            runs = [{**asdict(s), "ledger": ledger_json.dump(Ledger())} for s in subjects]
            self._content = {"model": asdict(model), "seed": seed, "runs": runs}
            self._write()
        try:
            self.seed: int = self._content["seed"]
            if not model.matches(self._content["model"]):
                raise self._refusal("is of another model, or of other parameter values")
            if seed_was_given and seed != self.seed:
                raise self._refusal(f"was made with seed {self.seed}, not {seed}")
            self._runs = [self._find(subject) for subject in subjects]
            self.ledgers = [ledger_json.parse(run["ledger"]) for run in self._runs]
            reread = model.meaning != self._content["model"]["meaning"]
            self.closed = [
                self._closure(run, subject, reread)
                for run, subject in zip(self._runs, subjects, strict=True)
            ]
            """For each subject, why its ledger may take no more samples, if so."""
        except (KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"is damaged ({type(error).__name__}: {error})") from None

    def save(self, index: int, ledger: Ledger, *, now: bool) -> None:
        due = now or time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES
        if due and self.closed[index] is None:
            self._runs[index]["ledger"] = ledger_json.dump(ledger)
            self._write()

    def _find(self, subject: Subject) -> dict[str, Any]:
        runs = self._content["runs"]
        run: dict[str, Any]
        for run in (run for run in runs if subject.fingerprint.matches(run["fingerprint"])):
            for key, stored in run["choices"].items():
                wanted = json.loads(json.dumps(subject.choices.get(key)))
                if stored != wanted:
                    raise self._refusal(f"was made with {key} {stored}, not {wanted}")
            return run
        held = " and ".join(run["label"] for run in runs)
        raise self._refusal(f"is of another property: it holds {held}, not {subject.label}")

    def _closure(self, run: Mapping[str, Any], subject: Subject, reread: bool) -> str | None:
        changed = [k for k, old in run["revisions"].items() if subject.revisions.get(k) != old]
        if reread or run["fingerprint"]["meaning"] != subject.fingerprint.meaning:
            changed.append("the reading of models")
        if not changed:
            return None
        return (
            f"the checkpoint takes no more samples, because {' and '.join(changed)} changed since "
            "it was made; to go further, start a new one"
        )

    def _read(self) -> dict[str, Any]:
        try:
            data = json.loads(self._path.read_bytes())
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror})") from None
        except (ValueError, RecursionError):
            raise self._refusal("is damaged, or is not a checkpoint") from None
        if not isinstance(data, dict) or data.get("kind") != _KIND:
            raise self._refusal("is not a checkpoint")
        if data.get("format") != FORMAT:
            raise self._refusal(f"has format {data.get('format')}, which needs a later version")
        if data.get("checksum") != _checksum(data.get("content")):
            raise self._refusal("is damaged: its checksum is wrong")
        return dict(data["content"])

    def _write(self) -> None:
        head = {"kind": _KIND, "format": FORMAT, "version": __version__}
        data = {**head, "checksum": _checksum(self._content), "content": self._content}
        try:
            write_atomically(self._path, json.dumps(data, allow_nan=False).encode())
        except OSError as error:
            raise UsageError(
                f"cannot write the checkpoint {self._path}: {error.strerror}"
            ) from None
        self._saved = time.monotonic()

    def _refusal(self, reason: str) -> UsageError:
        return UsageError(
            f"the checkpoint {self._path} {reason}. It is untouched; to start anew, name another"
        )


def _checksum(content: object) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
