"""Finds the greatest value of an expression within a substep, and the state at that time."""

from hybrid_models.expressions.expr import TIME, ZERO, Expr, Substitution, apply, select, total
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.gap_jumps import has_jumped
from mlmc_plugins.randomness.keys import Purpose
from mlmc_plugins.simulation.crossing.rule import CrossingRule
from mlmc_plugins.simulation.substep import Substep
from mlmc_plugins.simulation.walls import Reflection

_BISECTIONS = 54
"""There are as many as a double has bits, so that each visit to a local maximum finds one
height."""
_FURTHEST_SHARE = 8
"""The search goes this many times as far as the tangent needs to reach ``top``. A local maximum of
order m lies m times as far off as the place where its tangent is as high."""


class Extremes:
    """Combines the crossing rule's maximum of an expression, the *maximand*, with the walls."""

    def __init__(self, crossing: CrossingRule, reflection: Reflection) -> None:
        self._crossing, self._reflection = crossing, reflection
        self._dynamics = crossing.path.dynamics

    def highest(self, substep: Substep, maximand: Expr) -> Expr:
        """Return the greatest value within the substep, as far as the walls allow."""
        return self._reflection.limited(
            substep, maximand, self._crossing.highest(substep, maximand)
        )

    def capped_at_local_maximum(self, substep: Substep, maximand: Expr, top: Expr) -> Expr:
        """Return ``top``, or less if the maximand stops rising below that height.

        A bridge follows a tangent, and so overshoots a local maximum or a plateau. Finer steps
        would cure that in the height but not in its time, as every visit would still have a chance
        to set a record. So the local maximum is found by bisection on the slope, along the
        direction of the noise.
        """
        own, program = Boundary(self._dynamics, maximand), self._crossing.path.program
        if own.flat or not own.noise_coefficients:
            return top
        rises = substep.at_end(maximand) > maximand
        from_end = substep.at_end(own.has_noise) & (rises | ~own.has_noise)
        base = Substitution({x: select(from_end, substep.at_end(x), x) for x in own.gradient})
        shock = self._dynamics.shock(own.noise_coefficients)
        length = (top - base(maximand)) / base(own.variance)
        way = {x: program.let(base(shock[x]) * length) for x in own.gradient if x in shock}
        start = {x: program.let(base(x)) for x in own.gradient}

        def on_the_way(share: Expr) -> Substitution:
            return Substitution({x: at + share * way.get(x, ZERO) for x, at in start.items()})

        def slope(share: Expr) -> Expr:
            there = on_the_way(share)
            return total(there(own.gradient[x]) * move for x, move in way.items())

        found = program.local("top", top)
        low, high = program.local("share rising", 0), program.local("share not rising", 1)
        with program.repeat_while((slope(high) > 0) & (high < _FURTHEST_SHARE)):
            program.assign({high: 2 * high})
        has_turned = (slope(low) > 0) & (slope(high) <= 0)
        with program.when(has_turned & ~has_jumped(own, on_the_way(high))):
            left, middle = program.local("bisections left", _BISECTIONS), 0.5 * (low + high)
            with program.repeat_while(left > 0):
                up = slope(middle) > 0
                ends = {low: select(up, middle, low), high: select(up, high, middle)}
                program.assign(ends | {left: left - 1})
            local_maximum = apply("max", on_the_way(low)(maximand), on_the_way(high)(maximand))
            higher = apply("max", maximand, substep.at_end(maximand))
            program.assign(
                {found: select(local_maximum < top, apply("max", local_maximum, higher), top)}
            )
        return found

    def at_highest(self, substep: Substep, maximand: Expr, top: Expr, expression: Expr) -> Expr:
        """Return the value of ``expression`` at the time when the maximand reaches ``top``.

        The state is a point of the bridge, moved by the noise that it takes to reach ``top``. That
        is its law, given the maximum. A point of the chord would have a bias of order √h.
        """
        dynamics, own = self._dynamics, Boundary(self._dynamics, maximand)
        let = self._crossing.path.program.let
        share = let(self._crossing.share_before_highest(substep, maximand, top))
        place = {x: x + share * (end - x) for x, end in substep.end.items()}
        place[TIME] = TIME + share * substep.dt
        key = self._crossing.brownian.key.child(Purpose.STATE_AT_MAXIMUM)
        spread = apply("sqrt", apply("max", share * (1 - share) * substep.dt, 0))
        off_chord = {k: let(spread * z) for k, z in enumerate(key.normals(len(substep.dW)))}
        place |= {x: place[x] + move for x, move in dynamics.shock(off_chord).items()}
        if own.noise_coefficients:
            missing = select(own.has_noise, (top - Substitution(place)(maximand)) / own.variance, 0)
            missing = select(apply("isnan", missing), ZERO, missing)
            shock = dynamics.shock(own.noise_coefficients)
            place |= {x: place[x] + move * missing for x, move in shock.items()}
        return Substitution(place)(dynamics.within_walls(expression))
