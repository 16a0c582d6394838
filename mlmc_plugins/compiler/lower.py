"""Write expressions as an LLVM loop across paths.

The loop is written with vector types, so it vectorises by construction, and a scalar copy takes
the last few paths. Only operations and row numbers reach the code: no name or value does.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hybrid_models.expressions.expr import ONE, ZERO, Expr, walk
from mlmc_plugins.compiler.passes import Pass, split

WIDTH = 4
_PLAIN = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARE = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSIC = {
    "abs": "fabs",
    **{op: op for op in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "floor", "pow")},
}
# An ndarray's data pointer follows the object header. Compiled extensions rely on that too.
_DATA_OFFSET = object.__basicsize__


@dataclass
class Program:
    """The code of ``kernel(n, repeated, constants, out, flags, *blocks)``.

    Bit i of ``repeated`` says that block i, of one row, has one value for all paths.
    """

    rows: Mapping[Expr, tuple[int, int]]
    """The block and row of each input. Whatever depends on no input is a constant."""
    heights: Sequence[int]
    """Of the blocks."""
    constants: dict[Expr, int] = field(default_factory=dict)
    computed: set[Expr] = field(default_factory=set)
    declarations: set[str] = field(default_factory=set)

    def write(self, outputs: Sequence[Expr], flag: Expr | None) -> tuple[str, int]:
        """The code, and the number of rows that ``out`` must have."""
        for n in walk([*outputs, flag] if flag is not None else outputs):
            if n not in self.rows and any(a in self.computed or a in self.rows for a in n.args):
                self.computed.add(n)
        passes, height = split(outputs, flag, self.computed)
        arrays = ["constants", "out", "flags", *(f"block{i}" for i in range(len(self.heights)))]
        start = ["entry:"]
        for a in arrays:
            start.append(f"%{a}.field = getelementptr i8, ptr %{a}.object, i64 {_DATA_OFFSET}")
            start.append(f"%{a} = load ptr, ptr %{a}.field")
        start += [line for i, rows in enumerate(self.heights) if rows == 1 for line in _lone_row(i)]
        start += [f"%whole = and i64 %n, {-WIDTH}", f"br label %before{WIDTH}"]
        objects = ", ".join(f"ptr %{array}.object" for array in arrays)
        parameters = f"(i64 %n, i64 %repeated, {objects})"
        lines = []
        for i, work in enumerate(passes):
            lines += [f"define internal void @pass{i}{parameters} {{", *start]
            for loop in ((WIDTH, "0", "%whole", "before1"), (1, "%whole", "%n", "done")):
                lines += self._loop(work, flag if work is passes[-1] else None, *loop)
            lines += ["done:", "ret void", "}"]
        lines.append(f"define void @kernel{parameters} {{")
        lines += [f"call void @pass{i}{parameters}" for i in range(len(passes))]
        return "\n".join([*lines, "ret void", "}", *sorted(self.declarations)]), height

    def _loop(
        self, work: Pass, flag: Expr | None, width: int, first: str, last: str, after: str
    ) -> list[str]:
        body = _Body(self, width, work)
        body.write(flag)
        return [
            f"before{width}:",
            f"br label %test{width}",
            f"test{width}:",
            f"%i{width} = phi i64 [{first}, %before{width}], [%next{width}, %body{width}]",
            f"%more{width} = icmp slt i64 %i{width}, {last}",
            f"br i1 %more{width}, label %body{width}, label %{after}",
            f"body{width}:",
            *body.lines,
            f"%next{width} = add i64 %i{width}, {width}",
            f"br label %test{width}",
        ]


def _lone_row(i: int) -> list[str]:
    """Read a repeated value from a vector of copies, with the index masked to 0."""
    vector, spread = f"<{WIDTH} x double>", f"<{WIDTH} x i32> zeroinitializer"
    return [
        f"%bit{i} = and i64 %repeated, {1 << i}",
        f"%plain{i} = icmp eq i64 %bit{i}, 0",
        f"%mask{i} = sext i1 %plain{i} to i64",
        f"%copies{i} = alloca {vector}",
        f"%source{i} = select i1 %plain{i}, ptr %copies{i}, ptr %block{i}",
        f"%one{i} = load <1 x double>, ptr %source{i}, align 8",
        f"%all{i} = shufflevector <1 x double> %one{i}, <1 x double> poison, {spread}",
        f"store {vector} %all{i}, ptr %copies{i}",
        f"%row{i} = select i1 %plain{i}, ptr %block{i}, ptr %copies{i}",
    ]


class _Body:
    """The instructions for ``width`` paths. A node is held as a number, a truth value or both."""

    def __init__(self, program: Program, width: int, work: Pass) -> None:
        self.program, self.width, self.work = program, width, work
        self.real, self.bit = f"<{width} x double>", f"<{width} x i1>"
        self.lines: list[str] = []
        self.numbers = {ZERO: "zeroinitializer", ONE: "splat (double 1.0)"}
        self.truths: dict[Expr, str] = {}

    def write(self, flag: Expr | None) -> None:
        for n in self.work.nodes:
            if n in self.program.computed:
                self._compute(n)
            for row in self.work.stores[n]:
                value, address = self._number(n), self._address("out", row)
                self.lines.append(f"store {self.real} {value}, ptr {address}, align 8")
        if flag is not None:
            self._write_flag(self._truth(flag))

    def _write_flag(self, truth: str) -> None:
        """One byte a path. A product spreads the bits faster than a shuffle does."""
        word, ones = f"i{8 * self.width}", sum(1 << 8 * i for i in range(self.width))
        bits = self._emit(f"bitcast {self.bit} {truth} to i{self.width}")
        bits = self._emit(f"zext i{self.width} {bits} to {word}")
        bits = self._emit(f"mul {word} {bits}, {sum(1 << 7 * i for i in range(self.width))}")
        bits = self._emit(f"and {word} {bits}, {ones}")
        address = self._emit(f"getelementptr i8, ptr %flags, i64 %i{self.width}")
        self.lines.append(f"store {word} {bits}, ptr {address}, align 1")

    def _emit(self, instruction: str) -> str:
        register = f"%v{self.width}.{len(self.lines)}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def _address(self, array: str, row: int) -> str:
        offset = self._emit(f"mul i64 %n, {row}")
        index = self._emit(f"add i64 {offset}, %i{self.width}")
        return self._emit(f"getelementptr double, ptr %{array}, i64 {index}")

    def _number(self, n: Expr) -> str:
        if n not in self.numbers:
            self.numbers[n] = self._fetch(n)
        return self.numbers[n]

    def _fetch(self, n: Expr) -> str:
        if n in self.work.loads:
            return self._load(self._address("out", self.work.loads[n]))
        if n in self.program.computed:
            return self._choose(self.truths[n], self.numbers[ONE], self.numbers[ZERO])
        if n not in self.program.rows:
            return self._constant(n)
        block, row = self.program.rows[n]
        if self.program.heights[block] > 1:
            return self._load(self._address(f"block{block}", row))
        index = self._emit(f"and i64 %i{self.width}, %mask{block}")
        return self._load(self._emit(f"getelementptr double, ptr %row{block}, i64 {index}"))

    def _load(self, address: str) -> str:
        return self._emit(f"load {self.real}, ptr {address}, align 8")

    def _constant(self, n: Expr) -> str:
        slot = self.program.constants.setdefault(n, len(self.program.constants))
        address = self._emit(f"getelementptr double, ptr %constants, i64 {slot}")
        one = self._emit(f"load <1 x double>, ptr {address}, align 8")
        spread = f"<1 x double> poison, <{self.width} x i32> zeroinitializer"
        return self._emit(f"shufflevector <1 x double> {one}, {spread}")

    def _truth(self, n: Expr) -> str:
        if n not in self.truths:
            self.truths[n] = self._compare("une", n, ZERO)
        return self.truths[n]

    def _compare(self, how: str, a: Expr, b: Expr) -> str:
        return self._emit(f"fcmp {how} {self.real} {self._number(a)}, {self._number(b)}")

    def _choose(self, truth: str, a: str, b: str) -> str:
        return self._emit(f"select {self.bit} {truth}, {self.real} {a}, {self.real} {b}")

    def _compute(self, n: Expr) -> None:
        a, b = n.args[0], n.args[-1]
        if n.op in _COMPARE:
            self.truths[n] = self._compare(_COMPARE[n.op], a, b)
        elif n.op in ("and", "or"):
            self.truths[n] = self._emit(f"{n.op} {self.bit} {self._truth(a)}, {self._truth(b)}")
        elif n.op == "not":
            self.truths[n] = self._emit(f"xor {self.bit} {self._truth(a)}, splat (i1 true)")
        elif n.op == "isnan":
            self.truths[n] = self._compare("uno", a, a)
        else:
            self.numbers[n] = self._arithmetic(n, a, b)

    def _arithmetic(self, n: Expr, a: Expr, b: Expr) -> str:
        if n.op in _PLAIN:
            return self._emit(f"{_PLAIN[n.op]} {self.real} {self._number(a)}, {self._number(b)}")
        if n.op == "neg":
            return self._emit(f"fneg {self.real} {self._number(a)}")
        if n.op == "select":
            return self._choose(self._truth(a), self._number(n.args[1]), self._number(b))
        if n.op in ("min", "max"):
            wins = self._compare("olt" if n.op == "min" else "ogt", a, b)
            best = self._choose(wins, self._number(a), self._number(b))
            return self._choose(self._compare("uno", a, a), self._number(a), best)
        if n.op == "pow" and b.op == "const" and b.value in range(2, 9):
            power = self._number(a)
            for _ in range(int(b.value) - 1):
                power = self._emit(f"fmul {self.real} {power}, {self._number(a)}")
            return power
        function = f"{self.real} @llvm.{_INTRINSIC[n.op]}.v{self.width}f64"
        self.program.declarations.add(f"declare {function}({', '.join([self.real] * len(n.args))})")
        operands = ", ".join(f"{self.real} {self._number(arg)}" for arg in n.args)
        return self._emit(f"call {function}({operands})")
