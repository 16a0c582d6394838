"""Users' text, made harmless to show."""

import re

# Control characters but for tab and newline, marks that reorder a line, and undecodable bytes.
_ACTIVE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def inert(text: str) -> str:
    """With whatever a terminal would act on written as an escape."""
    return _ACTIVE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str, width: int | None = None) -> str:
    line = inert(" ".join(text.split()))
    return line if width is None or len(line) <= width else f"{line[: width - 3]}..."
