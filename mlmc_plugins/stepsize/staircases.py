"""The surfaces that a rounding of a noisy value hides from a gap's slope.

A *sawtooth*, such as ``mod(x, 1)``, wraps, and repeats each surface beyond the wrap. A *staircase*,
such as ``floor(500 * x)``, has no slope at all, though it follows its argument to within one stair.
"""

from collections.abc import Container, Iterator, Sequence

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, fold, select, substitute, walk
from mlmc_plugins.equations.boundaries import Boundary
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.simulation.tables import joined

_CANCELLED = 1e-12
"""A sum that is left with a smaller share of its variance has lost all but rounding."""
_FLIGHT, _CLIMB = 8.0, 2.0
"""Over so many stairs either way, a ramp changes by more than so many of its jumps."""
_MOST_READERS = 4
"""A rounding in more functions than this is not tested for a ramp, to keep the program short."""


def sawteeth(dynamics: Dynamics, roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """Each rounding that may take back what its argument gains, with the condition that it does."""
    found: dict[Expr, Expr] = {}
    for n in (n for n in walk(roots) if n.op in ("add", "sub") and dynamics.is_noisy(n)):
        level = [a for a in n.args if dynamics.is_noisy(a) and not dynamics.noise_coefficients(a)]
        for rounding in _roundings(dynamics, level) if dynamics.noise_coefficients(n) else ():
            (smooth,) = substitute([n], {rounding: rounding.args[0]})
            cancels = dynamics.variance_rate(smooth) < _CANCELLED * dynamics.variance_rate(n)
            found[rounding] = found.get(rounding, ZERO) | cancels
    return {rounding: cancels for rounding, cancels in found.items() if cancels is not ZERO}


def hidden(dynamics: Dynamics, gap: Expr, banded: Container[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """More gaps whose zeros are edges of the same function, each with when it counts.

    A ``banded`` staircase may single out a few stairs. The lines through its upper and its lower
    corners give their edges.
    """
    stairs = [] if dynamics.noise_coefficients(gap) else _roundings(dynamics, [gap])
    lines = []
    if any(n in banded for n in stairs):
        lines = [substitute([gap], {n: n.args[0] - drop for n in stairs})[0] for drop in (0, 1)]
    yield from ((line, ONE) for line in lines)
    for own in lines or [gap]:
        for n, wraps in sawteeth(dynamics, [own]).items():
            yield substitute([own], {n: _next_stair(n)})[0], wraps


def smoothed(dynamics: Dynamics, roots: Sequence[Expr]) -> list[Expr]:
    """The roots that have a staircase, with the line through the middle of its stairs instead.

    A narrow feature of a rounded value is as narrow as that of the value itself. A held table of
    many rows is a staircase too.
    """
    teeth = sawteeth(dynamics, roots)
    lines = {n: n.args[0] - 0.5 for n in _roundings(dynamics, roots) if teeth.get(n) is not ONE}
    for n in (n for n in walk(roots) if n.op == "table" and dynamics.noise_coefficients(n.args[0])):
        if (line := joined(n.value)) is not None:
            lines[n] = line.of(n.args[0])
    return [a for a, b in zip(substitute(roots, lines), roots, strict=True) if a is not b]


def ramps(dynamics: Dynamics, roots: Sequence[Expr]) -> dict[Expr, Expr]:
    """For each rounding: whether its nearest stair is one of many alike, as a quantiser's is."""
    readers: dict[Expr, list[Expr]] = {n: [] for n in _roundings(dynamics, roots)}
    for root in dict.fromkeys(roots) if readers else ():
        for n in _roundings(dynamics, [root]):
            readers[n].append(root)
    return {
        n: fold("and", (_climbs(dynamics, n, root) for root in own), ONE)
        for n, own in readers.items()
        if len(own) <= _MOST_READERS
    }


def _climbs(dynamics: Dynamics, n: Expr, root: Expr) -> Expr:
    """A wall does not end a ramp, so the root is read beyond it."""
    n, root = substitute([n, root], {held: x for x, held in dynamics.confined.items()})
    argument = Boundary(dynamics, n.args[0])
    places = [argument.state_at(argument.gap + way) for way in (_FLIGHT, -_FLIGHT)]
    up, down, jump = (
        abs(substitute([root], change)[0] - root) for change in (*places, {n: _next_stair(n)})
    )
    return apply("min", up, down) > _CLIMB * jump


def _next_stair(n: Expr) -> Expr:
    return n + select(n.args[0] - n < 0.5, -1, 1)


def _roundings(dynamics: Dynamics, roots: Sequence[Expr]) -> list[Expr]:
    return [n for n in walk(roots) if n.op == "floor" and dynamics.noise_coefficients(n.args[0])]
