"""Whether a gap is on a *plateau*, where its slope gives no warning that its boundary is near.

A bridge judges distance by the slope. But a signal that fades with distance is level far from its
source, and so is a count of the units within a region. So the gap's fall within a step's reach is
found by interval arithmetic, and compared with its fall within a tiny share of that reach. Interval
arithmetic overstates both by the same factor, which cancels.
"""

from hybrid_models.expressions.expr import COMPARISONS, ZERO, Expr, apply, select, walk
from hybrid_models.expressions.ranges import Range, ranges
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.gap_jumps import flat_jumps
from mlmc_plugins.stepsize.features import HIGH_POWER, Reach

_TINY = 1e-4
"""Of the reach. A path is seldom this near a leap, and rounding is still far less."""
_STEEPER = 3.0
"""How many times further than its slope says a gap may fall in a step of level 0."""


def hides_a_boundary(b: Boundary, reach: Reach, length: Expr) -> Expr:
    """Whether the drift and a standard deviation of the noise may close a gap all of a sudden."""
    dynamics, leaps = b.dynamics, flat_jumps(b)  # A substep stops at these.
    held = {n: Range(n, n) for n in leaps}
    stops = [surface.level for n, surface in leaps.items() if n.op in COMPARISONS and surface.level]
    nodes = [n for n in walk([b.gap]) if dynamics.moves(n) and n not in held]
    if b.flat or all(_is_gentle(n, b) for n in nodes if dynamics.is_noisy(n)):
        return ZERO

    def span(x: Expr, share: float) -> Range:
        low, high = reach.ranges.get(x, Range(x, x))
        spread = apply("sqrt", dynamics.variance_rate(x) * length)
        down, up = x - low + spread, high - x + spread
        for way in ((1 - _TINY) * (place - x) for variable, place in stops if variable is x):
            down = select(way < 0, apply("min", down, -way), down)
            up = select(way > 0, apply("min", up, way), up)
        return Range(x - share * down, x + share * up)

    def lowest(share: float) -> Expr:
        box = held | {x: span(x, share) for x in nodes if x in dynamics.moving}
        return ranges([b.gap], box, dynamics.is_noisy).get(b.gap, Range(b.gap, b.gap)).low

    low = lowest(1.0)
    may_close = low < 0 if b.strict else low <= 0
    is_sudden = b.gap - low > _STEEPER / _TINY * (b.gap - lowest(_TINY))
    return b.matters & ~b.holds & may_close & is_sudden


def _is_gentle(n: Expr, b: Boundary) -> bool:
    """Low powers and their roots have no plateau. Their curvature has a test of its own."""
    if n.op == "pow":
        return n.args[1].op == "const" and 0 < n.args[1].value <= HIGH_POWER
    if n.op == "div":
        return not b.dynamics.is_noisy(n.args[1])
    return n.op in ("name", "add", "sub", "neg", "mul", "sqrt", "confine")
