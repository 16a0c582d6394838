"""Runs a program on many lanes.

The compiled loop gives each vector of lanes a turn, again and again. A vector that needs Python is
set aside. Once all have been, Python serves each *site* at which lanes wait with one batch. So a
program with no calls stays in machine code, and one with calls runs the very same statements.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name
from mlmc_plugins.compiler.arrays import with_reads_and_writes
from mlmc_plugins.compiler.ir import ATTRIBUTES, ROW_BYTES
from mlmc_plugins.compiler.lowering import aligned_zeros, table_of
from mlmc_plugins.compiler.native import native
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import LaneArray, Program, Table
from mlmc_plugins.compiler.statements import Translation

_VALUES_IN_A_BATCH = 2**19
"""A program that calls Python runs on as many lanes as fit in 4 MB, which the cache can hold."""
_MOST_LANES = 2**14
"""With this many lanes, Python's overhead for each call is already hidden."""
_FEWEST_LANES = 256
"""With fewer lanes than this, that overhead would cost more than missing the cache does."""
_INSTRUCTIONS_BETWEEN_PAUSES = 5e7
"""These take some milliseconds, so Ctrl-C and budgets take effect promptly."""
_FINISHED = 2**40
"""The state of a vector whose lanes are all done. It is larger than the number of any site."""


class Machine:
    """A compiled program. It holds no state, so threads may share it."""

    def __init__(self, program: Program) -> None:
        self.code = code = Translation(with_reads_and_writes(program))
        homes = {x: home for x, home in program.homes.items() if home[0] in code.rows}
        code.rows |= {x: code.rows[array] + place for x, (array, place) in homes.items()}
        self._constant_tables = program.constant_tables
        self.rows = max(code.function.rows, 1)
        stacks = (a for a in code.rows if isinstance(a, LaneArray) and a.is_stack)
        self.scalar_rows = self.rows - sum(stack.length for stack in stacks)
        """The rows without the lanes' stacks, of which little is ever used."""
        resumes = (f"i64 {i}, label %{s.resume}" for i, s in enumerate(code.sites, 1) if s.resume)
        self.main = native(
            _LOOPS.format(
                bytes=self.rows * ROW_BYTES,
                resumes=" ".join(resumes),
                turn="\n".join(code.function.lines),
                busy=code.busy,
                declarations="\n".join(code.function.declarations.values()),
            ),
            arity=7,
        )

    def constants(self, parameters: Mapping[str, float]) -> Array:
        """Return the table of constants that a ``Run`` needs for these values of the parameters."""
        return table_of([*self.code.lowering.constants], parameters)

    def constant_tables(self, parameters: Mapping[str, float]) -> dict[Table, Array]:
        """Return the contents of the program's own tables, for these values of the parameters."""
        given = {name(key): value for key, value in parameters.items()}
        return {
            table: np.array(evaluate(entries, given), np.float64)
            for table, entries in self._constant_tables.items()
        }


class Run:
    """One run of a machine, on at most ``lanes`` lanes. Iterating over it does the work.

    With ``all_resident`` there are at least ``lanes`` lanes. Iterating again gives every lane
    further turns, from the state in which it stopped.
    """

    def __init__(
        self,
        machine: Machine,
        constants: Array,
        tables: Mapping[Table, Array],
        lanes: int,
        all_resident: bool = False,
    ) -> None:
        self._machine, self._constants, code = machine, constants, machine.code
        self._tables = [tables[table] for table in code.tables]
        assert all(t.dtype == np.float64 and t.flags.c_contiguous for t in self._tables)
        height = 1 + max((max(site.arguments, site.results) for site in code.sites), default=0)
        fitting = max(_VALUES_IN_A_BATCH // (machine.scalar_rows + height), _FEWEST_LANES)
        # Without calls, a second vector would only confuse the processor's guesses at branches.
        most = min(fitting, _MOST_LANES) if code.waits else WIDTH
        vectors = math.ceil((lanes if all_resident else min(lanes, most)) / WIDTH)
        self._memory = aligned_zeros(vectors * machine.rows * WIDTH).reshape(vectors, -1, WIDTH)
        self._exchange = np.zeros((height, vectors * WIDTH))
        """Row 0 has the site at which each lane waits. The rest hold arguments, and then results.
        """
        self._states = np.zeros(vectors, np.int64)
        """For each vector: 0 between turns, −k while it waits at site k, and k once served."""

    def total(self, variable: Expr) -> float:
        """Return a variable's sum over the lanes."""
        return float(self._memory[:, self._machine.code.rows[variable]].sum())

    def lanes(self) -> dict[Expr, Array]:
        """Return a copy of each variable's present value in every lane."""
        rows = self._machine.code.rows.items()
        return {x: self._memory[:, row].flatten() for x, row in rows if isinstance(x, Expr)}

    def __iter__(self) -> Iterator[None]:
        """Run to the end, and yield every few milliseconds."""
        code, vectors = self._machine.code, len(self._states)
        tables = np.array([table.ctypes.data for table in self._tables] + [0], np.int64)
        arrays = self._memory, self._states, self._constants, tables, self._exchange
        addresses = [array.ctypes.data for array in arrays]
        turns = int(_INSTRUCTIONS_BETWEEN_PAUSES / len(code.function.lines) / vectors) + 1
        self._states[self._states == _FINISHED] = 0
        while self._states.min() != _FINISHED:
            if (aborted := -self._machine.main(vectors, turns, *addresses)) > 0:
                lanes = np.flatnonzero(self._exchange[0] == aborted)
                site = code.sites[aborted - 1]
                raise site.function(self._exchange[1 : 1 + site.arguments, lanes])
            if code.waits:
                self._serve()
            yield

    def _serve(self) -> None:
        """Call each site's function for the lanes that wait there, and let them go on."""
        exchange, states = self._exchange, set(self._states.tolist())
        for number, site in enumerate(self._machine.code.sites, 1):
            if site.resume is None or -number not in states:
                continue
            waiting, arguments = exchange[0] == number, exchange[1 : 1 + site.arguments]
            lanes = slice(None) if waiting.all() else np.flatnonzero(waiting)
            results = site.function(
                arguments.copy() if isinstance(lanes, slice) else arguments.take(lanes, axis=1)
            )
            for row in range(site.results):
                exchange[1 + row][lanes] = results[row]
        exchange[0] = 0
        np.abs(self._states, out=self._states)


# The outer loop counts turns, and the inner one visits each vector. ``%rows`` is that vector's
# memory, ``%state`` its entry of ``Run._states``, and ``%column`` its part of ``Run._exchange``.
# The result is minus the number of a site that aborted the run, or else 0.
_LOOPS = f"""
define i64 @main(i64 %vectors, i64 %turns, ptr noalias %memory, ptr noalias %states,
    ptr noalias %constants, ptr noalias %tables, ptr noalias %exchange)
    {ATTRIBUTES} {{{{
entry:
%always = icmp sgt i64 %vectors, 0
%lanes = mul i64 %vectors, {WIDTH}
br label %sweep
sweep:
%turn = phi i64 [0, %entry], [%later.turn, %swept]
br label %visit
visit:
%vector = phi i64 [0, %sweep], [%later.vector, %onward]
%moved = phi i1 [false, %sweep], [%any.moved, %onward]
%offset = mul i64 %vector, {{bytes}}
%rows = getelementptr i8, ptr %memory, i64 %offset
%first.lane = mul i64 %vector, {WIDTH}
%column = getelementptr double, ptr %exchange, i64 %first.lane
%state = getelementptr i64, ptr %states, i64 %vector
%place = load i64, ptr %state
switch i64 %place, label %onward [i64 0, label %start {{resumes}}]
start:
{{turn}}
%new.place = select i1 {{busy}}, i64 0, i64 {_FINISHED}
store i64 %new.place, ptr %state
br label %next
next:
br label %onward
onward:
%any.moved = phi i1 [%moved, %visit], [true, %next]
%later.vector = add i64 %vector, 1
%more.vectors = icmp slt i64 %later.vector, %vectors
br i1 %more.vectors, label %visit, label %swept
swept:
%later.turn = add i64 %turn, 1
%more.turns = icmp slt i64 %later.turn, %turns
%again = and i1 %more.turns, %any.moved
br i1 %again, label %sweep, label %leave
leave:
ret i64 0
}}}}
{{declarations}}
"""
