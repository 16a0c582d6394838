"""The fine and coarse paths of one sample share a lane, and take turns in it.

The path program acts on one set of variables. Every other member has a spare set, and a rotation
of all the sets brings the next member's values into the working one.

The same program also grows trees of one uncoupled path, so that a question compiles only one. The
spare sets are then left alone.
"""

from collections.abc import Sequence, Set

from hybrid_models.expressions.expr import ZERO, Expr, select
from mlmc_plugins.paths.program import BATCH, IS_PAIRED, PathProgram


class Members:
    def __init__(self, path_program: PathProgram, variables: Sequence[Expr]) -> None:
        """Each member has its own value of each of the ``variables``."""
        self._program = program = path_program.program
        noise, self._only_for_pairs = path_program.noise, path_program.only_for_pairs
        self._variables = variables
        self.all = [*noise.fine, *noise.coarse] or noise.first
        self.first_coarse = len(self.all) - len(noise.coarse)
        self._spares: list[dict[Expr, Expr]] = [{} for _ in self.all[1:]]
        """For each waiting member, in the order of their turns, this maps a working variable to
        its spare."""
        self.current = program.variable("member") if self._spares else ZERO
        """The place in ``all`` of the member whose turn it is."""

    @property
    def is_first(self) -> Expr:
        return self.current < 1

    @property
    def is_coarse(self) -> Expr:
        return self.current >= self.first_coarse

    def are_paired(self) -> Expr:
        """Return whether all the members take part in this batch, and not only the first."""
        return self._program.read(BATCH, IS_PAIRED) > 0 if self._spares else ZERO

    def of_each(self, variable: Expr) -> list[Expr]:
        """Return every member's version of a variable, starting with the current member's."""
        for spares in self._spares:
            if variable not in spares:
                spares[variable] = self._program.variable("spare")
        return [variable, *(spares[variable] for spares in self._spares)]

    def rotate(self) -> None:
        """Give the next member its turn. ``write_rotation`` fills in the copying later."""
        with self._program.when(self.are_paired()):
            self._rotation = self._program.reserve()
            following = self.current + 1
            self._program.assign({self.current: select(following < len(self.all), following, 0)})

    def write_rotation(self, used: Set[Expr]) -> tuple[list[Expr], list[Expr]]:
        """Rotate the variables that the program uses, and return all the members' versions.

        The first list has those of a lone path, and the second those that only a pair needs.
        """
        has_spares = {x for spares in self._spares for x in spares}
        rings = [self.of_each(x) for x in self._variables if x in used or x in has_spares]
        with self._program.filling(self._rotation):
            self._program.assign(
                {x: ring[(k + 1) % len(ring)] for ring in rings for k, x in enumerate(ring)}
            )
        working, spares = [ring[0] for ring in rings], [x for ring in rings for x in ring[1:]]
        margins = [x for x in working if x in self._only_for_pairs]
        return [x for x in working if x not in self._only_for_pairs], [*margins, *spares]
