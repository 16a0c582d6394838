"""This module checks and writes the files of ``--plot``, ``--report`` and ``--csv``."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mlmc_plugins.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = {"plot": (".png", ".svg", ".pdf"), "report": (".html", ".htm"), "csv": (".csv",)}


@dataclass(frozen=True)
class Destination:
    """A file that an option has asked for."""

    option: str
    path: Path

    @classmethod
    def of(
        cls, option: str, name: str | None, inputs: Mapping[str, str | None]
    ) -> "Destination | None":
        """Check the file that an option names, or return None if the option was not given.

        The file is refused if it cannot be written, or if it is one of the ``inputs``. Those map a
        description, such as "the model", to a path. Checking now saves a long run from being lost.
        """
        if name is None:
            return None
        found = cls(option, Path(os.path.expanduser(name)))
        if found.path.suffix.lower() not in _SUFFIXES[option]:
            raise found._refusal(f"its name must end in {' or '.join(_SUFFIXES[option])}")
        try:
            for role, other in inputs.items():
                if other and _is_same_file(found.path, os.path.expanduser(other)):
                    raise found._refusal(f"it is {role}; name another file")
            found._try_writing()
        except OSError as error:
            raise found._refusal(error.strerror) from None
        return found

    def write(self, content: bytes) -> None:
        try:
            self.path.write_bytes(content)
        except OSError as error:
            raise self._refusal(error.strerror) from None

    def draw(self, figure: "Figure") -> None:
        """Write a figure in the format that the file's suffix names."""
        from mlmc_plugins.output.figures import rendered

        self.write(rendered(figure, self.path.suffix[1:].lower()))

    def _try_writing(self) -> None:
        """Test that the file can be written, without changing it or leaving a new one behind."""
        target = Path(os.path.realpath(self.path))
        if not target.parent.is_dir():
            raise self._refusal(f"there is no folder {self.path.parent}")
        if (existed := target.exists()) and not target.is_file():
            raise self._refusal("it is not a plain file")
        target.open("ab").close()
        if not existed:
            target.unlink()

    def _refusal(self, reason: str | None) -> UsageError:
        return UsageError(f"cannot write the {self.option} to {self.path}: {reason}")


def _is_same_file(path: Path, other: str) -> bool:
    if path.exists() and os.path.exists(other):
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)
