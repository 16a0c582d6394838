"""Importance sampling of the hazards, so that a slow transition sometimes fires within a stage.

A spontaneous transition fires when the integral of its rate reaches its hazard E, a standard
exponential variable. A path gets no nearer to a slow transition before it fires, so splitting
cannot help. Instead E is drawn from a mixture of its own law and proposals that favour small
values. Since its own law keeps a share, the likelihood ratio is bounded (a defensive mixture;
Hesterberg, 1995).
"""

from collections.abc import Mapping

from hybrid_models.expressions.expr import ONE, Expr, apply, select, total
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.rare.tilted_draws import LARGEST_RATIO, STRONG_POWER, density_of_power
from mlmc_plugins.simulation.jumps import NONE

HAZARD_CHANCES = Table("chances of the hazards' proposals")
"""It holds ``Splitting.hastened``."""

PROPOSALS_PER_HAZARD = 2
"""Each spontaneous transition has this many columns in that table."""


class TiltedHazards:
    """The hazards with which a stage starts. They have no memory, so they may be drawn anew.

    At most one hazard comes from a proposal. Each transition has two, with the chances α:

    - The fitted proposal is exponential. Its mean is the hazard that the transition would use up
      within the stage at its present rate.
    - The broad proposal is a uniform draw to a high power. It covers all small sizes, in case the
      rate is about to change.

    With q for the proposals' densities, the density of all the draws relative to their own law is
    1 - Σ α + Σ α q(E) exp(E).
    """

    slow_below = 0.05
    """The fitted proposal is used only if the transition would use up less hazard than this within
    the stage. A quicker transition fires often enough for splitting."""

    def __init__(self, program: Program, rates: Mapping[int, Expr]) -> None:
        self._program = program
        self._rates = rates
        self.values = {i: program.variable("stage's hazard") for i in rates}
        self.proposal = program.variable("hazard's proposal")
        """It is the column in ``HAZARD_CHANCES`` of the proposal that was used, or ``NONE``."""

    def draw(self, key: Key, region: Expr, time_left: Expr, firings: Expr) -> Expr:
        """Draw the hazards, and return their likelihood ratio.

        The stage will end after ``time_left`` or after so many ``firings``.
        """
        program = self._program
        program.assign({self.proposal: NONE})
        if not self._rates:
            return ONE
        rates = [*map(program.let, self._rates.values())]
        duration = program.let(apply("min", time_left, firings / total(rates)))
        choice = program.local("choice", key.uniform())
        density = program.local("density", 1)
        for k, (hazard, rate) in enumerate(zip(self.values.values(), rates, strict=True)):
            mean = program.let(rate * duration)
            uniform = program.let(key.numbered(k).uniform())
            is_slow = (mean > 0) & (mean < self.slow_below)
            first = PROPOSALS_PER_HAZARD * (region * len(rates) + k)
            fitted = program.let(select(is_slow, program.read(HAZARD_CHANCES, first), 0))
            broad = program.read(HAZARD_CHANCES, first + 1)

            is_chosen = (choice >= 0) & (choice < fitted + broad)
            is_fitted = choice < fitted
            plain = -apply("log", uniform)
            proposed = select(is_fitted, mean * plain, uniform**STRONG_POWER)
            program.assign({hazard: select(is_chosen, proposed, plain)})

            mixture = select(is_slow, fitted * apply("exp", -hazard / mean) / mean, 0)
            mixture += select(hazard < 1, broad * density_of_power(hazard, STRONG_POWER), 0)
            column = PROPOSALS_PER_HAZARD * k + ~is_fitted
            program.assign(
                {
                    density: density - fitted - broad + mixture * apply("exp", hazard),
                    choice: choice - fitted - broad,
                    self.proposal: select(is_chosen, column, self.proposal),
                }
            )
        return 1 / apply("min", density, LARGEST_RATIO)
