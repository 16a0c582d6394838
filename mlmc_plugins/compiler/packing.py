"""The LLVM code that lists scattered lanes, and copies their variables to a vector and back."""

from collections.abc import Sequence

from mlmc_plugins.compiler.ir import ATTRIBUTES, REAL, ROW_BYTES
from mlmc_plugins.compiler.processor import WIDTH

_BYTE = 8
"""Lanes are listed eight at a time, by looking up a byte of their mask."""


def row_list(rows: Sequence[int], length: int) -> list[int]:
    """Return the rows' offsets in bytes. The list is filled up with −1, which marks its end."""
    return [row * ROW_BYTES for row in rows] + [-1] * (length - len(rows))


def _listing_of_a_byte(j: int) -> str:
    words, is_last = f"<{_BYTE} x i64>", (j + 1) * _BYTE == WIDTH
    return f"""
%shifted{j} = lshr i64 %few, {j * _BYTE}
%byte{j} = and i64 %shifted{j}, {2**_BYTE - 1}
%entry{j} = getelementptr [{_BYTE} x i8], ptr @set.bits, i64 %byte{j}
%places{j} = load <{_BYTE} x i8>, ptr %entry{j}, align 1
%wide{j} = zext <{_BYTE} x i8> %places{j} to {words}
%first.lane{j} = getelementptr double, ptr %its.variables, i64 {j * _BYTE}
%addresses{j} = getelementptr double, ptr %first.lane{j}, {words} %wide{j}
%end{j} = getelementptr ptr, ptr %packed, i64 %listed{j}
store <{_BYTE} x ptr> %addresses{j}, ptr %end{j}, align 8
%count{j} = call i64 @llvm.ctpop.i64(i64 %byte{j})
%listed{"" if is_last else j + 1} = add i64 %listed{j}, %count{j}"""


LISTING = "".join(map(_listing_of_a_byte, range(WIDTH // _BYTE)))
"""This code appends the address of each lane in the mask ``%few`` to the list ``%packed``, without
a branch. The lanes are those of the vector at ``%its.variables``. The list's length is ``%listed0``
before, and ``%listed`` after."""


def _table_of_set_bits() -> str:
    """Return the table whose row b lists the places of the bits that are set in the byte b."""
    rows = ([place for place in range(_BYTE) if b >> place & 1] for b in range(2**_BYTE))
    escaped = "".join(f"\\{place:02x}" for row in rows for place in bytes(row).ljust(_BYTE, b"\0"))
    return f'@set.bits = private constant [{_BYTE * 2**_BYTE} x i8] c"{escaped}"'


def _copying(name: str, for_each_lane: str, for_the_row: str = "") -> str:
    """Return a function that goes through a ``row_list``, for the lanes at a list of addresses.

    In the code for lane j, ``%at{j}`` is its entry in the vector that it comes from, and ``%own``
    is the row of the packed vector.
    """
    origins = "\n".join(
        f"%origin{j}.at = getelementptr ptr, ptr %origins, i64 {j}\n"
        f"%origin{j} = load ptr, ptr %origin{j}.at"
        for j in range(WIDTH)
    )
    lanes = "\n".join(
        f"%at{j} = getelementptr i8, ptr %origin{j}, i32 %offset\n"
        + for_each_lane.format(j=j, before=f"%row{j - 1}" if j else "poison")
        for j in range(WIDTH)
    )
    return f"""
define internal void @{name}(ptr %origins, ptr %offsets, ptr %spare) {ATTRIBUTES} {{
entry:
{origins}
br label %test
test:
%i = phi i64 [0, %entry], [%next, %copy]
%offset.at = getelementptr i32, ptr %offsets, i64 %i
%offset = load i32, ptr %offset.at
%is.row = icmp sge i32 %offset, 0
br i1 %is.row, label %copy, label %leave
copy:
%own = getelementptr i8, ptr %spare, i32 %offset
{lanes}
{for_the_row}
%next = add i64 %i, 1
br label %test
leave:
ret void
}}"""


_GATHER = _copying(
    "gather",
    f"""%x{{j}} = load double, ptr %at{{j}}
%row{{j}} = insertelement {REAL} {{before}}, double %x{{j}}, i32 {{j}}""",
    f"store {REAL} %row{WIDTH - 1}, ptr %own",
)
_SCATTER = _copying(
    "scatter",
    """%own{j} = getelementptr i64, ptr %own, i64 {j}
%x{j} = load i64, ptr %own{j}
store i64 %x{j}, ptr %at{j}""",
)
FUNCTIONS = "\n".join([_table_of_set_bits(), _GATHER, _SCATTER])
"""The definitions of ``@gather`` and ``@scatter``, and of the table that ``LISTING`` reads."""
