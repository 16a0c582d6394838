"""A checkpoint on disk: its lock, its header and its checksum.

``checkpoint.py`` decides what goes into the file. docs/clusters.md gives the format.
"""

import errno
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution import migrations
from mlmc_plugins.execution.locked_file import InUse, LockedFile
from mlmc_plugins.execution.notices import log
from mlmc_plugins.version import __version__

FORMAT = 3
_KIND = "mlmc-plugins checkpoint"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
"""These are the errors for a full disk, a full quota, and a limit on the size of files."""


class CheckpointFile:
    """One file, which no other run can open until ``release`` is called."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.format = FORMAT
        """The format in which the file was found."""
        self.version = __version__
        """The version of this package that had written it."""
        self.checksum: str | None = None
        """The checksum of the content that was last read or written, after any migration."""
        self.write_failure: str | None = None
        """The warning for the latest write, if it failed."""
        if os.path.exists(path) and not path.is_file():
            raise self.refusal("is not a plain file")
        try:
            self._file = LockedFile(path)
        except InUse:
            raise UsageError(
                f"the checkpoint {path} is in use by another run; wait for that to end, or "
                "name another file"
            ) from None

    @property
    def is_from_another_version(self) -> bool:
        return (self.format, self.version) != (FORMAT, __version__)

    @property
    def warnings(self) -> list[str]:
        warnings = []
        if self._file.is_unguarded:
            warnings.append(
                f"the checkpoint {self.path} is on a file system without locks; make sure that no "
                "other run uses it at the same time"
            )
        if self.write_failure is not None:
            warnings.append(self.write_failure)
        return warnings

    def read(self) -> dict[str, Any] | None:
        """Return the content in today's format, or None if the file does not exist yet."""
        try:
            data = json.loads(self.path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self.refusal(f"cannot be read ({error.strerror})") from None
        except (ValueError, RecursionError):
            raise self.refusal("is damaged, or is not a checkpoint") from None
        if not isinstance(data, dict) or data.get("kind") != _KIND:
            raise self.refusal("is not a checkpoint")
        if data.get("format") not in range(1, FORMAT + 1):
            raise self.refusal(f"has format {data.get('format')}, which needs a later version")
        if data.get("checksum") != _checksum(data.get("content")):
            raise self.refusal("is damaged: its checksum is wrong")
        try:
            self.format, self.version = data["format"], data["version"]
            content = migrations.migrated(data["content"], self.format)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise self.damage(error) from None
        self.checksum = _checksum(content)
        return content

    def create(self, content: Mapping[str, Any]) -> None:
        """Write a new file. A wrong path is an error, so that it is found before any sampling."""
        try:
            self._write(content)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise UsageError(
                    f"cannot write the checkpoint {self.path}: {error.strerror}; name a file in "
                    "a folder that you can write to"
                ) from None
            self._warn_of(error)

    def update(self, content: Mapping[str, Any]) -> None:
        """Replace the content. A failure is only a warning, since the answer does not need it."""
        try:
            self._write(content)
        except OSError as error:
            self._warn_of(error)

    def release(self) -> None:
        self._file.release()

    def refusal(self, reason: str) -> UsageError:
        return UsageError(
            f"the checkpoint {self.path} {reason}. It is untouched; to start anew, name another"
        )

    def damage(self, error: Exception) -> UsageError:
        return self.refusal(f"is damaged ({type(error).__name__}: {error})")

    def _write(self, content: Mapping[str, Any]) -> None:
        checksum = _checksum(content)
        header = {"kind": _KIND, "format": FORMAT, "version": __version__, "checksum": checksum}
        self._file.write(json.dumps({**header, "content": content}, allow_nan=False).encode())
        self.checksum, self.write_failure = checksum, None

    def _warn_of(self, error: OSError) -> None:
        failure = (
            f"cannot write the checkpoint {self.path}: {error.strerror}. The answer is not "
            "affected, but new samples are not saved until it can be written"
        )
        if failure != self.write_failure:
            log.warning("%s", failure)
        self.write_failure = failure


def _checksum(content: object) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()
