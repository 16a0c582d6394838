"""This module makes a user's text safe to print, so that it cannot control the terminal."""

import re

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
"""This matches the control characters other than tab and newline, the marks that reorder a line,
and the surrogates that stand for bytes which could not be decoded."""


def escape_controls(text: str) -> str:
    """Replace each character that a terminal would act on by its Python escape sequence."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str, width: int | None = None) -> str:
    """Join the text into one safe line, and cut it to ``width`` characters if that is given."""
    line = escape_controls(" ".join(text.split()))
    return line if width is None or len(line) <= width else f"{line[: width - 3]}..."
