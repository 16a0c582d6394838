"""Define what a property is, once it has been read."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hybrid_models.expressions.expr import Expr, node


class Until(NamedTuple):
    """The formula ``hold U[start, end] goal``. With no time bound, ``end`` is infinite.

    ``F goal`` is ``true U goal``, and ``G safe`` is the negation of ``F !safe``.
    """

    hold: Expr
    goal: Expr
    start: float
    end: float

    @classmethod
    def of(cls, n: Expr) -> "Until":
        return cls(n.args[0], n.args[1], *n.value)

    @property
    def node(self) -> Expr:
        return node("until", (self.hold, self.goal), (self.start, self.end))


@dataclass(frozen=True, eq=False)
class Property:
    """A question about a model.

    The ``body`` sees the path only through ``until`` and ``call`` nodes, and is a condition if
    ``kind`` is P. A call has the functional's arguments as written, with constants worked out.
    """

    text: str
    kind: Literal["P", "E", "S"]
    body: Expr
    given: Expr | None = None
    relation: Literal["<", "<=", ">", ">="] | None = None
    bound: float | None = None
    name: str | None = None
    """The name that the model gives it, if any."""
    spellings: Mapping[Expr, str] = field(default_factory=dict)
    """The text of each condition in it, for use in messages."""

    @property
    def is_probability(self) -> bool:
        """Whether the answer lies in [0, 1], as a probability and a share of the time do."""
        return self.kind != "E"
