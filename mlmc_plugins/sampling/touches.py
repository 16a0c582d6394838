"""Which faces a path touches within a step, taking it for a Brownian bridge.

A bridge that rises by w in time dt has a maximum M with 2 M (M - w) = E dt, where the *swing* E is
a standard exponential. So with distances d0 and d1 at the ends and variance rate v along the
normal, a path touches a face if 2 d0 d1 < v dt E.

Each Wiener process has one swing, which goes to the side of it with the most at stake, and an
independent *spare* for the other side. Faces and peaks that lie the same way share a swing, so a
path never passes the far one of two boundaries without meeting the near one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import NAN, ONE, ZERO, Expr, apply, select, total
from mlmc_plugins.sampling.conditions import Face
from mlmc_plugins.sampling.dynamics import DT, symbols
from mlmc_plugins.sampling.layout import Layout
from mlmc_plugins.sampling.quantity import NEVER

# A peak claims its side of a Wiener process unless a face on the other side has a chance above
# exp(-2 * this) of being touched.
_PEAK_CLAIM = 3.0
_ROWS = ("early", "spare", "split", "bulge", "late")


class Bearing:
    """How the noise pushes an expression up."""

    def __init__(self, layout: Layout, rising: Expr) -> None:
        self.loadings = layout.dynamics.loadings(rising)
        self.variance = total(a * a for a in self.loadings.values())
        self.heading = ZERO
        """The Wiener process that pushes hardest, counted from 1, negative if it must fall."""
        hardest = None
        for k, a in self.loadings.items():
            own = select(a > 0, k + 1, -k - 1)
            # The margin makes ties fall the same way for parallel faces, whatever the rounding.
            harder = ONE if hardest is None else abs(a) > 1.000001 * hardest
            self.heading = select(harder, own, self.heading)
            hardest = select(harder, abs(a), ZERO if hardest is None else hardest)
        unsigned = ((k, a.args[0] if a.op == "neg" else a) for k, a in self.loadings.items())
        self.axis = frozenset((k, abs(a) if a.op == "const" else a) for k, a in unsigned)
        """Equal for bearings that are sure to follow the same process."""

    def follows(self, k: int) -> Expr:
        return ONE if len(self.loadings) == 1 else apply("eq", abs(self.heading), k + 1)


@dataclass(frozen=True)
class Approach:
    """One face in one step."""

    face: Face
    bearing: Bearing
    start: Expr
    end: Expr
    arrives: Expr
    outside: Expr
    """Whether the path starts outside the face, and the face matters."""
    at_once: Expr
    """Whether its condition holds as soon as the path moves."""


@dataclass(frozen=True)
class Claim:
    """A face's or a peak's interest in a swing. Lengths are in units of its noise."""

    remoteness: Expr
    heading: Expr
    rise: Expr
    bulge: Expr


class Touches:
    def __init__(
        self, layout: Layout, seams: Sequence[Face], peaks: Sequence[Expr], with_middle: bool
    ) -> None:
        rows = [symbols(row, len(layout.dynamics.dW)) for row in _ROWS]
        self._early, self._spare, self._split, self._bulge, self._late = rows
        self.blocks = rows if with_middle else rows[:2]
        self.approaches = _approaches(layout, seams)
        self.peaks = [Bearing(layout, peak) for peak in peaks]
        bearings = [*(a.bearing for a in self.approaches), *self.peaks]
        self._sharers: dict[int, set[frozenset[tuple[int, Expr]]]] = {}
        for bearing in bearings:
            for k in bearing.loadings:
                self._sharers.setdefault(k, set()).add(bearing.axis)
        self._claims = {
            a.bearing: self._claim(a.bearing, a.outside, a.start * a.end, a.start - a.end)
            for a in self.approaches
        }
        for bearing, start, end in zip(self.peaks, peaks, layout.at_end(peaks), strict=True):
            stake = _PEAK_CLAIM * DT * bearing.variance
            self._claims[bearing] = self._claim(bearing, ONE, stake, end - start)
        self._leaders = self._choose_leaders()
        self._swings = {
            k: self._joined(k) if with_middle else self._early[k] for k in self._leaders
        }

    def swing(self, bearing: Bearing) -> Expr:
        swing = ZERO
        for k in bearing.loadings:
            leads = apply("eq", bearing.heading, self._leaders[k].heading)
            own = select(leads, self._swings[k], self._spare[k])
            swing = own if swing is ZERO else select(bearing.follows(k), own, swing)
        return swing

    def touched(self, a: Approach) -> Expr:
        reach = a.bearing.variance * DT * self.swing(a.bearing)
        return a.at_once | (a.outside & (a.arrives | (2 * a.start * a.end < reach)))

    def bulge(self, a: Approach) -> Expr:
        """Towards the face at the middle, if its swing was worked out from that; else NaN."""
        claim, found = self._claims[a.bearing], NAN
        for k in a.bearing.loadings:
            leader = self._leaders[k]
            parallel = abs(claim.rise - leader.rise) <= 1e-8 * (abs(claim.rise) + apply("sqrt", DT))
            found = select(
                parallel & apply("eq", claim.heading, leader.heading), leader.bulge, found
            )
        return found

    def _claim(self, bearing: Bearing, matters: Expr, stake: Expr, rise: Expr) -> Claim:
        sd = apply("sqrt", bearing.variance)
        alone = all(len(self._sharers[k]) == 1 for k in bearing.loadings)
        if alone and len(bearing.loadings) > 1:
            bulge = total(a * self._bulge[k] for k, a in bearing.loadings.items()) / sd
        else:  # Swings must be independent, so each may draw on its own process alone.
            bulge = total(select(bearing.follows(k), self._bulge[k], 0) for k in bearing.loadings)
            bulge = select(bearing.heading > 0, bulge, -bulge)
        stake = stake if alone else stake / bearing.variance  # Its rivals have the same variance.
        remoteness = select(matters & (bearing.variance > 0), stake, NEVER)
        return Claim(remoteness, bearing.heading, rise / sd, bulge)

    def _choose_leaders(self) -> dict[int, Claim]:
        leaders: dict[int, Claim] = {}
        for bearing, claim in self._claims.items():
            for k in bearing.loadings:
                remoteness = select(bearing.follows(k), claim.remoteness, NEVER)
                heading = select(bearing.follows(k), claim.heading, 0)
                new = (remoteness, heading, claim.rise, claim.bulge)
                if k in leaders:
                    old = vars(leaders[k]).values()
                    nearer = remoteness < leaders[k].remoteness
                    leaders[k] = Claim(*map(select, [nearer] * 4, new, old))
                else:
                    leaders[k] = Claim(*new)
        return leaders

    def _joined(self, k: int) -> Expr:
        """The swing of a whole leg, from the higher of the maxima before and after its middle."""
        rise, split = self._leaders[k].rise, self._split[k]
        centre = split * rise + self._leaders[k].bulge
        first = excess(centre, split * DT * self._early[k])
        second = excess(rise - centre, (1 - split) * DT * self._late[k])
        early = apply("max", centre, 0) + first > apply("max", centre, rise) + second
        base = select(early, apply("max", centre, 0), apply("max", centre, rise))
        extra = select(early, first, second)
        swing = 2 * (base + extra) * (base - rise + extra) / DT
        return select((split < 1) & (swing >= 0), swing, self._early[k])


def excess(rise: Expr, spread: Expr) -> Expr:
    """How far a bridge's maximum is above its higher end. ``spread`` is v dt E."""
    return select(spread > 0, spread / (abs(rise) + apply("sqrt", rise * rise + 2 * spread)), 0)


def _approaches(layout: Layout, seams: Sequence[Face]) -> list[Approach]:
    faces = [*layout.faces, *seams]
    bearings = {face: Bearing(layout, -face.raw) for face in faces}
    at_end = iter(layout.at_end([e for f in faces for e in (f.raw, f.reached, f.holds)]))
    ends = {face: (next(at_end), next(at_end), next(at_end)) for face in faces}
    entering = {face: face.holds for face in faces}
    for face in (face for face in faces if face.strict):
        entering[face] |= face.reached & ((bearings[face].variance > 0) | ends[face][2])
    at_once = dict.fromkeys(seams, ZERO)
    for condition in layout.conditions:
        holds = condition.active & condition.given(entering)
        at_once |= {face: holds & entering[face] for face in condition.faces}
    return [
        Approach(f, bearings[f], f.raw, *ends[f][:2], f.gate & f.ahead, at_once[f]) for f in faces
    ]
