"""The noise of one grid cell of one path, as the coupling shares it out.

A sample consists of several paths, its *members*: usually one fine and one coarse. Each is run on
its own. For each coarse grid cell, each calls the coupling with the same draws, and takes its own
part of the answer. So the members are coupled without ever being in memory together.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hybrid_models.expressions.expr import ZERO, Array, Expr, apply, name, select, substitute
from hybrid_models.functions.symbols import Symbol, expression_of
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.plugins.tracing import OnRows, symbolic, trial_rows, try_tracing
from mlmc_plugins.randomness import increments
from mlmc_plugins.randomness.keys import Key, fresh_keys
from mlmc_plugins.randomness.quasi_inputs import QuasiInputs
from mlmc_plugins.records import Coupled, Noise, Source

_DRAW_STRIDE = 2.0**40
"""Draw number j of a grid cell uses the child ``cell + j * _DRAW_STRIDE`` of the span's key. No
span has this many cells, so no child is used twice."""
_TRIAL_DRAWS = 8
"""A coupling that takes more draws for a cell is traced only if it declares that it may be."""


class Member(NamedTuple):
    """The role of a path in a sample.

    A ``plain`` path takes uncoupled noise. A ``first`` path belongs to a single-level sample whose
    noise the coupling shapes, as antithetic sampling does. ``number`` tells apart those of one
    kind.
    """

    kind: Literal["plain", "first", "fine", "coarse"]
    number: int = 0

    @property
    def is_paired(self) -> bool:
        return self.kind in ("fine", "coarse")


PLAIN = Member("plain")


class Cell(NamedTuple):
    """One cell of a path's grid, in symbols."""

    key: Key
    """The key of the span between breakpoints in which it lies."""
    number: Expr
    """Its number within that span."""
    dt: Expr
    root_dt: Expr
    cells_before: Expr
    """The number of cells that the sample's finest path has in the earlier spans."""

    def key_of_draw(self, draw: Expr | float) -> Key:
        return self.key.numbered(self.number + draw * _DRAW_STRIDE)


@dataclass(frozen=True)
class CellNoise:
    """The symbolic noise of one grid cell, for one member."""

    dW: Sequence[Expr]
    areas: Sequence[Expr]
    key: Key
    """The key for all further draws within the cell, or in its early half if it has a middle."""
    middle: Sequence[Expr] | None = None
    """W at the middle minus W at the start. Only a coarse path has it."""
    late_key: Key | None = None


class CoupledNoise:
    """Calls a coupling for a path program, and checks what it returns.

    A coupling that can be traced becomes part of the program. Any other is called in Python.
    """

    def __init__(self, coupling: Selected | None, processes: int, with_area: bool) -> None:
        """Try the coupling once, to learn its members. With None, every path is plain."""
        self._processes, self._with_area = processes, with_area
        self.members, self.first = [PLAIN], [PLAIN]
        self.fine: list[Member] = []
        self.coarse: list[Member] = []
        if coupling is None:
            return
        self._coupling = coupling
        serial = itertools.count()
        trial = Source(lambda: self._draw(fresh_keys(2, 0, next(serial)), 1.0))
        coupled = self._couple(trial)
        self.fine = [Member("fine", i) for i in range(len(coupled.fine))]
        self.coarse = [Member("coarse", i) for i in range(len(coupled.coarse))]
        self._knows_middle = {
            m for m, n in zip(self.coarse, coupled.coarse, strict=True) if n._halves
        }
        """The coarse members whose noise was made by joining two halves."""
        shaped = [Member("first", i) for i in range(len(self._first_level_noise(trial)))]
        self.first = shaped or [PLAIN]
        self.members = [PLAIN, *shaped, *self.fine, *self.coarse]

    def of_cell(
        self, program: Program, member: Member, cell: Cell, quasi: QuasiInputs
    ) -> CellNoise:
        """Write the statements that give a member its noise for one cell of its own grid."""
        late, per_cell = ZERO, _draws_in_a_cell(member)
        if member.kind == "fine":  # The coupling is asked about a coarse cell.
            coarse = apply("floor", 0.5 * cell.number)
            late, cell = cell.number - 2 * coarse, cell._replace(number=coarse)
        elif member.kind == "coarse":
            cell = cell._replace(dt=0.5 * cell.dt, root_dt=0.5**0.5 * cell.root_dt)

        def normals(draw: Expr | float) -> list[Expr]:
            """Return the normals of one of the first draws, which may be quasi-random."""
            plain = cell.key_of_draw(draw).normals(self._processes)
            return quasi.normals(cell.cells_before + per_cell * cell.number + draw, plain)

        if member.kind == "plain":
            own, dW = cell.key_of_draw(0), [cell.root_dt * z for z in normals(0)]
            areas = increments.levy_areas(own, dW, cell.dt) if self._with_area else []
            return CellNoise(dW, areas, own)
        trace = functools.partial(self._traced, member, cell, late, normals)
        rows = try_tracing(self._coupling, trace, functools.partial(self._trial, member))
        if rows is None:
            count = self._processes + len(self._pairs) + 1  # The increments, the areas and a key.
            if member in self._knows_middle:
                count += 1 + self._processes  # The late half's key, and W at the middle.
            serve = functools.partial(self._serve, member)
            given = itertools.chain(*map(normals, range(per_cell)))
            rows = program.call(serve, [cell.key.bits, cell.number, late, cell.dt, *given], count)
        m, end = self._processes, self._processes + len(self._pairs)
        if member not in self._knows_middle:
            return CellNoise(rows[:m], rows[m:end], Key(rows[end]))
        return CellNoise(rows[:m], rows[m:end], Key(rows[end]), rows[end + 2 :], Key(rows[end + 1]))

    def _traced(
        self, member: Member, cell: Cell, late: Expr, normals: Callable[[Expr | float], list[Expr]]
    ) -> list[Expr]:
        """Run the coupling on symbols, and return the member's ``_rows`` as expressions.

        ``late`` is 1 if a fine path is in the second half of the coarse cell, and 0 otherwise.
        """
        draws: list[Expr] = []
        dt, root_dt = cell.dt, cell.root_dt

        def draw() -> Noise:
            draws.append(bits := name(f"@draw{len(draws)}"))
            dW = increments.increments(Key(bits), self._processes, root_dt)
            area = None
            if self._with_area:
                areas = symbolic(increments.levy_areas(Key(bits), dW, dt))
                area = increments.antisymmetric(areas, self._processes).view(type(areas))
            length: Any = Symbol(dt)
            return Noise(length, symbolic(dW), area, symbolic([bits])[0])

        halves = [
            [*map(expression_of, self._rows(member, n))]
            for n in self._noise_of_member(member, draw)
        ]
        numbers: list[Expr | float] = [*range(len(draws))]
        rows = halves[0]
        swap = dict(zip(draws[:2], draws[1::-1], strict=True))
        if member.kind == "fine" and substitute(rows, swap) == halves[1] and len(draws) > 1:
            numbers[:2] = late, 1 - late  # The late half is the early one with the draws swapped.
        else:
            rows = [select(late, b, a) for a, b in zip(rows, halves[-1], strict=True)]
        known = {bits: cell.key_of_draw(j).bits for bits, j in zip(draws, numbers, strict=True)}
        for bits, j in zip(draws[: _draws_in_a_cell(member)], numbers, strict=False):
            known.update(zip(Key(bits).normals(self._processes), normals(j), strict=True))
        return substitute(rows, known)

    def _trial(self, member: Member) -> tuple[OnRows, Array]:
        """Return the member's ``_rows`` as a function of dt and the draws, and values of those."""
        m, size = self._processes, self._processes + len(self._pairs) + 1

        def on_rows(rows: Array) -> Iterator[Array]:
            draws = iter(rows[1:].reshape(_TRIAL_DRAWS, size, -1))

            def draw() -> Noise:
                own, area = next(draws), None
                if self._with_area:
                    area = increments.antisymmetric(own[m:-1], m).view(type(own))
                return Noise(rows[0, 0], own[:m], area, own[-1])

            for noise in self._noise_of_member(member, draw):
                yield from self._rows(member, noise)

        rows = trial_rows(1 + _TRIAL_DRAWS * size)
        rows[0] = 0.3  # A coupling takes one length of step at a time.
        return on_rows, rows

    def _serve(self, member: Member, arguments: Array) -> Array:
        """Compute the member's ``_rows`` in NumPy, for the lanes that wait.

        A coupling takes one length of step at a time, so the lanes are grouped by that.
        """
        lengths = arguments[3]
        if lengths.min() == lengths.max():
            return self._serve_equal_steps(member, arguments)
        groups = [np.flatnonzero(lengths == dt) for dt in np.unique(lengths)]
        rows = np.hstack([self._serve_equal_steps(member, arguments[:, group]) for group in groups])
        return rows[:, np.argsort(np.concatenate(groups))]

    def _serve_equal_steps(self, member: Member, arguments: Array) -> Array:
        keys, cells, late, lengths = arguments[:4]
        serial, normals = itertools.count(), iter(np.split(arguments[4:], _draws_in_a_cell(member)))

        def draw() -> Noise:
            (own,) = _child_key_kernel()(keys, cells + next(serial) * _DRAW_STRIDE)
            return self._draw(own, float(lengths[0]), next(normals, None))

        halves = [
            np.array([*self._rows(member, noise)]) for noise in self._noise_of_member(member, draw)
        ]
        return np.where(late > 0, halves[-1], halves[0]) if len(halves) > 1 else halves[0]

    def _noise_of_member(self, member: Member, draw: Callable[[], Noise]) -> Sequence[Noise]:
        """Return the member's part of the coupling's answer. A fine path gets both halves."""
        if member.kind == "first":
            first = self._first_level_noise(Source(draw))
            self._require_same_count(first, self.first)
            return [first[member.number]]
        coupled = self._couple(Source(draw))
        self._require_same_count(coupled.fine, self.fine)
        self._require_same_count(coupled.coarse, self.coarse)
        if member.kind == "fine":
            return coupled.fine[member.number]
        return [coupled.coarse[member.number]]

    def _rows(self, member: Member, noise: Noise) -> Iterator[Any]:
        """Yield the entries of a noise record, in the order in which ``of_cell`` reads them."""
        yield from noise.dW
        yield from (noise.area[pair] for pair in self._pairs if noise.area is not None)
        yield noise._key
        if member in self._knows_middle and noise._halves is not None:
            early, late = noise._halves
            yield late._key
            # This way it stays right if the coupling has changed the whole step's increment.
            yield from (noise.dW + early.dW - late.dW) * 0.5

    def _couple(self, source: Source) -> Coupled:
        coupled = self._call_coupling("couple", source)
        if not (isinstance(coupled, Coupled) and coupled.fine and coupled.coarse):
            raise self._coupling.blame(
                "must return Coupled(fine=[(first, second)], coarse=[whole])"
            )
        paired = all(isinstance(pair, Sequence) and len(pair) == 2 for pair in coupled.fine)
        if not (
            paired
            and all(map(self._is_valid_noise, itertools.chain(*coupled.fine, coupled.coarse)))
        ):
            raise self._coupling.blame(
                "must give two Noise records for each fine path and one for each coarse path, "
                "made from source.draw() with `then` or dataclasses.replace, and of its shape"
            )
        return coupled

    def _first_level_noise(self, source: Source) -> Sequence[Noise]:
        if not self._coupling.implements("first_level"):
            return []
        noises = self._call_coupling("first_level", source)
        if not (isinstance(noises, Sequence) and noises and all(map(self._is_valid_noise, noises))):
            raise self._coupling.blame(
                "must return from first_level a list with a Noise for each path, made from "
                "source.draw() with dataclasses.replace, and of its shape"
            )
        return noises

    def _call_coupling(self, method: str, source: Source) -> Any:
        """Call a method of the coupling, and name the plugin in any error that it raises."""
        try:
            return getattr(self._coupling.component, method)(source)
        except Exception as error:
            raise self._coupling.blame(error) from error

    def _require_same_count(self, noises: Sequence[object], members: Sequence[Member]) -> None:
        if len(noises) != len(members):
            raise self._coupling.blame("must give the same number of paths at every step")

    def _is_valid_noise(self, noise: object) -> bool:
        return (
            isinstance(noise, Noise)
            and noise._key is not None
            and isinstance(noise.dW, np.ndarray)
            and noise.dW.shape == (self._processes, len(noise._key))
            and (noise.area is not None) == self._with_area
        )

    def _draw(self, keys: Array, dt: float, normals: Array | None = None) -> Noise:
        return increments.draw_noise(keys, dt, self._processes, self._with_area, normals)

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return increments.pairs_of(self._processes) if self._with_area else []


def _draws_in_a_cell(member: Member) -> int:
    """Return how many cells of the sample's finest path lie in one that the coupling is given."""
    return 2 if member.is_paired else 1


@functools.cache
def _child_key_kernel() -> Kernel:
    key, number = Key(name("@key")), name("@number")
    return Kernel([key.numbered(number).bits], [[key.bits], [number]], {})
