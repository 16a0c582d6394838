"""Read the text of a model file or a data file."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from hybrid_models.errors import ModelError

_ENCODINGS = ["utf_32", "utf_16", "utf_8", "cp1252", "latin_1"]
"""A file is read in the first of these in which it is valid. The first two need a byte-order mark.

Every file is valid Latin-1, so one in another code page is still read rightly where it is ASCII.
"""


class Decoded(NamedTuple):
    text: str
    """The text, with Unix line ends."""
    warnings: tuple[str, ...] = ()
    """A warning if the file is not Unicode, as its letters outside ASCII may then be misread."""

    @contextlib.contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Add the warning to any error in the text, since a misread letter may be its cause."""
        try:
            yield
        except ModelError as error:
            raise ModelError(" ".join([str(error), *self.warnings])) from error.__cause__


def read_text(path: Path, limit: int, shown: str) -> Decoded:
    """Read a file of at most ``limit`` bytes, which messages call ``shown``."""
    text, encoding = _decoded(_read_bytes(path, limit, shown))
    # Old Windows tools end a file with Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise ModelError(
            f"{shown}: this is not plain text, or it is UTF-16 without a byte-order mark. "
            "Save it as UTF-8."
        )
    if encoding.startswith("utf") or text.isascii():
        return Decoded(text)
    number = next(n for n, line in enumerate(text.split("\n"), 1) if not line.isascii())
    warning = (
        f"{shown}, line {number}: this is not UTF-8, so the file was read as Western European "
        "text, and its letters may be wrong. Save it as UTF-8."
    )
    return Decoded(text, (warning,))


def _decoded(data: bytes) -> tuple[str, str]:
    """Return the text, and the first of the encodings in which it can be read."""
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig"), "utf_8"
    import charset_normalizer  # It is imported late because few files need it.

    readings = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False
    )
    reading = min(readings, key=lambda each: _ENCODINGS.index(each.encoding))
    return str(reading), reading.encoding


def _read_bytes(path: Path, limit: int, shown: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ModelError(f"{shown}: the file cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise ModelError(f"{shown}: the file is over the limit of {limit:,} bytes.")
    return data
