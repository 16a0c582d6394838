"""Get the text of a model file, however it was saved."""

import codecs
from pathlib import Path

from hybrid_models import limits
from hybrid_models.errors import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path) -> tuple[str, list[str]]:
    """The file's text with Unix line ends, and a warning if its encoding had to be guessed."""
    data = _read_bytes(path)
    marked = _marked_encoding(data)
    warnings = []
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise ModelError(f"{path}: this is not plain text. Save it as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        line = data.count(b"\n", 0, error.start) + 1
        warnings.append(
            f"{path}, line {line}: this is not UTF-8, so the file was read as Windows-1252, in "
            f"which the character is {text[error.start]!r}. Save it as UTF-8 to be sure."
        )
    if "\0" in text:
        raise ModelError(f"{path}: this is not plain text. Save it as UTF-8.")
    # Old Windows tools end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), warnings


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise ModelError(f"{path}: the file cannot be read: {error.strerror}.") from None
    if len(data) > limits.FILE_BYTES:
        raise ModelError(f"{path}: the file is over the limit of {limits.FILE_BYTES:,} bytes.")
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if even + odd > len(data) / 4:  # UTF-16 without a mark: ASCII has a zero in every other byte.
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
