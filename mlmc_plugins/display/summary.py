"""A ``Summary`` holds what is said about a result, apart from how it is laid out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

Fact = tuple[str, str]
"""A fact is one line of a summary: a label, such as ``status``, and its text."""

Table = Sequence[Sequence[str]]
"""A table is a sequence of rows of text, of which the first is the heading."""


@dataclass(frozen=True, kw_only=True)
class Summary:
    """The parts of a printed result, in the order in which they are shown."""

    title: str
    tables: Sequence[Table] = ()
    facts: Sequence[Fact]
    warnings: Sequence[str]
    error_budget: Mapping[str, float] = field(default_factory=dict)
    """HTML draws these errors as bars. Plain text leaves them out."""
    details: Mapping[str, Table] = field(default_factory=dict)
    """HTML shows each of these tables folded, under its title. Plain text leaves them out."""


def applicable(facts: Iterable[tuple[str, str | None]]) -> list[Fact]:
    """Keep the facts that have a text. A fact that does not apply to a result has none."""
    return [(label, text) for label, text in facts if text]


def table_of(headings: Sequence[str], rows: Sequence[Sequence[str | None]]) -> Table:
    """Make a table in which None is shown as a dash, and a column of only None is left out."""
    shown = [i for i in range(len(headings)) if any(row[i] is not None for row in rows)]
    return [[_or_dash(row[i]) for i in shown] for row in (headings, *rows)]


def _or_dash(cell: str | None) -> str:
    return "-" if cell is None else cell
