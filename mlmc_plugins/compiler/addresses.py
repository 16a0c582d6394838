"""Writes the instructions that find the entries of a program's arrays, and that copy rows."""

from mlmc_plugins.compiler.elementary import ROUNDER
from mlmc_plugins.compiler.ir import ATTRIBUTES, POINTERS, REAL, WORD, Function, Value


def array_at(f: Function, number: int) -> str:
    """Return the address of the array that has this place in ``%tables``."""
    return f.scalar(f"load ptr, ptr {f.scalar(f'getelementptr ptr, ptr %tables, i64 {number}')}")


def entries_of(number: int, index: Value, mask: Value) -> Value:
    """Return each lane's address of an entry of an array.

    A lane that is off gets a spare address. A mask would cost a branch for each lane, on a
    processor that has no instruction to scatter.
    """
    f = index.owner
    rounder = f.literal(REAL, ROUNDER)
    offset = (index + rounder).cast("bitcast", WORD) - rounder.cast("bitcast", WORD)
    own = f.define(
        POINTERS, f"getelementptr double, ptr {array_at(f, number)}, {WORD} {f.use(offset)}"
    )
    return mask.choose(own, Value(f, POINTERS, "%spare.all"))


def copy_rows(f: Function, count: int, source: tuple[str, str], target: tuple[str, str]) -> None:
    """Copy one or more rows. Each side is an address, and the doubles from one row to the next."""
    f.declarations["copy.rows"] = _COPY_ROWS
    sides = ", ".join(f"ptr {address}, i64 {stride}" for address, stride in (source, target))
    f.do(f"call void @copy.rows(i64 {count}, {sides})")


_COPY_ROWS = f"""
define internal void @copy.rows(i64 %count, ptr %source, i64 %source.stride, ptr %target,
    i64 %target.stride) {ATTRIBUTES} {{
entry:
br label %copy
copy:
%row = phi i64 [0, %entry], [%next, %copy]
%from = phi ptr [%source, %entry], [%next.from, %copy]
%to = phi ptr [%target, %entry], [%next.to, %copy]
%value = load {REAL}, ptr %from, align 8
store {REAL} %value, ptr %to, align 8
%next.from = getelementptr double, ptr %from, i64 %source.stride
%next.to = getelementptr double, ptr %to, i64 %target.stride
%next = add i64 %row, 1
%more = icmp slt i64 %next, %count
br i1 %more, label %copy, label %leave
leave:
ret void
}}
"""
