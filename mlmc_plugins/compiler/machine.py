"""Compiles a program, and runs it on many lanes.

The ``scheduler`` runs the passes for as long as any lane can go on. A vector that needs Python is
left waiting at the *site* of the call. Once no vector can go on, each site's function is called
once, for all the lanes that wait there. So a program with no calls stays in machine code, and one
with calls runs the very same statements.
"""

import math
import threading
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import Array, Expr, name
from mlmc_plugins.compiler import packing, scheduler
from mlmc_plugins.compiler.arrays import with_reads_and_writes
from mlmc_plugins.compiler.constants import Constants
from mlmc_plugins.compiler.interpreter import Interpreter
from mlmc_plugins.compiler.liveness import Liveness, Summaries
from mlmc_plugins.compiler.lowering import aligned_zeros, table_of
from mlmc_plugins.compiler.native import native
from mlmc_plugins.compiler.processor import WIDTH
from mlmc_plugins.compiler.program import LANE, Callback, LaneArray, Pass, Program, Table
from mlmc_plugins.compiler.pruning import pruned
from mlmc_plugins.compiler.speculation import with_quick_version
from mlmc_plugins.compiler.statements import Layout, Translation, waits_for_python
from mlmc_plugins.compiler.taping import needs_tapes, with_fewer_branches

_VALUES_IN_A_BATCH = 2**20
"""A program that calls Python runs on as many lanes as fit in 8 MB, which the cache can hold."""
_MOST_LANES = 2**14
"""With this many lanes, Python's overhead for each call is already hidden."""
_FEWEST_LANES = 256
"""With fewer lanes than this, that overhead would cost more than missing the cache does."""
_VALUES_IN_A_GROUP = 2**15
"""Any other program runs on as many lanes as fit in 256 kB, which is half of a small cache."""
_LONGEST_WITH_A_QUICK_VERSION = 20_000
"""A pass of more instructions is not compiled twice, as that would delay the answer too long."""
_INSTRUCTIONS_BETWEEN_PAUSES = 5e7
"""These take some milliseconds, so Ctrl-C and budgets take effect promptly."""


class Machine:
    """A compiled program. It holds no lane's state, so threads may share it."""

    def __init__(self, program: Program, is_quick: bool = False) -> None:
        """A quick machine has quick versions of its passes, and tapes only if it is very large.

        It takes longer to compile, so it is made only for a long run. Its results are the same.
        """
        self._program, self._lock = program, threading.Lock()
        self.work = 0
        """Its callers add up here the work that it has done, to know when a quick one would pay."""
        program = with_reads_and_writes(program)
        self._constant_tables = program.constant_tables
        (passes, used), summaries = pruned(program), Summaries()
        self.waits = any(waits_for_python(each.body, summaries) for each in passes)
        """Whether lanes ever wait for Python and then go on."""
        packs_lanes = len(passes) > 1 and not self.waits
        whole = [statement for each in passes for statement in each.body]
        is_large = needs_tapes(whole, summaries, is_quick)
        self.may_drop_tapes = is_large and not needs_tapes(whole, summaries, is_long_run=True)
        self.quick = None if (packs_lanes or self.may_drop_tapes) and not is_quick else self
        """The quick machine, once ``compile_quick`` has been called or if there is no other."""
        if is_quick and packs_lanes:
            passes = _with_quick_versions(passes, program, summaries)
        variables = [LANE, *program.variables]
        always = {LANE, program.phase, *program.counters}
        liveness = Liveness(passes, set(variables), always, summaries)
        rows = {x: row for row, x in enumerate(x for x in variables if x in liveness.lasting)}
        interpreter = Interpreter(Constants(program.names))
        self.layout = layout = Layout(
            rows, summaries, _external_results(used), interpreter, is_large
        )
        codes = _translated(liveness.passes, program, layout)
        self.waiting_sites = [i for i, site in enumerate(layout.sites, 1) if site.resume]
        """The numbers of the sites from which lanes go on."""
        self.homes = {x: home for x, home in program.homes.items() if home[0] in interpreter.arrays}
        # Only a counter's sum is read, so a packed vector may keep a count of its own.
        self._copied = [
            variables.difference(program.counters)
            for k in range(len(codes))
            for variables in (liveness.inputs(k), liveness.outputs(k))
        ]
        self._row_lists: dict[frozenset[Expr], NDArray[np.int32]] = {}
        self.height = len(rows) | 1
        """The rows of each vector. With an odd number, vectors do not compete for cache lines."""
        self.kept_rows = max(code.function.rows for code in codes)
        """The rows in which a pass keeps values for later. A vector that may wait has its own."""
        self.instructions = sum(summaries.instructions(each.body) for each in liveness.passes) + 1
        self.has_one_pass = len(codes) == 1
        own_rows = self.kept_rows if self.waits else 0
        modules = scheduler.modules_of(codes, self.height, rows[program.phase], own_rows)
        self.main = native(*modules, *interpreter.modules(), arity=9)

    def compile_quick(self) -> None:
        with self._lock:
            if self.quick is None:
                self.quick = Machine(self._program, is_quick=True)

    def constants(self, parameters: Mapping[str, float]) -> Array:
        """Return the table of constants that a ``Run`` needs for these values of the parameters."""
        return table_of([*self.layout.interpreter.constants.places], parameters)

    def constant_tables(self, parameters: Mapping[str, float]) -> dict[Table, Array]:
        """Return the contents of the program's own tables, for these values of the parameters."""
        given = {name(key): value for key, value in parameters.items()}
        return {
            table: np.array(evaluate(entries, given), np.float64)
            for table, entries in self._constant_tables.items()
        }

    def row_lists(self, unused: frozenset[Expr]) -> NDArray[np.int32]:
        """Return the rows to gather and to scatter for each pass, without the unused variables."""
        if unused not in self._row_lists:
            rows = (sorted(self.layout.rows[x] for x in each - unused) for each in self._copied)
            lists = [packing.row_list(each, self.height + 1) for each in rows]
            self._row_lists[unused] = np.array(lists, np.int32)
        return self._row_lists[unused]

    @property
    def buffer_rows(self) -> int:
        """The height of the array through which lanes give arguments to Python, and get results."""
        return 1 + max((max(s.arguments, s.results) for s in self.layout.sites), default=0)

    @property
    def best_lanes(self) -> int:
        """The number of lanes on which the program runs fastest."""
        arrays = (each for each in self.layout.interpreter.arrays if isinstance(each, LaneArray))
        values = self.height + sum(array.length for array in arrays if not array.is_stack)
        if self.waits:
            fitting = _VALUES_IN_A_BATCH // (values + self.kept_rows + self.buffer_rows)
            return min(max(fitting, _FEWEST_LANES), _MOST_LANES)
        if self.has_one_pass:  # A second vector would only spoil the prediction of branches.
            return WIDTH
        return min(max(_VALUES_IN_A_GROUP // values, 1), scheduler.MOST_IN_A_GROUP * WIDTH)


def _translated(
    passes: Sequence[Pass], program: Program, layout: Layout
) -> list[scheduler.PassCode]:
    """Translate each pass.

    Constants, arrays and sites are numbered as they are met. So the quick versions come last, and
    the other passes then have the same text as in the first machine, and are not compiled again.
    """
    codes: dict[int, scheduler.PassCode] = {}
    for number, each in enumerate(sorted(passes, key=lambda each: each.is_quick)):
        body, first_site = each.body, len(layout.sites)
        if layout.has_tapes:
            body = with_fewer_branches(body, program, layout.summaries)
        function = Translation(body, layout).function
        sites = enumerate(layout.sites[first_site:], first_site + 1)
        resumes = {k: site.resume for k, site in sites if site.resume}
        codes[each.phase] = scheduler.PassCode(f"pass.{number}", each.phase, function, resumes)
    return [codes[each.phase] for each in passes]


def _with_quick_versions(
    passes: Sequence[Pass], program: Program, summaries: Summaries
) -> list[Pass]:
    """Put a quick version before each pass that has rare blocks.

    The quick version takes over the pass's phase. The whole pass gets a negative one, which no
    program uses.
    """
    found = []
    for number, each in enumerate(passes, 1):
        if summaries.instructions(each.body) > _LONGEST_WITH_A_QUICK_VERSION:
            found.append(each)
        else:
            found += with_quick_version(each, -number, program)
    return found


def _external_results(nodes: set[Expr]) -> dict[Callback, int]:
    counts: dict[Callback, int] = {}
    for external, row in (n.value for n in nodes if n.op == "external"):
        counts[external] = max(counts.get(external, 0), row + 1)
    return counts


class Run:
    """One run of a machine, on at most ``lanes`` lanes. Iterating over it does the work.

    Ordinarily there are no more lanes than suit the cache, and each runs path after path. With
    ``all_resident`` there are at least ``lanes``, so that every path can keep a lane of its own.
    Once the run has ended, Python may change the phases through ``values``, and iterate again.

    The ``unused`` variables are not copied when lanes are packed, which saves time. Their values
    must not matter to this run.
    """

    def __init__(
        self,
        machine: Machine,
        constants: Array,
        tables: Mapping[Table, Array],
        lanes: int,
        all_resident: bool = False,
        unused: frozenset[Expr] = frozenset(),
    ) -> None:
        self._machine, self._constants = machine, constants
        vectors = math.ceil((lanes if all_resident else min(lanes, machine.best_lanes)) / WIDTH)
        self._tables = [
            np.zeros(vectors * WIDTH * each.length) if isinstance(each, LaneArray) else tables[each]
            for each in machine.layout.interpreter.arrays
        ]
        assert all(t.dtype == np.float64 and t.flags.c_contiguous for t in self._tables)
        with_spare = vectors + 1
        self._memory = aligned_zeros(with_spare * machine.height * WIDTH).reshape(
            with_spare, -1, WIDTH
        )
        self.values(LANE)[:] = np.arange(vectors * WIDTH).reshape(-1, WIDTH)
        self._kept = aligned_zeros((with_spare if machine.waits else 1) * machine.kept_rows * WIDTH)
        self._buffer = np.zeros((machine.buffer_rows, with_spare * WIDTH))
        """Row 0 has the site at which each lane waits. The rest hold arguments, and then results.
        """
        self._states = np.zeros(vectors, np.int64)
        self._pointers = np.array([table.ctypes.data for table in self._tables] + [0], np.int64)
        arrays = self._memory, self._kept, self._states, constants, self._pointers, self._buffer
        self._addresses = [array.ctypes.data for array in (*arrays, machine.row_lists(unused))]

    def total(self, counter: Expr) -> float:
        """Return a counter's sum over the lanes."""
        if counter in self._machine.homes:
            return float(self.values(counter).sum())
        return float(self._memory[:, self._machine.layout.rows[counter]].sum())

    def values(self, variable: Expr) -> Array:
        """Return a view of a variable that outlasts the passes, with a row for each vector."""
        layout = self._machine.layout
        if variable in layout.rows:
            return self._memory[:-1, layout.rows[variable]]
        array, place = self._machine.homes[variable]
        return self._tables[layout.interpreter.arrays.index(array)].reshape(
            -1, WIDTH, array.length
        )[..., place]

    def lanes(self) -> dict[Expr, Array]:
        """Return a copy of each lasting variable's present value in every lane."""
        return {
            x: self.values(x).flatten() for x in (*self._machine.layout.rows, *self._machine.homes)
        }

    def __iter__(self) -> Iterator[None]:
        """Run to the end, and yield every few milliseconds."""
        machine, vectors = self._machine, len(self._states)
        sweeps = int(_INSTRUCTIONS_BETWEEN_PAUSES / machine.instructions / vectors) + 1
        goes_on = True
        while goes_on:
            if (result := machine.main(sweeps, vectors, *self._addresses)) > 0:
                site = machine.layout.sites[result - 1]
                lanes = np.flatnonzero(self._buffer[0] == result)
                raise site.function(self._buffer[1 : 1 + site.arguments, lanes])
            goes_on = bool(result)
            if machine.waits and self._states.any():
                self._serve()
                goes_on = True
            yield

    def _serve(self) -> None:
        """Call each site's function for the lanes that wait there, and let them go on."""
        buffer, count = self._buffer, len(self._states) * WIDTH
        for number in self._machine.waiting_sites:
            if not (lanes := (buffer[0, :count] == number).nonzero()[0]).size:
                continue
            site = self._machine.layout.sites[number - 1]
            arguments, is_all = buffer[1 : 1 + site.arguments], len(lanes) == count
            # The indices are in range, and "clip" spares NumPy from checking that.
            results = site.function(
                arguments[:, :count].copy() if is_all else arguments.take(lanes, 1, mode="clip")
            )
            for row in range(site.results):
                buffer[1 + row][slice(count) if is_all else lanes] = results[row]
        buffer[0] = 0
        np.abs(self._states, out=self._states)
