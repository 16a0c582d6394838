"""A small language for writing what one path does, which then runs on many side by side.

Python code that builds a ``Program`` runs once, and records statements. They read as if they
were about a single path::

    steps = program.variable("steps")
    with program.repeat_while(x < 1):
        program.assign({x: 2 * x, steps: steps + 1})

Each *lane* of a vector has its own copy of every variable. ``when`` and ``repeat_while`` switch
off the lanes whose condition is false, and skip their body once all are off. An expression is
worked out by the statement that uses it, from the values that its variables have then. Any name
that the program did not make is a parameter.

A program has one or more *passes*. A pass is a list of statements that a lane runs from start to
end, such as those of one substep. The variable ``phase`` holds the number of the pass that each
lane needs next, so a pass assigns to it in order to send its lane on to another.

Lanes that need the same pass are packed into full vectors, so a lane that meets an event does not
hold up the others. The run ends when no lane's phase has a pass.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from hybrid_models.expressions.expr import ONE, ZERO, Array, Expr, const, name

Operand: TypeAlias = Expr | float
Callback: TypeAlias = Callable[[Array], Any]
"""A Python function from an array of shape (arguments, lanes) to one of (results, lanes)."""
LANE = name("@lane")
"""This holds the lane's number, by which it finds its part of a ``LaneArray``."""


@dataclass(frozen=True, eq=False)
class Table:
    """An array that all lanes share. Python supplies its contents for each run."""

    label: str


@dataclass(frozen=True, eq=False)
class LaneArray:
    """An array of which each lane has its own."""

    length: int
    is_stack: bool = False
    """Whether it is seldom used beyond its first few entries."""


@dataclass(frozen=True)
class Let:
    """Gives a name to the present value of an expression."""

    target: Expr
    value: Expr


@dataclass(frozen=True)
class Assign:
    """Changes several variables at once."""

    values: Mapping[Expr, Expr]


@dataclass(frozen=True)
class Block:
    """Runs its body on the lanes where the condition holds: once, or for as long as it does."""

    condition: Expr
    body: list[Statement] = field(default_factory=list)
    repeats: bool = False
    is_rare: bool = False
    """Whether most lanes skip the body. This affects only speed; see ``speculation``."""
    is_usual: bool = False
    """Whether most lanes run the body, so that a branch round it would only cost time."""
    results: Set[Expr] = frozenset()
    """The variables that it may change, and that are read later. ``liveness`` fills this in."""


@dataclass(frozen=True)
class Read:
    target: Expr
    array: Table | LaneArray
    index: Expr


@dataclass(frozen=True)
class Write:
    array: Table | LaneArray
    index: Expr
    value: Expr


@dataclass(frozen=True)
class Claim:
    """Takes the next number from a counter that all lanes share."""

    target: Expr
    counter: Table


@dataclass(frozen=True)
class Call:
    """Calls Python. If it does not return, its result is an exception that ends the run."""

    function: Callback
    arguments: tuple[Expr, ...]
    results: tuple[Expr, ...]
    returns: bool = True


Statement: TypeAlias = Let | Assign | Block | Read | Write | Claim | Call


@dataclass(frozen=True)
class Pass:
    """The statements that a lane runs when it is in a phase."""

    phase: int
    body: list[Statement]
    expected: list[Expr] = field(default_factory=list)
    """Conditions that usually hold at its start. They affect only speed; see ``speculation``."""
    often_zero: list[Expr] = field(default_factory=list)
    """Variables that are all 0 throughout many runs. The quick version has a case for that."""
    is_quick: bool = False
    """Whether it is the quick version of another pass."""


class Program:
    """The passes of a program, and the methods that write their statements."""

    def __init__(self) -> None:
        self.passes: list[Pass] = []
        self.variables: list[Expr] = []
        """The state of a lane. Each starts at 0, and keeps its value from pass to pass."""
        self.counters: list[Expr] = []
        self.names = {LANE}
        self.homes: dict[Expr, tuple[LaneArray, int]] = {}
        """For each variable that is kept in an array, the array and its index; see ``arrays``."""
        self.kept: dict[Expr, Expr] = {}
        """The program keeps these expressions' values in variables, and reads those instead."""
        self.constant_tables: dict[Table, Sequence[Expr]] = {}
        """The tables whose entries are expressions of the parameters."""
        self._open: list[list[Statement]] = []
        self._serial = itertools.count()
        self.phase = self.variable("phase")
        """The variable that says which pass a lane needs next."""

    @contextlib.contextmanager
    def in_phase(self, phase: int) -> Iterator[None]:
        """Write the pass for a phase, from the statements within.

        The scheduler goes round the passes in the order in which they were written.
        """
        self.passes.append(Pass(phase, []))
        with self.filling(self.passes[-1].body):
            yield

    def variable(self, label: str) -> Expr:
        """Return a new variable. The label is only for debugging, and need not be unique."""
        return self.declare(self.new_name(label))

    def counter(self, label: str) -> Expr:
        """Return a new variable that is only added to. Python can ask for its sum over lanes."""
        self.counters.append(symbol := self.variable(label))
        return symbol

    def declare(self, symbol: Expr) -> Expr:
        """Make a name that already exists, such as one of the model's, a variable."""
        self.variables.append(symbol)
        self.names.add(symbol)
        return symbol

    def constant_table(self, entries: Sequence[Expr]) -> Table:
        """Return a new table, which ``Machine.constant_tables`` fills with the entries' values."""
        self.constant_tables[table := Table("constants")] = entries
        return table

    def local(self, label: str, value: Operand) -> Expr:
        """Return a new variable with a first value, for use only within the present block."""
        self.assign({(symbol := self.variable(label)): value})
        return symbol

    def let(self, value: Expr) -> Expr:
        """Return a name for the value that an expression has now. It lasts until the block ends."""
        if value.op == "const":
            return value
        self._open[-1].append(Let(target := self.new_name("let"), value))
        return target

    def assign(self, values: Mapping[Expr, Operand]) -> None:
        """Change several variables. All the new values are computed before any of them changes."""
        changes = {x: _expression(value) for x, value in values.items() if value is not x}
        if changes:
            self._open[-1].append(Assign(changes))

    def when(
        self, condition: Expr, rare: bool = False, usual: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Run the statements within only on the lanes where the condition holds.

        Lanes that need a ``rare`` block are set aside, and are served together. A ``usual`` one is
        never skipped. Neither hint changes a result.
        """
        return self._block(Block(condition, is_rare=rare, is_usual=usual))

    def repeat_while(
        self, condition: Expr, usually_once: bool = False
    ) -> contextlib.AbstractContextManager[None]:
        """Repeat the statements within, on each lane for as long as its condition holds.

        Most lanes are expected not to enter the loop at all, or with ``usually_once``, to run its
        body just once. This affects only speed.
        """
        return self._block(Block(condition, repeats=True, is_rare=not usually_once))

    def expect(self, condition: Expr) -> None:
        """Say that a condition usually holds at the start of the present pass."""
        if condition.op != "const":
            self.passes[-1].expected.append(condition)

    def often_zero(self, *variables: Expr) -> None:
        """Say that in many runs these variables are all 0 at the start of the present pass."""
        self.passes[-1].often_zero.extend(x for x in variables if x is not ZERO)

    def read(self, array: Table | LaneArray, index: Operand) -> Expr:
        """Return an entry of an array. The index is not checked, here or in ``write``."""
        self._open[-1].append(Read(target := self.new_name("read"), array, entry_of(array, index)))
        return target

    def write(self, array: Table | LaneArray, index: Operand, value: Operand) -> None:
        self._open[-1].append(Write(array, entry_of(array, index), _expression(value)))

    def claim(self, counter: Table) -> Expr:
        """Return the table's one entry, and add 1 to it. No two lanes get the same number."""
        self._open[-1].append(Claim(target := self.new_name("claim"), counter))
        return target

    def call(self, function: Callback, arguments: Iterable[Operand], results: int) -> list[Expr]:
        """Wait for Python, which serves all the lanes that wait here in one batch."""
        targets = [self.new_name("result") for _ in range(results)]
        self._open[-1].append(Call(function, (*map(_expression, arguments),), (*targets,)))
        return targets

    def abort(self, function: Callback, arguments: Iterable[Operand]) -> None:
        """End the whole run, with the exception that the function returns."""
        self._open[-1].append(Call(function, (*map(_expression, arguments),), (), returns=False))

    def extend(self, statements: Iterable[Statement]) -> None:
        """Add statements that were written earlier, by ``filling`` a list."""
        self._open[-1].extend(statements)

    def reserve(self) -> list[Statement]:
        """Return a place for statements that will be written later, by ``filling``."""
        self._open[-1].append(block := Block(ONE))
        return block.body

    @contextlib.contextmanager
    def filling(self, place: list[Statement]) -> Iterator[None]:
        """Send the statements within to a place that ``reserve`` gave."""
        self._open.append(place)
        yield
        self._open.pop()

    def new_name(self, label: str) -> Expr:
        symbol = name(f"@{label}#{next(self._serial)}")  # No model can use a name with an @.
        self.names.add(symbol)
        return symbol

    @contextlib.contextmanager
    def _block(self, block: Block) -> Iterator[None]:
        self._open.append(block.body)
        yield
        self._open.pop()
        if block.condition is ONE and not block.repeats:
            self._open[-1].extend(block.body)
        elif block.condition is not ZERO and block.body:
            self._open[-1].append(block)


def entry_of(array: Table | LaneArray, index: Operand) -> Expr:
    """Return an entry's place in memory, where the lanes' own arrays follow one another."""
    return LANE * array.length + index if isinstance(array, LaneArray) else _expression(index)


def _expression(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else const(value)
