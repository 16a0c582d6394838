"""Turns a tape into instructions for the interpreter.

The *shape* of a tree of operations is the tree with its leaves left open, so a * x + b and
c * y + z have the same one. To go from one instruction to the next takes as long as several
operations do. So a shape that occurs often becomes one instruction, and gets machine code of its
own (Proebsting, 1995). An indexed model has only a few shapes, however many equations it has.

An instruction is a list of 32-bit words: its number, the offset in bytes of its result, and the
offset of each of the tree's leaves.
"""

import collections
from collections.abc import Callable
from typing import Protocol

from hybrid_models.expressions.expr import Expr
from mlmc_plugins.compiler.ir import ROW_BYTES
from mlmc_plugins.compiler.lowering import LONG_OPERATIONS
from mlmc_plugins.compiler.tape import COPY, OWN_ROWS, Kind, Place, Tape

END = 0
"""The number of the instruction that ends a tape."""
_LARGEST_TREE = 16
"""A tree has at most this many operations. Larger ones would gain little, and have more shapes."""
_SIZE_OF_A_LONG_OPERATION = 6
"""An operation such as exp counts for this many, so that a tree has at most two of them."""
_FEWEST_OCCURRENCES = 24
"""A shape that is rarer than this on a tape is not worth compiling, and is taken apart."""
_CONSTANT_BYTES = 8
"""An entry of ``%constants`` is one double, and not a whole row."""


class Rows(Protocol):
    """The owner of the memory in which a tape keeps its intermediate results."""

    def new_row(self) -> int: ...


class InstructionSet:
    """The shapes and the instructions of all the tapes of one program, each with its number."""

    def __init__(self, place_of_constant: Callable[[Expr], int]) -> None:
        self.shapes: dict[tuple[Kind, tuple[int, ...]], int] = {}
        """A shape is the kind of its root, and the shapes of that one's operands."""
        self.instructions: dict[tuple[int, str, bool], int] = {}
        """An instruction is a shape, the memory for its result, and whether that is masked."""
        self._place_of_constant = place_of_constant
        self._stored_result = self._shape(("row", OWN_ROWS), ())

    def encoded(self, tape: Tape, rows: Rows, free_rows: list[int]) -> list[int]:
        """Return the words of a tape. It takes its rows from ``free_rows``, and puts them back."""
        trees = self._trees(tape)
        last_use = {leaf: root for root, _, leaves in trees for leaf in leaves}
        readers = {tape.sources[k]: last_use.get(k, -1) for k in tape.inputs.values()}
        offsets = {k: self._offset(source) for k, source in tape.sources.items() if k in last_use}
        words: list[int] = []
        put_off = []
        for root, shape, leaves in trees:
            places = [offsets[leaf] for leaf in leaves]
            for leaf in leaves:
                if last_use[leaf] == root and leaf not in tape.sources:
                    free_rows.append(offsets[leaf] // ROW_BYTES)
                    last_use[leaf] = -1
            target = tape.targets.get(root)
            if target is not None and readers.get(target.place, -1) <= root:
                (row, memory), is_masked = target
            elif root in tape.effects and target is None:  # A write has no result.
                row, memory, is_masked = 0, OWN_ROWS, False
            else:
                row = free_rows.pop() if free_rows else rows.new_row()
                memory, is_masked = OWN_ROWS, False
                offsets[root] = row * ROW_BYTES
                if target is not None:  # The variable's old value is still needed.
                    put_off.append((row, target))
            words += self._number(shape, memory, is_masked), row * ROW_BYTES, *places
        copy = self._shape(COPY, (self._stored_result,))
        for source, ((row, memory), is_masked) in put_off:
            words += self._number(copy, memory, is_masked), row * ROW_BYTES, source * ROW_BYTES
            free_rows.append(source)
        return [*words, END]

    def _trees(self, tape: Tape) -> list[tuple[int, int, list[int]]]:
        """Cut a tape into trees. Return the root, the shape and the leaves of each, in order."""
        kinds, operands, stored = tape.kinds, tape.operands, self._stored_result
        shapes, branches = self._largest_trees(tape)
        occurrences = collections.Counter(shapes)
        is_root = [False] * len(kinds)
        trees = []
        for root in reversed(range(len(kinds))):
            if not (is_root[root] and operands[root]) and root not in tape.effects:
                continue
            leaves, shape = [], shapes[root]
            if occurrences[shape] >= _FEWEST_OCCURRENCES:
                waiting = [*operands[root][::-1]]
                while waiting:
                    if (k := waiting.pop()) in branches:
                        waiting += operands[k][::-1]
                    elif kinds[k][0] != "literal":
                        leaves.append(k)
            else:
                leaves = [k for k in operands[root] if kinds[k][0] != "literal"]
                own = tuple(stored if operands[k] else shapes[k] for k in operands[root])
                shape = self._shape(kinds[root], own)
            for k in leaves:
                is_root[k] = True
            trees.append((root, shape, leaves))
        return trees[::-1]

    def _largest_trees(self, tape: Tape) -> tuple[list[int], set[int]]:
        """Return the shape of the largest tree at each operation, and the branches of those trees.

        Here a branch is a part of a tree: an operation that only one other uses, and whose result
        is therefore not stored.
        """
        uses = collections.Counter(k for own in tape.operands for k in own)
        stored, pinned, known = self._stored_result, tape.pinned, self.shapes
        shapes: list[int] = []
        sizes: list[int] = []
        branches = set()
        for kind, operands in zip(tape.kinds, tape.operands, strict=True):
            size = (
                _SIZE_OF_A_LONG_OPERATION if kind[0] in LONG_OPERATIONS else min(len(operands), 1)
            )
            own = []
            for k in operands:
                if not sizes[k]:
                    own.append(shapes[k])
                elif uses[k] == 1 and size + sizes[k] <= _LARGEST_TREE and k not in pinned:
                    own.append(shapes[k])
                    branches.add(k)
                    size += sizes[k]
                else:
                    own.append(stored)
            shapes.append(known.setdefault((kind, tuple(own)), len(known)))
            sizes.append(size)
        return shapes, branches

    def _shape(self, kind: Kind, branches: tuple[int, ...]) -> int:
        return self.shapes.setdefault((kind, branches), len(self.shapes))

    def _number(self, shape: int, memory: str, is_masked: bool) -> int:
        return self.instructions.setdefault((shape, memory, is_masked), 1 + len(self.instructions))

    def _offset(self, source: Place | Expr) -> int:
        if isinstance(source, Place):
            return source.row * ROW_BYTES
        return self._place_of_constant(source) * _CONSTANT_BYTES
