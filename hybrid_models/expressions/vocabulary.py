"""The names that a model declares, besides its plain variables, parameters and modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.table import Table


@dataclass(frozen=True)
class Vocabulary:
    """It is filled in as the model is read."""

    indices: dict[str, int] = field(default_factory=dict)
    """How many values each runs over."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The whole-numbered parameters that decide that."""
    derived: dict[str, Expr] = field(default_factory=dict)
    """The formula of each parameter that is given in terms of others, after those that it uses."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """Of each array of variables, parameters or definitions."""
    definitions: dict[str, Expr] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        return not (self.indices or self.shapes or self.definitions or self.tables)


def entry_name(array: str, subscripts: Sequence[int]) -> str:
    """Such as ``A[0,1]``. The entry of an array is a variable or a parameter like any other."""
    return f"{array}[{','.join(map(str, subscripts))}]" if subscripts else array
