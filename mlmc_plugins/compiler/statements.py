"""Translates the statements of one pass into vector instructions.

All lanes of a vector run the same instructions, and a *mask* says which are on. An assignment
writes no instruction: it only notes which value the variable has now, on the lanes that are on.
That value is stored, without disturbing the other lanes, where branches part or meet. A short block
needs no branch at all. It is run on every lane, and its results are chosen lane by lane.
"""

import itertools
from collections.abc import Container, Iterable, Sequence, Set
from dataclasses import dataclass, field
from typing import cast

from hybrid_models.expressions.expr import Expr, name
from mlmc_plugins.compiler.addresses import array_at, copy_rows, entries_of
from mlmc_plugins.compiler.interpreter import Caller, Interpreter
from mlmc_plugins.compiler.ir import BIT, REAL, WORD, Function, Value
from mlmc_plugins.compiler.liveness import Summaries
from mlmc_plugins.compiler.lowering import Lowering, either
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import (
    Assign,
    Block,
    Call,
    Callback,
    Claim,
    LaneArray,
    Let,
    Read,
    Statement,
    Table,
    Write,
)
from mlmc_plugins.compiler.tape import OWN_ROWS, Place, Straight
from mlmc_plugins.compiler.taping import Taping
from mlmc_plugins.compiler.traversal import assigned_in, flattened, only_computes

_SHORTEST_SKIPPED_BODY = 24
"""A body of fewer instructions is run even if all lanes are off. That costs less than a branch that
is sometimes mispredicted."""


@dataclass(frozen=True)
class Site:
    """A place where lanes wait for Python. Sites are numbered from 1."""

    function: Callback
    arguments: int
    results: int
    resume: str | None
    """The label at which the lanes go on, or None if the run ends here."""


@dataclass
class Layout:
    """What the passes of a program have in common. Translating one adds to it."""

    rows: dict[Expr, int]
    """The row of ``%variables`` for each variable that outlasts a pass."""
    summaries: Summaries
    external_results: dict[Callback, int]
    """How many results of each of the model's Python functions are used."""
    interpreter: Interpreter
    """It holds the tapes, and the lists of constants and of arrays."""
    has_tapes: bool
    sites: list[Site] = field(default_factory=list)


def waits_for_python(statements: Sequence[Statement], summaries: Summaries) -> bool:
    """Return whether lanes may wait for Python within these statements, and then go on."""
    return any(
        (isinstance(each, Call) and each.returns) or summaries.of(each).calls_python
        for each in flattened(statements)
    )


class Translation:
    """Writes the body of the LLVM function for one pass.

    The function's head is ``_PASS`` in ``scheduler``. It defines the names that are used here, such
    as ``%variables``, ``%rows`` and ``%column``.
    """

    def __init__(self, statements: Sequence[Statement], layout: Layout) -> None:
        self.function = f = Function()
        self._layout = layout
        constants = layout.interpreter.constants
        self._lowering = Lowering(f, constants, self._leaf)
        self._caller = Caller(layout.interpreter, f, self._place, constants)
        self._taping = Taping(statements, layout.summaries, layout.has_tapes)
        self._own_rows: dict[Expr, int] = {}
        """The rows of ``%rows`` for variables that do not outlast the pass."""
        self._values: dict[Expr, Value] = {}
        """The value of each name, on the lanes that are on, if it need not be loaded."""
        self._unstored: set[Expr] = set()
        """The names whose rows do not hold those values."""
        self._needed_when_off: Set[Expr] = layout.rows.keys()
        """The variables that some lane which is off may still read."""
        bits = ", ".join(f"i64 {1 << lane}" for lane in range(WIDTH))
        self._mask = f.define(WORD, f"and {WORD} %on.all, <{bits}>").compare("ne", 0)
        self._translate(statements)
        self._store(layout.rows)

    def _translate(self, statements: Sequence[Statement]) -> None:
        for is_straight, group in itertools.groupby(statements, self._taping.can_hold):
            run = [*group]
            if is_straight and self._taping.is_worthwhile(run):
                self._run_as_tape(cast("list[Straight]", run), self._layout.rows)
            else:
                for statement in run:
                    self._write_out(statement)

    def _write_out(self, statement: Statement) -> None:
        match statement:
            case Let(target, value):
                self._define({target: self._lowering.value(value)})
            case Assign(values):
                self._assign({x: self._lowering.value(new) for x, new in values.items()})
            case Block(repeats=False):
                self._when(statement)
            case Block():
                self._repeat(statement)
            case Read(target, array, index):
                self._define({target: self._read(array, index)})
            case Write(array, index, value):
                self.function.scatter(self._pointers(array, index), self._lowering.number(value))
            case Claim(target, counter):
                self._define({target: self._claim(counter)})
            case Call() if self._needs_a_tape(statement):
                self._call_through_rows(statement)
            case Call(function, arguments, results, returns):
                numbers = [*map(self._lowering.number, arguments)]
                found = self._call(function, numbers, len(results), returns)
                self._define(dict(zip(results, found, strict=True)))

    def _run_as_tape(self, run: Sequence[Straight], wanted: Container[Expr]) -> None:
        """Have the interpreter run statements. They read and write rows, and no registers."""
        tape = self._taping.tape_of(run, self._caller, wanted, self._needed_when_off)
        self._store(tape.inputs)
        self._caller.run(tape, self.function, self._mask)
        self._forget(tape.assigned)

    def _truth(self, condition: Expr) -> Value:
        let = Let(name("@condition"), condition)
        if self._taping.can_hold(let) and self._taping.is_worthwhile([let]):
            self._run_as_tape([let], [let.target])
            return self._leaf(let.target, ()).as_truth()
        return self._lowering.truth(condition)

    def _leaf(self, n: Expr, args: Sequence[Value]) -> Value:
        if n.op == "external":
            external, row = n.value
            return self._call_external(external, args)[int(row)]
        if n not in self._values:
            self._values[n] = self.function.load(*self._place(n))
        return self._values[n]

    def _place(self, x: Expr) -> Place:
        """Return a variable's row, and the memory that the row is in."""
        if x in self._layout.rows:
            return Place(self._layout.rows[x], "%variables")
        if x not in self._own_rows:
            self._own_rows[x] = self.function.new_row()
        return Place(self._own_rows[x], OWN_ROWS)

    def _define(self, values: dict[Expr, Value]) -> None:
        self._values |= values
        self._unstored |= values.keys()

    def _assign(self, values: dict[Expr, Value]) -> None:
        self._define(values)
        self._lowering.forget()

    def _store(self, variables: Iterable[Expr]) -> None:
        """Bring the rows of these variables up to date."""
        for x in [x for x in variables if x in self._unstored]:
            (row, memory), value = self._place(x), self._values[x].as_number()
            if x in self._needed_when_off:
                value = self._mask.choose(value, self.function.load(row, memory))
            self.function.store(row, value, memory)
            self._unstored.remove(x)

    def _when(self, block: Block) -> None:
        f, condition = self.function, self._truth(block.condition)
        if condition.known is not None:
            self._translate(block.body if condition.known else [])
        elif self._needs_no_branch(block):
            self._without_a_branch(block, condition)
        else:
            inside, after, mask = f.label(), f.label(), self._mask & condition
            self._store(_results(block))
            f.do(f"br i1 {self._any(mask)}, label %{inside}, label %{after}")
            self._body(block, inside, mask)
            f.do(f"br label %{after}")
            f.begin(after)

    def _needs_no_branch(self, block: Block) -> bool:
        summaries, statements = self._layout.summaries, [*flattened(block.body)]
        if any(isinstance(each, Call) or summaries.of(each).calls_python for each in statements):
            return False
        if self._taping.is_worthwhile(block.body):
            return False
        is_plain = all(map(only_computes, statements))
        return block.is_usual or (
            is_plain and summaries.instructions(block.body) < _SHORTEST_SKIPPED_BODY
        )

    def _without_a_branch(self, block: Block, condition: Value) -> None:
        """Run a block even if all lanes are off, and keep its results where the condition holds."""
        old, outside = {x: self._leaf(x, ()) for x in _results(block)}, self._mask
        self._mask &= condition
        self._translate(block.body)
        self._mask = outside
        self._assign({x: either(condition, self._leaf(x, ()), value) for x, value in old.items()})

    def _repeat(self, block: Block) -> None:
        """Loop until no lane is on. One that has left changes nothing, so it stays off."""
        f, (test, inside, after) = self.function, (self.function.label() for _ in range(3))
        self._store(_results(block))
        self._forget(assigned_in(block.body))
        f.do(f"br label %{test}")
        f.begin(test)
        if waits_for_python([block], self._layout.summaries):  # It may come back after a call.
            f.new_section()
        mask = self._mask & self._truth(block.condition)
        f.do(f"br i1 {self._any(mask)}, label %{inside}, label %{after}")
        self._body(block, inside, mask)
        f.do(f"br label %{test}")
        f.begin(after)

    def _body(self, block: Block, label: str, mask: Value) -> None:
        outside = self._mask, self._needed_when_off, dict(self._values), set(self._unstored)
        self._mask, self._needed_when_off = mask, self._needed_when_off | block.results
        self.function.begin(label)
        with self.function.conditionally():
            self._translate(block.body)
            self._store(_results(block))
        at_end = self._values
        self._mask, self._needed_when_off, self._values, self._unstored = outside
        known = {x: v for x in block.results if (v := self._values.get(x)) and v.known is not None}
        self._forget(assigned_in(block.body))
        self._values |= {x: value for x, value in known.items() if at_end.get(x) is value}

    def _forget(self, changed: Iterable[Expr]) -> None:
        """Forget the variables whose rows may have changed, so that they are loaded again."""
        for x in changed:
            self._values.pop(x, None)
            self._unstored.discard(x)
        self._lowering.forget()

    def _any(self, mask: Value) -> str:
        bits = self.function.scalar(f"bitcast {BIT} {{}} to i{WIDTH}", mask.bits())
        return self.function.scalar(f"icmp ne i{WIDTH} {bits}, 0")

    def _table(self, table: Table | LaneArray) -> str:
        return array_at(self.function, self._caller.number_of(table))

    def _pointers(self, array: Table | LaneArray, index: Expr) -> Value:
        return entries_of(self._caller.number_of(array), self._lowering.number(index), self._mask)

    def _read(self, array: Table | LaneArray, index: Expr) -> Value:
        if index.op == "const":
            return self._lowering.broadcast(self._table(array), int(index.value))
        return self.function.gather(self._pointers(array, index))

    def _claim(self, counter: Table) -> Value:
        """Give each lane the counter plus the number of earlier lanes that are on."""
        f = self.function
        ones = self._mask.as_number()
        total, shift = ones, 1
        while shift < WIDTH:
            order = ", ".join(f"i32 {WIDTH + lane - shift}" for lane in range(WIDTH))
            moved = f"shufflevector {REAL} zeroinitializer, {REAL} {{}}, <{WIDTH} x i32> <{order}>"
            total, shift = total + f.emit(REAL, moved, total), 2 * shift
        total += self._lowering.broadcast(address := self._table(counter), 0)
        last = f.scalar(f"extractelement {REAL} {{}}, i32 {WIDTH - 1}", total)
        f.do(f"store double {last}, ptr {address}")
        return total - ones

    def _call(
        self, function: Callback, arguments: Sequence[Value], results: int, returns: bool
    ) -> list[Value]:
        """Put the arguments in ``%column``, leave the pass, and load the results on resuming."""
        f = self.function
        for row, value in enumerate(arguments, 1):
            f.do(f"store {REAL} {{}}, ptr {self._buffer_row(row)}, align 8", value)
        self._wait(function, len(arguments), results, returns)
        addresses = map(self._buffer_row, range(1, 1 + results))
        return [f.define(REAL, f"load {REAL}, ptr {address}, align 8") for address in addresses]

    def _needs_a_tape(self, call: Call) -> bool:
        is_long = self._taping.is_worthwhile([call])
        return is_long and not self._layout.summaries.of(call).calls_python

    def _call_through_rows(self, call: Call) -> None:
        """Do as ``_call``, with a tape for the arguments, and with loops to pass them."""
        f, number = self.function, len(self._layout.sites)
        lets = [Let(name(f"@argument {number}.{k}"), a) for k, a in enumerate(call.arguments)]
        arguments = [let.target for let in lets]
        first, *_ = (self._place(x).row for x in (*arguments, *call.results))
        self._run_as_tape(lets, set(arguments))
        copy_rows(f, len(lets), (f.address(first), str(WIDTH)), (self._buffer_row(1), "%lanes"))
        self._wait(call.function, len(lets), len(call.results), call.returns)
        if call.results:
            rows = f.address(first + len(lets)), str(WIDTH)
            copy_rows(f, len(call.results), (self._buffer_row(1), "%lanes"), rows)

    def _wait(self, function: Callback, arguments: int, results: int, returns: bool) -> None:
        """Leave the pass at a new site, with the lanes that are on marked as waiting there."""
        f, label, sites = self.function, self.function.label(), self._layout.sites
        sites.append(Site(function, arguments, results, label if returns else None))
        number = len(sites)
        waiting = self._mask.choose(f.literal(REAL, number), 0)
        f.do(f"store {REAL} {{}}, ptr {self._buffer_row(0)}, align 8", waiting)
        f.do(f"ret i64 {-number if returns else number}")
        f.begin(label)
        if returns:
            f.new_section()

    def _call_external(self, external: Callback, arguments: Sequence[Value]) -> Sequence[Value]:
        """Call a model's Python function once for all its outputs, while the same lanes are on."""
        count = self._layout.external_results[external]
        return self.function.shared(
            (external, self._mask, *arguments), lambda: self._call(external, arguments, count, True)
        )

    def _buffer_row(self, row: int) -> str:
        offset = self.function.scalar(f"mul i64 %lanes, {row}")
        return self.function.scalar(f"getelementptr double, ptr %column, i64 {offset}")


def _results(block: Block) -> list[Expr]:
    """Return a block's results in an order that is the same in every process."""
    return [x for x in assigned_in(block.body) if x in block.results]
