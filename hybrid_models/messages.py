"""Build the parts of an error message: the place, the offending text and the likely fix."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

from hybrid_models.errors import ModelError

KeyPath: TypeAlias = tuple[str | int, ...]

_WIDTH = 80
"""A message shows at most this many characters of a user's text."""

NO_COMPLEX = "Complex values are not offered: give the real and the imaginary part a variable each."


@dataclass(frozen=True)
class Place:
    """A table or a key in a model. ``place / key`` goes one level down."""

    source: str
    lines: Mapping[KeyPath, int] = field(default_factory=dict)
    """The line of the file on which each key is, if the model came from a file."""
    path: KeyPath = ()

    def __truediv__(self, key: str | int) -> Place:
        return Place(self.source, self.lines, (*self.path, key))

    def __str__(self) -> str:
        parts = [self.source]
        enclosing = (self.path[:length] for length in range(len(self.path), 0, -1))
        if line := next((self.lines[path] for path in enclosing if path in self.lines), None):
            parts.append(f"line {line}")
        keys = self.path
        if len(keys) > 1 and isinstance(keys[1], int):
            parts.append(f"transition {keys[1] + 1}")
            keys = keys[2:]
        if keys:
            parts.append(clip(".".join(map(str, keys))))
        return ", ".join(parts)

    def error(self, message: str) -> ModelError:
        return ModelError(f"{self}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this place in front of the errors of code that does not know where it is."""
        try:
            yield
        except ModelError as error:
            raise self.error(str(error)) from error.__cause__


def clip(text: str, width: int = _WIDTH) -> str:
    """Put text on one short line, and escape any characters that a terminal would act on."""
    line = " ".join(text.split())
    if len(line) > width:
        line = f"{line[: width - 3]}..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def quote(text: str) -> str:
    return f"'{clip(text)}'"


def listing(words: Iterable[str], most: int = 16) -> str:
    shown = [clip(word) for word in words]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggest(word: str, known: Iterable[str], plural: str) -> str:
    """Return a sentence that names the likeliest of the known words, or else lists them."""
    choices = list(known)
    folded = {_folded(choice): choice for choice in choices}
    if close := difflib.get_close_matches(_folded(word), folded, n=1):
        return f"Did you mean {quote(folded[close[0]])}?"
    return f"The {plural} are: {listing(choices)}." if choices else f"There are no {plural}."


def _folded(word: str) -> str:
    return unicodedata.normalize("NFKC", word[:_WIDTH]).casefold()


def two_thresholds(variable: str) -> str:
    """Return the advice for a threshold that a noisy variable would cross infinitely often."""
    return (
        "Use two thresholds: give a component the modes low and high, with "
        f'when = "{variable} >= 1" from low to high and when = "{variable} <= 0.9" back'
    )
