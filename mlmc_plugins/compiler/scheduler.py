"""The LLVM code that decides which lanes run which pass.

The lanes lie in memory as vectors, and the vectors in *groups* that are small enough for the cache.
A *sweep* of a group goes through the passes in order. The work for one pass is called its *turn*:

1. It looks at the phases in each vector.
2. A vector in which most lanes need the pass runs it where it lies.
3. The other lanes that need it are packed, a full vector at a time. The variables that the pass
   reads are gathered into a spare vector, it runs there, and those that it changes are scattered
   back.

A group is swept until its lanes have finished or wait for Python, or it is time for a pause.

This code is the same for every program, so it is compiled once. It finds a program's passes in the
table ``@turns``. Each pass is a module of its own, and is not compiled again if another program, or
another version of this one, has the same pass.

A lone pass that never waits has nothing to gain from packing, so a plain loop runs it in place.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mlmc_plugins.compiler import packing
from mlmc_plugins.compiler.ir import (
    ATTRIBUTES,
    BIT,
    HALF,
    LANE_NUMBERS,
    POINTERS,
    REAL,
    ROW_BYTES,
    WORD,
    Function,
)
from mlmc_plugins.compiler.processor import WIDTH

MOST_IN_A_GROUP = 32
"""So many vectors fill the packed ones well enough. More would fall out of the cache."""
_NEARLY_FULL = WIDTH * 3 // 4
"""With this many lanes in need of a pass, copying them would cost more than the idle lanes do."""


class PassCode(NamedTuple):
    """A translated pass."""

    name: str
    phase: int
    function: Function
    resumes: dict[int, str]
    """The label at which it goes on after each of its sites, by the site's number."""

    def module(self) -> str:
        resumes = " ".join(f"i64 {site}, label %{label}" for site, label in self.resumes.items())
        text = _PASS.format(name=self.name, resumes=resumes, body="\n".join(self.function.lines))
        return "\n".join([text, *self.function.declarations.values()])


def modules_of(
    passes: Sequence[PassCode], variables: int, phase_row: int, own_rows: int
) -> list[str]:
    """Return the text of the modules that run these passes, in this order.

    Each vector has ``variables`` rows. It also has ``own_rows`` rows of ``%rows`` to itself, which
    is 0 unless passes are left and resumed.
    """
    if len(passes) == 1 and not passes[0].resumes:
        (only,) = passes
        main = _LONE_PASS.format(
            name=only.name,
            phase=only.phase,
            phase_offset=phase_row * ROW_BYTES,
            variables_bytes=variables * ROW_BYTES,
        )
        return [main, only.module()]
    records = []
    for k, each in enumerate(passes):
        fields = _TurnFields(
            phase=each.phase,
            phase_offset=phase_row * ROW_BYTES,
            first_site=min(each.resumes, default=1),
            last_site=max(each.resumes, default=0),
            enough=1 if each.resumes else _NEARLY_FULL,  # The spare vector cannot wait for Python.
            variables_bytes=variables * ROW_BYTES,
            own_bytes=own_rows * ROW_BYTES,
            inputs_start=2 * k * (variables + 1),
            outputs_start=(2 * k + 1) * (variables + 1),
        )
        numbers = ", ".join(f"i64 {number}" for number in fields)
        records.append(f"{_TURN_RECORD} {{ptr @{each.name}, {numbers}}}")
    table = [
        f"@turns = constant [{len(passes)} x {_TURN_RECORD}] [{', '.join(records)}]",
        f"@turn.count = constant i64 {len(passes)}",
        *(f"declare i64 @{each.name}({_PASS_TYPES})" for each in passes),
    ]
    scheduler = "\n".join([_MAIN, _TURN, packing.FUNCTIONS])
    return [scheduler, "\n".join(table), *(each.module() for each in passes)]


class _TurnFields(NamedTuple):
    """A record of ``@turns`` holds the address of a pass, and then these numbers."""

    phase: int
    phase_offset: int
    """The place of the phases among a vector's variables, in bytes."""
    first_site: int
    last_site: int
    enough: int
    """A vector with this many lanes in the phase runs the pass in place."""
    variables_bytes: int
    own_bytes: int
    inputs_start: int
    """The place in ``%copied`` of the list of rows to gather."""
    outputs_start: int


_PASS_TYPES = "i64, i64, ptr, ptr, ptr, ptr, ptr, i64"
_TURN_RECORD = f"{{ptr{', i64' * len(_TurnFields._fields)}}}"
_LOAD_FIELDS = "\n".join(
    f"%{field}.at = getelementptr {_TURN_RECORD}, ptr %record, i64 0, i32 {k}\n"
    f"%{field} = load i64, ptr %{field}.at"
    for k, field in enumerate(_TurnFields._fields, 1)
)

# ``%memory`` holds the variables of ``%vectors`` vectors, and then those of the spare one.
# ``%states`` is 0 for a vector between passes, −k while it waits at site k, and k once served.
# ``%kept`` has the rows in which a pass keeps values of its own. A pass calls its part ``%rows``.
# ``%buffer`` carries arguments to Python and results back. A vector's part is its ``%column``.
# ``%copied`` has two of ``packing.row_list`` for each pass: what to gather, and what to scatter.
_RUN = """i64 %vectors, ptr %memory, ptr %kept, ptr %states, ptr %constants, ptr %tables,
    ptr %buffer, ptr %copied"""

# The result is the number of a site that aborted the run, or else 0 if no lane can go on without
# Python, and −1 if some can. The result of a turn has the same meaning.
_MAIN = f"""
define i64 @main(i64 %sweeps, {_RUN}) {ATTRIBUTES} {{
entry:
%count = load i64, ptr @turn.count
br label %group
group:
%first = phi i64 [0, %entry], [%last, %group.done]
%others = phi i64 [0, %entry], [%all, %group.done]
%beyond = add i64 %first, {MOST_IN_A_GROUP}
%last = call i64 @llvm.smin.i64(i64 %beyond, i64 %vectors)
br label %sweep
sweep:
%done = phi i64 [0, %group], [%more.done, %sweep.done]
br label %turn
turn:
%k = phi i64 [0, %sweep], [%next.k, %turn.done]
%moved.before = phi i64 [0, %sweep], [%moved, %turn.done]
%record = getelementptr {_TURN_RECORD}, ptr @turns, i64 %k
%result = call i64 @turn(ptr %record, i64 %first, i64 %last, {_RUN})
%aborted = icmp sgt i64 %result, 0
br i1 %aborted, label %abort, label %turn.done
turn.done:
%moved = or i64 %moved.before, %result
%next.k = add i64 %k, 1
%more.turns = icmp slt i64 %next.k, %count
br i1 %more.turns, label %turn, label %sweep.done
sweep.done:
%more.done = add i64 %done, 1
%has.time = icmp slt i64 %more.done, %sweeps
%has.moved = icmp ne i64 %moved, 0
%again = and i1 %has.time, %has.moved
br i1 %again, label %sweep, label %group.done
group.done:
%all = or i64 %others, %moved
%more.groups = icmp slt i64 %last, %vectors
br i1 %more.groups, label %group, label %leave
abort:
ret i64 %result
leave:
ret i64 %all
}}
@turns = external constant [0 x {_TURN_RECORD}]
@turn.count = external constant i64
declare i64 @llvm.smin.i64(i64, i64)
declare i64 @llvm.ctpop.i64(i64)
"""

_LONE_PASS = f"""
define i64 @main(i64 %sweeps, {_RUN}) {ATTRIBUTES} {{{{
entry:
%with.spare = add i64 %vectors, 1
%lanes = mul i64 %with.spare, {WIDTH}
br label %sweep
sweep:
%done = phi i64 [0, %entry], [%more.done, %sweep.done]
br label %look
look:
%v = phi i64 [0, %sweep], [%next.v, %looked]
%seen = phi i64 [0, %sweep], [%all.seen, %looked]
%variables = getelementptr [{{variables_bytes}} x i8], ptr %memory, i64 %v
%its.phases = getelementptr i8, ptr %variables, i64 {{phase_offset}}
%phases = load {REAL}, ptr %its.phases
%in.phase = fcmp oeq {REAL} %phases, splat (double {{phase}}.0)
%short.bits = bitcast {BIT} %in.phase to i{WIDTH}
%on = zext i{WIDTH} %short.bits to i64
%all.seen = or i64 %seen, %on
%is.nothing = icmp eq i64 %on, 0
br i1 %is.nothing, label %looked, label %run
run:
%column = getelementptr {REAL}, ptr %buffer, i64 %v
%result = call i64 @{{name}}(i64 %on, i64 0, ptr %variables, ptr %kept, ptr %constants,
    ptr %tables, ptr %column, i64 %lanes)
%aborts = icmp sgt i64 %result, 0
br i1 %aborts, label %abort, label %looked
looked:
%next.v = add i64 %v, 1
%more.vectors = icmp slt i64 %next.v, %vectors
br i1 %more.vectors, label %look, label %sweep.done
sweep.done:
%more.done = add i64 %done, 1
%has.time = icmp slt i64 %more.done, %sweeps
%has.moved = icmp ne i64 %all.seen, 0
%again = and i1 %has.time, %has.moved
br i1 %again, label %sweep, label %leave
abort:
ret i64 %result
leave:
%moved = sext i1 %has.moved to i64
ret i64 %moved
}}}}
declare i64 @{{name}}({_PASS_TYPES})
"""

# Bit j of ``%on`` says whether lane j is on. ``%place`` is 0, or the site at which to resume. The
# result is 0 at the pass's end, −k to wait at site k, and k to abort there. ``%spare`` here is not
# the spare vector, but one number, which lanes that are off read and write in place of an array.
_PASS = f"""
define i64 @{{name}}(i64 %on, i64 %place, ptr noalias %variables, ptr noalias %rows,
    ptr noalias %constants, ptr noalias %tables, ptr noalias %column, i64 %lanes)
    {ATTRIBUTES} {{{{
entry:
%always = icmp sgt i64 %lanes, 0
%on.one = insertelement {WORD} poison, i64 %on, i32 0
%on.all = shufflevector {WORD} %on.one, {WORD} poison, {HALF} zeroinitializer
%spare = alloca double, align 64
%spare.all = getelementptr double, ptr %spare, {WORD} zeroinitializer
switch i64 %place, label %start [{{resumes}}]
start:
{{body}}
br label %leave
leave:
ret i64 0
}}}}
"""


# ``%full`` lists the vectors that run in place, with their masks. ``%packed`` lists the addresses
# of the other lanes.
_TURN = f"""
define internal i64 @turn(ptr %record, i64 %first, i64 %last, {_RUN}) {ATTRIBUTES} {{
entry:
%pass = load ptr, ptr %record
{_LOAD_FIELDS}
%phase.real = sitofp i64 %phase to double
%phase.one = insertelement {REAL} poison, double %phase.real, i32 0
%phase.all = shufflevector {REAL} %phase.one, {REAL} poison, {HALF} zeroinitializer
%packed = alloca ptr, i64 {(MOST_IN_A_GROUP + 1) * WIDTH}
%full = alloca {{i64, i64}}, i64 {MOST_IN_A_GROUP + 1}
%with.spare = add i64 %vectors, 1
%lanes = mul i64 %with.spare, {WIDTH}
%inputs = getelementptr i32, ptr %copied, i64 %inputs_start
%outputs = getelementptr i32, ptr %copied, i64 %outputs_start
%spare.offset = mul i64 %vectors, %variables_bytes
%spare = getelementptr i8, ptr %memory, i64 %spare.offset
%spare.rows.offset = mul i64 %vectors, %own_bytes
%spare.rows = getelementptr i8, ptr %kept, i64 %spare.rows.offset
%spare.column = getelementptr {REAL}, ptr %buffer, i64 %vectors
br label %look

look:
%v = phi i64 [%first, %entry], [%next.v, %looked]
%listed0 = phi i64 [0, %entry], [%all.listed, %looked]
%fulls = phi i64 [0, %entry], [%all.fulls, %looked]
%its.variables.offset = mul i64 %v, %variables_bytes
%its.variables = getelementptr i8, ptr %memory, i64 %its.variables.offset
%its.phases = getelementptr i8, ptr %its.variables, i64 %phase_offset
%phases = load {REAL}, ptr %its.phases
%in.phase = fcmp oeq {REAL} %phases, %phase.all
%short.bits = bitcast {BIT} %in.phase to i{WIDTH}
%bits = zext i{WIDTH} %short.bits to i64
%its.state = getelementptr i64, ptr %states, i64 %v
%state = load i64, ptr %its.state
%anything = or i64 %bits, %state
%is.nothing = icmp eq i64 %anything, 0
br i1 %is.nothing, label %looked, label %list
list:
%is.free = icmp eq i64 %state, 0
%wanted = select i1 %is.free, i64 %bits, i64 0
%count = call i64 @llvm.ctpop.i64(i64 %wanted)
%has.enough = icmp sge i64 %count, %enough
%not.before = icmp sge i64 %state, %first_site
%not.after = icmp sle i64 %state, %last_site
%resumes = and i1 %not.before, %not.after
%is.full = or i1 %has.enough, %resumes
%full.vector = getelementptr {{i64, i64}}, ptr %full, i64 %fulls, i32 0
%full.bits = getelementptr {{i64, i64}}, ptr %full, i64 %fulls, i32 1
store i64 %v, ptr %full.vector
store i64 %wanted, ptr %full.bits
%one.full = zext i1 %is.full to i64
%more.fulls = add i64 %fulls, %one.full
%unless.full = sub i64 %one.full, 1
%few = and i64 %wanted, %unless.full
{packing.LISTING}
br label %looked
looked:
%all.listed = phi i64 [%listed0, %look], [%listed, %list]
%all.fulls = phi i64 [%fulls, %look], [%more.fulls, %list]
%next.v = add i64 %v, 1
%more.vectors = icmp slt i64 %next.v, %last
br i1 %more.vectors, label %look, label %next.full

next.full:
%i = phi i64 [0, %looked], [%next.i, %in.place]
%is.left = icmp slt i64 %i, %all.fulls
br i1 %is.left, label %in.place, label %pad
in.place:
%vector.at = getelementptr {{i64, i64}}, ptr %full, i64 %i, i32 0
%on.at = getelementptr {{i64, i64}}, ptr %full, i64 %i, i32 1
%vector = load i64, ptr %vector.at
%on = load i64, ptr %on.at
%place.at = getelementptr i64, ptr %states, i64 %vector
%place = load i64, ptr %place.at
%variables.offset = mul i64 %vector, %variables_bytes
%variables = getelementptr i8, ptr %memory, i64 %variables.offset
%rows.offset = mul i64 %vector, %own_bytes
%rows = getelementptr i8, ptr %kept, i64 %rows.offset
%column = getelementptr {REAL}, ptr %buffer, i64 %vector
%result = call i64 %pass(i64 %on, i64 %place, ptr %variables, ptr %rows, ptr %constants,
    ptr %tables, ptr %column, i64 %lanes)
store i64 %result, ptr %place.at
%next.i = add i64 %i, 1
%aborts = icmp sgt i64 %result, 0
br i1 %aborts, label %abort, label %next.full

pad:
; The last packed vector is filled up with the spare vector's own lanes, which are off.
%tail = getelementptr ptr, ptr %packed, i64 %all.listed
%own.lanes = getelementptr double, ptr %spare, {WORD} {LANE_NUMBERS}
store {POINTERS} %own.lanes, ptr %tail, align 8
br label %next.packed
next.packed:
%j = phi i64 [0, %pad], [%next.j, %pack]
%lanes.left = sub i64 %all.listed, %j
%are.left = icmp sgt i64 %lanes.left, 0
br i1 %are.left, label %pack, label %leave
pack:
%origins = getelementptr ptr, ptr %packed, i64 %j
%lanes.on = call i64 @llvm.smin.i64(i64 %lanes.left, i64 {WIDTH})
%next.bit = shl i64 1, %lanes.on
%packed.on = sub i64 %next.bit, 1
call void @gather(ptr %origins, ptr %inputs, ptr %spare)
%packed.result = call i64 %pass(i64 %packed.on, i64 0, ptr %spare, ptr %spare.rows,
    ptr %constants, ptr %tables, ptr %spare.column, i64 %lanes)
call void @scatter(ptr %origins, ptr %outputs, ptr %spare)
%next.j = add i64 %j, {WIDTH}
%packed.aborts = icmp sgt i64 %packed.result, 0
br i1 %packed.aborts, label %abort, label %next.packed

abort:
%site = phi i64 [%result, %in.place], [%packed.result, %pack]
ret i64 %site
leave:
%work = or i64 %all.fulls, %all.listed
%has.moved = icmp ne i64 %work, 0
%moved = sext i1 %has.moved to i64
ret i64 %moved
}}
"""
