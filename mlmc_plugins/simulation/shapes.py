"""Groups the expressions of many transitions by their *shape*, so that each shape is compiled once.

The rates ``2 * A * B`` and ``0.1 * C * D`` both have the shape c₀ x₀ x₁. A table has a row for each
transition, with the number of its shape, its constants c and the places of its variables x in an
array. One piece of code then serves them all, whichever transition each lane needs.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from hybrid_models.expressions.expr import (
    ZERO,
    Expr,
    apply,
    const,
    name,
    node,
    operands_of,
    substitute,
    walk_with_allowances,
)
from hybrid_models.expressions.operations import NUMPY
from mlmc_plugins.compiler.arrays import NumberedVariables
from mlmc_plugins.compiler.program import Program

Parts: TypeAlias = Sequence[Sequence[Expr]]
"""The expressions of one transition, in lists that mean something to the caller."""

_FEWEST_ALIKE = 3
"""With fewer transitions than this, a shape's code is hardly shorter than their own."""


class Shape(NamedTuple):
    """Transitions whose expressions differ only in their constants and their variables."""

    template: Expr
    """A node whose arguments are the parts. They have stand-ins wherever the members differ."""
    constants: dict[int, Sequence[Expr]]
    """What each member, by its number, has in place of ``_constant(0)``, ``_constant(1)``, …"""
    variables: dict[int, Sequence[Expr]]
    """The same for ``_variable(0)``, ``_variable(1)``, …, which are in their order of use."""


def _constant(k: int) -> Expr:
    return name(f"@constant {k}")


def _variable(k: int) -> Expr:
    return name(f"@variable {k}")


def constant_nodes(roots: Sequence[Expr], parameters: Container[str]) -> set[Expr]:
    """Return the nodes under the roots that depend only on numbers and these parameters."""
    found: set[Expr] = set()
    for n in walk_with_allowances(roots):
        if n.op == "name":
            is_constant = n.value in parameters
        else:
            is_pure = n.op in NUMPY or n.op in ("const", "table", "allowance")
            is_constant = is_pure and found.issuperset(operands_of(n))
        if is_constant:
            found.add(n)
    return found


def shapes_of(
    members: Mapping[int, Parts], parameters: Container[str], variables: Container[Expr]
) -> list[Shape]:
    """Return the shapes that several members share. Only these ``variables`` may differ."""
    alike: dict[Expr, Shape] = {}
    for number, parts in members.items():
        root = node("parts", [node("part", part) for part in parts])
        template, constants, own = _with_stand_ins(root, parameters, variables)
        shape = alike.setdefault(template, Shape(template, {}, {}))
        shape.constants[number], shape.variables[number] = constants, own
    return [_narrowed(shape) for shape in alike.values() if len(shape.constants) >= _FEWEST_ALIKE]


def _with_stand_ins(
    root: Expr, parameters: Container[str], variables: Container[Expr]
) -> tuple[Expr, list[Expr], list[Expr]]:
    """Put stand-ins for the constants and variables, and return the result and what they replace.

    Each use of a constant has its own stand-in, so two that are equal by chance change no shape.
    """
    fixed, new = constant_nodes([root], parameters), dict[Expr, Expr]()
    constants: list[Expr] = []
    own: list[Expr] = []
    for n in (n for n in walk_with_allowances([root]) if n not in fixed):
        op, operands, args = n.op, operands_of(n), []
        if op == "sub" and operands[1] in fixed:  # So n - 1 has the shape of n + 1.
            op, operands = "add", (operands[0], -operands[1])
        for i, a in enumerate(operands):
            if a in new:
                args.append(new[a])
            elif op == "pow" and i == 1 and a.op == "const" and (2 * a.value).is_integer():
                args.append(a)  # Such a power compiles to products and a root.
            else:
                args.append(_constant(len(constants)))
                constants.append(a)
        if n in variables:
            new[n] = _variable(len(own))
            own.append(n)
        elif op == "allowance":
            new[n] = node(op, value=args[0])
        else:
            new[n] = node(op, args, (n.value[0], len(new)) if op == "draw" else n.value)
    return new[root], constants, own


def _narrowed(shape: Shape) -> Shape:
    """Put back the constants and the variables that all the members share."""
    replacements, kept = {}, list[dict[int, Sequence[Expr]]]()
    for stand_in, rows in ((_constant, shape.constants), (_variable, shape.variables)):
        differing: dict[tuple[Expr, ...], Expr] = {}
        for k, column in enumerate(zip(*rows.values(), strict=True)):
            if len(set(column)) == 1:
                replacements[stand_in(k)] = column[0]
            else:
                replacements[stand_in(k)] = differing.setdefault(column, stand_in(len(differing)))
        kept.append({number: [c[i] for c in differing] for i, number in enumerate(rows)})
    return Shape(substitute([shape.template], replacements)[0], *kept)


class Row(NamedTuple):
    """What a lane has read about one transition."""

    shape: Expr
    """The number of its shape, or -1 if it has none."""
    rank: Expr
    """Its place among the members of its shape."""
    constants: Sequence[Expr]
    places: Sequence[Expr]
    values: Sequence[Expr]
    """Local variables with the values of its variables."""


class ShapeTable:
    """Writes the statements that look up a transition's shape, constants and variables."""

    def __init__(
        self, program: Program, shapes: Sequence[Shape], state: NumberedVariables, transitions: int
    ) -> None:
        """``state`` has the shapes' variables, and then a spare one that fills up short rows."""
        self._program, self._shapes, self._state = program, shapes, state
        self.members = {number for shape in shapes for number in shape.constants}
        self._constants = max((len(c) for s in shapes for c in s.constants.values()), default=0)
        self._variables = max((len(x) for s in shapes for x in s.variables.values()), default=0)
        places = {x: const(k) for k, x in enumerate(state.variables)}
        spare = const(len(places) - 1)
        blank = [const(-1), ZERO, *[ZERO] * self._constants, *[spare] * self._variables]
        rows = [[*blank] for _ in range(transitions)]
        for k, shape in enumerate(shapes):
            for rank, (number, constants) in enumerate(shape.constants.items()):
                first, variables = 2 + self._constants, shape.variables[number]
                rows[number][: 2 + len(constants)] = const(k), const(rank), *constants
                rows[number][first : first + len(variables)] = map(places.__getitem__, variables)
        self._width = len(blank)
        self._table = program.constant_table([e for row in rows for e in row] if shapes else [])

    def read(self, transition: Expr) -> Row:
        program = self._program
        first = program.let(transition * self._width)
        shape, rank, *others = (program.read(self._table, first + k) for k in range(self._width))
        constants, places = others[: self._constants], others[self._constants :]
        values = [program.local("its variable", self._state.read(place)) for place in places]
        return Row(shape, rank, constants, places, values)

    def cases(self, row: Row) -> Iterator[tuple[Expr, tuple[int, ...], Parts]]:
        """Yield for each shape the condition that the row has it, its members, and its parts."""
        stand_ins = {_constant(k): c for k, c in enumerate(row.constants)}
        stand_ins |= {_variable(k): x for k, x in enumerate(row.values)}
        for k, shape in enumerate(self._shapes):
            parts = [substitute(part.args, stand_ins) for part in shape.template.args]
            yield apply("eq", row.shape, k), tuple(shape.constants), parts

    def write_back(self, row: Row, changed: Container[Expr]) -> None:
        """Store those of the row's values that some shape has ``changed``."""
        for place, value in zip(row.places, row.values, strict=True):
            if value in changed:
                self._state.write(place, value)
