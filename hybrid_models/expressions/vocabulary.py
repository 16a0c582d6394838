"""The names that a model declares, besides its plain variables, parameters and modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.table import Table


@dataclass(frozen=True)
class Vocabulary:
    """A model's indices, arrays, definitions and tables. It is filled in as the model is read."""

    indices: dict[str, int] = field(default_factory=dict)
    """The number of values that each index runs over."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The whole-numbered parameters that decide those numbers."""
    derived: dict[str, Expr] = field(default_factory=dict)
    """The formula of each parameter that is given in terms of others, after those that it uses."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each array of variables, parameters or definitions."""
    definitions: dict[str, Expr] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        return not (self.indices or self.shapes or self.definitions or self.tables)


def entry_name(array: str, subscripts: Sequence[int]) -> str:
    """Return a name such as ``A[0,1]``. An array's entry is a variable or parameter like any
    other."""
    return f"{array}[{','.join(map(str, subscripts))}]" if subscripts else array
