"""Translates a program's statements into vector instructions.

All lanes of a vector run the same instructions. A *mask* says which are on, and an assignment keeps
the old value in the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import Expr, walk
from mlmc_plugins.compiler.elementary import ROUNDER
from mlmc_plugins.compiler.ir import BIT, POINTERS, REAL, WORD, Function, Value
from mlmc_plugins.compiler.lowering import Lowering
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import (
    Assign,
    Block,
    Call,
    Callback,
    Claim,
    LaneArray,
    Let,
    Program,
    Read,
    Statement,
    Table,
    Write,
)
from mlmc_plugins.compiler.pruning import expressions_of, flattened, pruned

_SCATTER = f"llvm.masked.scatter.v{WIDTH}f64.v{WIDTH}p0"
_LANES = f"<{', '.join(f'i64 {lane}' for lane in range(WIDTH))}>"
_SHORTEST_SKIPPED_BODY = 30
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


class Translation:
    """The code of one turn. ``machine`` wraps it in loops, which define the names that it uses."""

    def __init__(self, program: Program) -> None:
        self.function = f = Function()
        self.sites: list[Site] = []
        self.tables: list[Table] = []
        self.lowering = Lowering(f, program.names, self._leaf)
        self._values: dict[Expr, Value] = {}
        """The value of each name that is in a register."""
        self._mask: Value | None = None
        """The lanes that are on, or None if all are."""
        statements, used = pruned(program)
        everything = [*flattened(statements)]
        self.rows: dict[Expr | LaneArray, int] = {
            x: f.new_row() for x in program.variables if x in used
        }
        self._zeros_row, self._ignored_row = f.new_row(), f.new_row()
        """Lanes that are off read from the first of these rows, and write to the second."""
        self._outputs: dict[Callback, int] = {}
        """How many results of each of the model's Python functions are used."""
        for n in walk(e for statement in everything for e in expressions_of(statement)):
            if n.op == "external":
                external, row = n.value
                self._outputs[external] = max(self._outputs.get(external, 0), row + 1)
        self.waits = bool(self._outputs) or any(
            isinstance(s, Call) and s.returns for s in everything
        )
        """Whether lanes ever wait for Python and then go on."""
        self._translate(statements)
        self.busy = self._any(self.lowering.truth(program.busy))

    def _translate(self, statements: Sequence[Statement]) -> None:
        number = self.lowering.number
        for statement in statements:
            match statement:
                case Let(target, value):
                    self._values[target] = self.lowering.value(value)
                case Assign():
                    self._assign(statement)
                case Block(repeats=False):
                    self._when(statement)
                case Block():
                    self._repeat(statement)
                case Read(target, array, index):
                    self._values[target] = self._read(array, index)
                case Write(array, index, value):
                    self._write(array, index, number(value))
                case Claim(target, counter):
                    self._values[target] = self._claim(counter)
                case Call(function, arguments, results, returns):
                    values = self._call(function, [*map(number, arguments)], len(results), returns)
                    self._values.update(zip(results, values, strict=True))

    def _leaf(self, n: Expr, args: Sequence[Value]) -> Value:
        if n.op == "external":
            external, row = n.value
            return self._call_external(external, args)[int(row)]
        if n not in self._values:
            self._values[n] = self.function.load(self.rows[n])
        return self._values[n]

    def _assign(self, statement: Assign) -> None:
        new = {x: self.lowering.number(value) for x, value in statement.values.items()}
        for x, value in new.items():
            if statement.masked and self._mask is not None:
                value = self._mask.choose(value, self._leaf(x, ()))
            self.function.store(self.rows[x], value)
            self._values[x] = value
        self.lowering.forget()

    def _when(self, block: Block) -> None:
        f, inside, after = self.function, self.function.label(), self.function.label()
        mask = self._narrowed(block.condition)
        f.do(f"br i1 {self._any(mask)}, label %{inside}, label %{after}")
        branch = len(f.lines) - 1
        self._body(block, inside, mask)
        f.do(f"br label %{after}")
        is_straight = all(isinstance(s, Let | Assign) for s in block.body)
        if (
            is_straight
            and not self._waits_in(block)
            and len(f.lines) - branch < _SHORTEST_SKIPPED_BODY
        ):
            f.lines[branch] = f"br label %{inside}"
        f.begin(after)

    def _repeat(self, block: Block) -> None:
        """Loop until no lane is on. One that has left changes nothing, so it stays off."""
        f, (test, inside, after) = self.function, (self.function.label() for _ in range(3))
        self._forget(block)
        f.do(f"br label %{test}")
        f.begin(test)
        if self._waits_in(block):  # The way back to here may be from a resumed call.
            f.new_section()
        mask = self._narrowed(block.condition)
        f.do(f"br i1 {self._any(mask)}, label %{inside}, label %{after}")
        self._body(block, inside, mask)
        f.do(f"br label %{test}")
        f.begin(after)

    def _body(self, block: Block, label: str, mask: Value) -> None:
        outer, known = self._mask, dict(self._values)
        self.function.begin(label)
        self._mask = mask
        with self.function.conditionally():
            self._translate(block.body)
        self._mask, self._values = outer, known
        self._forget(block)

    def _waits_in(self, block: Block) -> bool:
        statements = [*flattened([block])]
        calls = any(isinstance(s, Call) and s.returns for s in statements)
        expressions = (e for statement in statements for e in expressions_of(statement))
        return calls or (bool(self._outputs) and any(n.op == "external" for n in walk(expressions)))

    def _forget(self, block: Block) -> None:
        """Forget the variables that a block may change, so that they are loaded again."""
        for statement in flattened(block.body):
            for x in statement.values if isinstance(statement, Assign) else ():
                self._values.pop(x, None)
        self.lowering.forget()

    def _narrowed(self, condition: Expr) -> Value:
        """Return the mask of the lanes that are on and satisfy the condition."""
        truth = self.lowering.truth(condition)
        return truth if self._mask is None else self._mask & truth

    @property
    def _on(self) -> Value:
        return self._mask or self.function.literal(BIT, True)

    def _any(self, mask: Value) -> str:
        bits = self.function.scalar(f"bitcast {BIT} {{}} to i{WIDTH}", mask)
        return self.function.scalar(f"icmp ne i{WIDTH} {bits}, 0")

    def _table(self, table: Table) -> str:
        if table not in self.tables:
            self.tables.append(table)
        entry = self.function.scalar(
            f"getelementptr ptr, ptr %tables, i64 {self.tables.index(table)}"
        )
        return self.function.scalar(f"load ptr, ptr {entry}")

    def _pointers(self, array: Table | LaneArray, index: Expr, spare_row: int) -> Value:
        """Return each lane's address of an entry. The lanes' own arrays are interleaved.

        A lane that is off gets an address in the spare row. Masking it out instead would take a
        branch for each lane on most processors, which costs five times as much as the access.
        """
        f = self.function
        rounder = f.literal(REAL, ROUNDER)
        offset = (self.lowering.number(index) + rounder).cast("bitcast", WORD)
        offset -= rounder.cast("bitcast", WORD)
        if isinstance(array, Table):
            base = self._table(array)
        else:
            if array not in self.rows:
                self.rows[array] = f.rows
                f.rows += array.length
            offset = offset * WIDTH + Value(f, WORD, _LANES)
            base = f.address(self.rows[array])
        pointers = f.define(POINTERS, f"getelementptr double, ptr {base}, {WORD} {f.use(offset)}")
        if self._mask is None:
            return pointers
        spare = f"getelementptr double, ptr {f.address(spare_row)}, {WORD} {_LANES}"
        return self._mask.choose(pointers, f.define(POINTERS, spare))

    def _read(self, array: Table | LaneArray, index: Expr) -> Value:
        if isinstance(array, Table) and index.op == "const":
            return self.lowering.broadcast(self._table(array), int(index.value))
        pointers = self._pointers(array, index, self._zeros_row)
        return self.function.gather(pointers, self.function.literal(BIT, True))

    def _write(self, array: Table | LaneArray, index: Expr, value: Value) -> None:
        f, pointers = self.function, self._pointers(array, index, self._ignored_row)
        f.declarations[_SCATTER] = f"declare void @{_SCATTER}({REAL}, {POINTERS}, i32, {BIT})"
        operands = f"{REAL} {{}}, {POINTERS} {{}}, i32 8, {BIT} {{}}"
        f.do(f"call void @{_SCATTER}({operands})", value, pointers, f.literal(BIT, True))

    def _claim(self, counter: Table) -> Value:
        """Give each lane the counter plus the number of earlier lanes that are on."""
        f = self.function
        ones = self._on.choose(f.literal(REAL, 1), 0)
        total, shift = ones, 1
        while shift < WIDTH:
            order = ", ".join(f"i32 {WIDTH + lane - shift}" for lane in range(WIDTH))
            moved = f"shufflevector {REAL} zeroinitializer, {REAL} {{}}, <{WIDTH} x i32> <{order}>"
            total, shift = total + f.emit(REAL, moved, total), 2 * shift
        total += self.lowering.broadcast(address := self._table(counter), 0)
        last = f.scalar(f"extractelement {REAL} {{}}, i32 {WIDTH - 1}", total)
        f.do(f"store double {last}, ptr {address}")
        return total - ones

    def _call(
        self, function: Callback, arguments: Sequence[Value], results: int, returns: bool
    ) -> list[Value]:
        """Put the arguments in ``%exchange``, leave the turn, and load the results on resuming."""
        f, label = self.function, self.function.label()
        self.sites.append(Site(function, len(arguments), results, label if returns else None))
        number = len(self.sites)
        for row, value in enumerate([self._on.choose(f.literal(REAL, number), 0), *arguments]):
            f.do(f"store {REAL} {{}}, ptr {self._exchange(row)}, align 8", value)
        f.do(f"store i64 {-number}, ptr %state")
        f.do("br label %next" if returns else f"ret i64 {-number}")
        f.begin(label)
        if returns:
            f.new_section()
        addresses = map(self._exchange, range(1, 1 + results))
        return [f.define(REAL, f"load {REAL}, ptr {address}, align 8") for address in addresses]

    def _call_external(self, external: Callback, arguments: Sequence[Value]) -> Sequence[Value]:
        """Call a model's Python function once for all its outputs, while the same lanes are on."""
        count = self._outputs[external]
        return self.function.shared(
            (external, self._mask, *arguments), lambda: self._call(external, arguments, count, True)
        )

    def _exchange(self, row: int) -> str:
        offset = self.function.scalar(f"mul i64 %lanes, {row}")
        return self.function.scalar(f"getelementptr double, ptr %column, i64 {offset}")
