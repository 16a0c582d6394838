"""The draws that decide whether and when a bridge crosses, shared between a fine and a coarse path.

The fine path takes an interval in two steps, and has a maximum's draw for each half. The coarse
path takes it in one. It knows W at the middle, so it builds its own draws from those of the two
halves. They still have the law of a single bridge's, and both paths then tend to cross at the same
time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import (
    TIME,
    ZERO,
    Expr,
    apply,
    select,
    total,
)
from mlmc_plugins.compiler.program import Program
from mlmc_plugins.randomness.brownian import BrownianPath
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.simulation.crossing import brownian_bridge
from mlmc_plugins.simulation.substep import Substep


@dataclass(frozen=True)
class Candidate:
    """A boundary that the present trial may cross."""

    number: Expr
    start: Expr
    """The distance d0 at the trial's start, in units of the noise."""
    end: Expr
    """The distance d1 at the trial's end, which is negative beyond the boundary."""
    noise_direction: Expr
    unit_vector: Mapping[int, Expr]


class BridgeDraws:
    """Writes the statements that make a bridge's draws, with or without the interval's middle."""

    def __init__(self, program: Program, brownian: BrownianPath) -> None:
        self._program, self._brownian = program, brownian
        self._prepared: dict[Key, Sequence[Expr]] = {}

    def prepare(self) -> None:
        """With one Wiener process, make the draws for both directions ahead of the step.

        The processor then works on them while it waits for the step's own noise.
        """
        if len(self._brownian.to_end) == 1:
            key = self._brownian.key
            self._prepared[key] = [*map(self._program.let, _both_directions(key, ZERO))]

    def exponential(self, key: Key, noise_direction: Expr) -> Expr:
        """Return the maximum's draw that belongs to an interval's key and a noise direction."""
        is_alone = len(self._brownian.to_end) == 1
        process = ZERO if is_alone else apply("floor", 0.5 * noise_direction)
        rising, falling = self._prepared.get(key) or _both_directions(key, process)
        return select(noise_direction > 2 * process, falling, rising)

    def maximum_draw(
        self,
        substep: Substep,
        noise_direction: Expr,
        unit_vector: Mapping[int, Expr],
        rise: Expr,
        with_middle: Expr,
    ) -> Expr:
        """Return the maximum's draw E. Under ``with_middle`` it joins those of the halves."""
        program, brownian = self._program, self._brownian
        draw = program.local("maximum's draw", self.exponential(brownian.key, noise_direction))
        with program.when(with_middle):
            share, middle = self._middle(substep, unit_vector, rise)
            late = self.exponential(brownian.late_key, noise_direction)
            joined = brownian_bridge.joined_draw(rise, middle, share, substep.dt, draw, late)
            program.assign({draw: joined, substep.middle_unused: 0})
        return draw

    def _middle(
        self, substep: Substep, unit_vector: Mapping[int, Expr], rise: Expr
    ) -> tuple[Expr, Expr]:
        """Return the share of the trial before the middle, and the height of the bridge there."""
        share = (self._brownian.middle - TIME) / substep.dt
        off_chord = (
            n * (self._brownian.to_middle[k] - share * substep.dW[k])
            for k, n in unit_vector.items()
        )
        return share, share * rise + total(off_chord)

    def crossing_share(self, substep: Substep, candidate: Candidate, with_middle: Expr) -> Expr:
        """Draw the share of the trial that passes before the candidate is first crossed.

        Under ``with_middle`` the crossing is placed within the half that has it, as it is on the
        fine path.
        """
        program, brownian = self._program, self._brownian
        d0, d1 = candidate.start, candidate.end
        before, width = program.local("share before", 0), program.local("share within", 1)
        start, end = program.local("start", d0), program.local("end", d1)
        key = Key(program.local("crossing key", brownian.key.bits))
        with program.when(with_middle):
            share, height = self._middle(substep, candidate.unit_vector, d0 - d1)
            middle, early = d0 - height, self.exponential(brownian.key, candidate.noise_direction)
            late = 2 * d0 * middle > early * share * substep.dt
            program.assign(
                {
                    before: select(late, share, 0),
                    width: select(late, 1 - share, share),
                    start: select(late, middle, d0),
                    end: select(late, d1, middle),
                    key.bits: Key.either(late, brownian.late_key, brownian.key).bits,
                }
            )
        own = key.child(Purpose.CROSSING_TIME, candidate.noise_direction)
        draws = own.normals(1)[0], own.child(Purpose.MORE).uniform()
        return before + width * brownian_bridge.crossing_share(
            start, end, width * substep.dt, *draws
        )


def _both_directions(key: Key, process: Expr) -> Sequence[Expr]:
    return key.child(Purpose.BRIDGE_MAXIMUM, process).exponentials()
