"""Write expressions as an LLVM loop across paths.

The loop is written with vector types, so it vectorises by construction, and a scalar copy takes
the last few paths. Only operations and row numbers reach the code: no name or value does.
"""

from collections.abc import Mapping, Sequence

from hybrid_models.expr import ONE, ZERO, Expr, walk

WIDTH = 8
_PLAIN = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARE = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSIC = {
    "abs": "fabs",
    **{op: op for op in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "floor", "pow")},
}
# An ndarray's data pointer follows the object header. Compiled extensions rely on that too.
_DATA_OFFSET = object.__basicsize__


def lower(
    outputs: Sequence[Expr], rows: Mapping[Expr, tuple[int, int]], blocks: int
) -> tuple[str, list[Expr]]:
    """The code of ``kernel(n, constants, out, *blocks)``, and the constants that it expects.

    ``rows`` gives the block and row of each input. Whatever depends on no input is a constant.
    """
    varying = set(rows)
    for n in walk(outputs):
        if any(arg in varying for arg in n.args):
            varying.add(n)
    arrays = ["constants", "out", *(f"block{i}" for i in range(blocks))]
    lines = [f"define void @kernel(i64 %n, {', '.join(f'ptr %{a}.object' for a in arrays)}) {{"]
    lines.append("entry:")
    for array in arrays:
        lines.append(f"%{array}.field = getelementptr i8, ptr %{array}.object, i64 {_DATA_OFFSET}")
        lines.append(f"%{array} = load ptr, ptr %{array}.field")
    lines += [f"%whole = and i64 %n, {-WIDTH}", f"br label %test{WIDTH}"]
    constants: dict[Expr, int] = {}
    declarations: set[str] = set()
    loops = [(WIDTH, "0, %entry", "%whole", "test1"), (1, f"%whole, %test{WIDTH}", "%n", "done")]
    for width, first, last, after in loops:
        body = _Body(width, rows, varying, constants, declarations)
        body.write(outputs)
        lines += [
            f"test{width}:",
            f"%i{width} = phi i64 [{first}], [%next{width}, %body{width}]",
            f"%more{width} = icmp slt i64 %i{width}, {last}",
            f"br i1 %more{width}, label %body{width}, label %{after}",
            f"body{width}:",
            *body.lines,
            f"%next{width} = add i64 %i{width}, {width}",
            f"br label %test{width}",
        ]
    return "\n".join([*lines, "done:", "ret void", "}", *sorted(declarations)]), list(constants)


class _Body:
    """The instructions for ``width`` paths. A node is held as a number, a truth value or both."""

    def __init__(
        self,
        width: int,
        rows: Mapping[Expr, tuple[int, int]],
        varying: set[Expr],
        constants: dict[Expr, int],
        declarations: set[str],
    ) -> None:
        self.width, self.rows, self.varying = width, rows, varying
        self.constants, self.declarations = constants, declarations
        self.real, self.bit = f"<{width} x double>", f"<{width} x i1>"
        self.lines: list[str] = []
        self.numbers = {ZERO: "zeroinitializer", ONE: "splat (double 1.0)"}
        self.truths: dict[Expr, str] = {}

    def write(self, outputs: Sequence[Expr]) -> None:
        places: dict[Expr, list[int]] = {}
        for row, output in enumerate(outputs):
            places.setdefault(output, []).append(row)
        for n in walk(outputs):
            if n in self.varying and n not in self.rows:
                self._compute(n)
            for row in places.get(n, ()):
                value, address = self._number(n), self._address("out", row)
                self.lines.append(f"store {self.real} {value}, ptr {address}, align 8")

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
        if n in self.rows:
            block, row = self.rows[n]
            address = self._address(f"block{block}", row)
            return self._emit(f"load {self.real}, ptr {address}, align 8")
        if n in self.varying:
            return self._choose(self.truths[n], self.numbers[ONE], self.numbers[ZERO])
        slot = self.constants.setdefault(n, len(self.constants))
        address = self._emit(f"getelementptr double, ptr %constants, i64 {slot}")
        one = self._emit(f"load <1 x double>, ptr {address}, align 8")
        spread = f"<{self.width} x i32> zeroinitializer"
        return self._emit(f"shufflevector <1 x double> {one}, <1 x double> poison, {spread}")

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
        self.declarations.add(f"declare {function}({', '.join([self.real] * len(n.args))})")
        operands = ", ".join(f"{self.real} {self._number(arg)}" for arg in n.args)
        return self._emit(f"call {function}({operands})")
