"""Lists of variables from which each lane picks one by its number, as the program runs.

For example, each lane adds 1 to the count of the transition that it has just fired. In a short
list, the number is compared with every index. A long list is kept in a ``LaneArray``, and a
variable's array and index are then called its *home*. Statements may still use it by name. Just
before compiling, ``with_reads_and_writes`` turns each such use into a read or a write of the array.
"""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

from hybrid_models.expressions.expr import (
    Expr,
    Substitution,
    apply,
    select,
    total,
    walk_with_allowances,
)
from mlmc_plugins.compiler.program import (
    Assign,
    Block,
    LaneArray,
    Let,
    Operand,
    Program,
    Read,
    Statement,
    Write,
    entry_of,
)
from mlmc_plugins.compiler.traversal import expressions_of, flattened, substituted


@contextlib.contextmanager
def counting(program: Program, first: Operand, end: Operand) -> Iterator[Expr]:
    """Repeat the statements within for each whole number from ``first`` to just below ``end``."""
    count = program.local("count", first)
    with program.repeat_while(count < end):
        yield count
        program.assign({count: count + 1})


class NumberedVariables:
    """A list of variables, from which each lane may choose a different one."""

    def __init__(self, program: Program, variables: Sequence[Expr], in_array: bool) -> None:
        self._program, self.variables = program, variables
        self._array = LaneArray(len(variables)) if in_array else None
        if self._array is not None:
            program.homes |= {x: (self._array, k) for k, x in enumerate(variables)}

    def read(self, number: Expr) -> Expr:
        if self._array is not None:
            return self._program.read(self._array, number)
        terms = (select(apply("eq", number, k), x, 0) for k, x in enumerate(self.variables))
        return self._program.let(total(terms))

    def write(self, number: Expr, value: Expr) -> None:
        if self._array is not None:
            self._program.write(self._array, number, value)
        else:
            numbered = enumerate(self.variables)
            self._program.assign({x: select(apply("eq", number, k), value, x) for k, x in numbered})

    def add_one(self, number: Expr) -> None:
        if self._array is not None:
            self.write(number, self.read(number) + 1)
        else:
            numbered = enumerate(self.variables)
            self._program.assign({x: x + apply("eq", number, k) for k, x in numbered})

    def fill(self, constants: Sequence[Expr]) -> None:
        """Give each variable its value, which may depend on parameters only."""
        program = self._program
        if self._array is None:
            program.assign(dict(zip(self.variables, constants, strict=True)))
            return
        with counting(program, 0, len(constants)) as k:
            program.write(self._array, k, program.read(program.constant_table(constants), k))


def with_reads_and_writes(program: Program) -> Program:
    """Return the same program, with no use by name of a variable whose home is an array."""
    if not (program.homes or program.kept):
        return program
    new = copy.copy(program)
    kept = Substitution(program.kept)
    new.passes = [replace(p, body=[*_rewritten(program, p.body, kept, {})]) for p in program.passes]
    new.variables = [x for x in program.variables if x not in program.homes]
    new.counters = [x for x in program.counters if x not in program.homes]
    return new


def _rewritten(
    program: Program, statements: Sequence[Statement], kept: Substitution, copies: dict[Expr, Expr]
) -> Iterator[Statement]:
    """``copies`` has the name under which each variable was last read, if that is still valid."""
    homes = program.homes
    for statement in statements:
        if program.kept:
            statement = substituted(statement, kept)
        changed = _arrays_changed_by(program, statement)
        wanted = [n for n in walk_with_allowances(expressions_of(statement)) if n in homes]
        for x in (x for x in wanted if x not in copies):
            copies[x] = program.new_name("entry")
            yield Read(copies[x], homes[x][0], entry_of(*homes[x]))
        if wanted:
            statement = substituted(statement, Substitution(copies))
        unchanged = {x: each for x, each in copies.items() if homes[x][0] not in changed}
        match statement:
            case Block(_, body, repeats):
                assert not repeats or unchanged.keys() >= set(wanted), "a loop changes its own test"
                within = dict(unchanged if repeats else copies)
                yield replace(statement, body=[*_rewritten(program, body, kept, within)])
            case Assign(values) if changed:
                new = {x: program.new_name("entry") for x in values if x in homes}
                yield from (Let(new[x], values[x]) for x in new)
                yield from (Write(homes[x][0], entry_of(*homes[x]), new[x]) for x in new)
                if others := {x: value for x, value in values.items() if x not in homes}:
                    yield replace(statement, values=others)
            case _:
                yield statement
        copies = unchanged


def _arrays_changed_by(program: Program, statement: Statement) -> set[object]:
    changed: set[object] = set()
    for each in flattened([statement]):
        if isinstance(each, Write):
            changed.add(each.array)
        elif isinstance(each, Assign):
            changed.update(program.homes[x][0] for x in each.values if x in program.homes)
    return changed
