"""The names that a model declares, besides its plain variables, parameters and modes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import Expr
from hybrid_models.expressions.table import Table

ENTRY_TIME = "entry time of "
"""With a component's name or ``mode`` after it, this names the variable that ``since`` reads."""
COUNT = "count of "
"""With a transition's name after it, this names the variable that ``count`` reads. Neither can be a
user's name, which has no spaces."""
DUE_TIME = "due time"
"""This is part of the name of the variable that holds the time at which an ``after`` fires."""


@dataclass(frozen=True)
class Vocabulary:
    """A model's indices, arrays, definitions, tables, components and named transitions.

    It is filled in as the model is read.
    """

    indices: dict[str, int] = field(default_factory=dict)
    """The number of values that each index runs over."""
    sizes: dict[str, int] = field(default_factory=dict)
    """The whole-numbered parameters that decide those numbers."""
    derived: dict[str, Expr] = field(default_factory=dict)
    """The formula of each parameter that is given in terms of others, after those that it uses."""
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each array of variables, parameters, definitions, components or transitions."""
    definitions: dict[str, Expr] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    named_values: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The names of the values, for each index that has them."""
    axis_names: dict[tuple[str, int], tuple[str, ...]] = field(default_factory=dict)
    """The names of the places along an axis, by the array and the number of the axis."""
    components: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The modes of each component, and of each array of them. A component is lowered to a variable
    of the same name, which holds the place of its mode in this list."""
    transitions: dict[str, list[str]] = field(default_factory=dict)
    """For each name that transitions have, the names of their copies, such as ``failure[fan]``."""
    history: dict[str, Expr] = field(default_factory=dict)
    """A variable's value before time 0, as an expression of t, if [history] gives one."""
    delayed: dict[str, tuple[str, Expr]] = field(default_factory=dict)
    """The variable and the lag of each name such as ``x(t - lag)`` that has been read."""

    @property
    def is_empty(self) -> bool:
        return not (self.indices or self.shapes or self.definitions or self.tables)

    def entry_name(self, array: str, subscripts: Sequence[int]) -> str:
        """Return a name such as ``A[0,1]``, or ``unit[fan]`` where the axis has named places."""
        own = array.removeprefix(ENTRY_TIME).removeprefix(COUNT)
        shown: list[int | str] = []
        for axis, k in enumerate(subscripts):
            names = self.axis_names.get((own, axis), ())
            shown.append(names[k] if 0 <= k < len(names) else k)
        return entry_name(array, shown)


def as_written(variable: str) -> str:
    """Return what a user writes in order to read a variable, such as ``since(crew)``."""
    for prefix, function in ((ENTRY_TIME, "since"), (COUNT, "count")):
        if variable.startswith(prefix):
            return f"{function}({variable.removeprefix(prefix)})"
    return variable


def entry_name(array: str, subscripts: Sequence[int | str]) -> str:
    """Return a name such as ``A[0,1]``. An array's entry is a variable or parameter like any
    other."""
    return f"{array}[{','.join(map(str, subscripts))}]" if subscripts else array
