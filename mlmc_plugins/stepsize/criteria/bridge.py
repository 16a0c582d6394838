"""Validity of the bridge: within a step, the gap to each surface must be nearly a Brownian bridge.

Crossings of a boundary, pushes by a wall and the maximum of a step are all drawn from such a
bridge. It has a straight mean and a constant noise, and knows of one direction only. Below, d is a
gap, μ is its drift, which is positive away from the surface, and σ² is its variance rate.
"""

import collections
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, fold, select, total, walk
from hybrid_models.expressions.ranges import hull
from mlmc_plugins.equations.boundaries import INFINITY, Boundary, correlated, noise_direction_of
from mlmc_plugins.equations.dynamics import square
from mlmc_plugins.equations.noise_zeros import absorbs
from mlmc_plugins.stepsize.criterion import ALL_HALVINGS, FEW_HALVINGS, LENGTH, Criterion, Limit
from mlmc_plugins.stepsize.scales import edges

_PROPERTY = "the property"


@dataclass
class ValidityOfTheBridge(Criterion):
    name = "validity of the bridge"
    remedy = "use a larger target or a flatter boundary, or a wall in place of a steep drift"
    curvature: float = 2.0
    """The bend of a mean, or the change of a noise, may be this many times its own scale."""
    most_excursions: float = 4.0
    """A step may last this many excursions of the noise against the drift."""
    unlikely: float = 6.0
    """An excursion is neglected if μ d / σ² is above this, which leaves it a chance of 6e-6."""
    impossible: float = 20.0
    """From a wall it is tried again and again, so there the chance must be below 4e-18."""
    most_chances: float = 8.0
    """A step may last this many times the time of an integrated noise's best chance."""
    farthest_chance: float = 5.0
    """That chance is neglected if it takes more than this many standard deviations."""

    def __post_init__(self) -> None:
        watched, program = self.setting.watched, self.setting.path.program
        self._walls = [wall for wall in watched.walls if wall.boundary.noise_coefficients]
        maxima = (Boundary(self.setting.dynamics, each) for each in watched.maxima)
        self._records = {maximum: program.variable("record") for maximum in maxima}
        """The highest value of each so far, which is the boundary that matters to a maximum."""

    def start(self) -> None:
        self.setting.path.program.assign(dict.fromkeys(self._records.values(), -INFINITY))

    def before_step(self, cell: Expr) -> None:
        self.setting.path.program.assign(
            {r: apply("max", r, b.gap) for b, r in self._records.items()}
        )

    def unresolved_maxima(self) -> dict[Expr, Expr]:
        """A maximum such as that of -(x² + y²) closes in on a point, so halving may not keep up."""
        curved = {b: record for b, record in self._records.items() if b.can_be_circled}
        return {b.gap: self._noise_turns(b, record - b.gap) for b, record in curved.items()}

    def limits(self) -> Iterator[Limit]:
        yield from self.bending_drift()
        yield from self.curved_surfaces()
        yield from self.excursions_to_edges()
        yield from self.excursions_from_surfaces()
        yield from self.integrated_noise()
        yield from self.two_directions()

    def bending_drift(self) -> Iterator[Limit]:
        """The bend μ' h² must be small beside the room d + |μ| h + σ √h that the bridge has."""
        surfaces = [(b, b.gap, b.matters & b.ahead) for b in self.setting.watched.noisy]
        surfaces += [(wall.boundary, wall.boundary.gap, ONE) for wall in self._walls]
        surfaces += [(b, ZERO, ONE) for b in self._records if b.noise_coefficients]
        for b, d, counts in surfaces:
            bend = self.setting.reach.largest(b.dynamics.rate_of_change(b.rate)) * LENGTH * LENGTH
            excess = bend - self.curvature * (d + abs(b.rate) * LENGTH)
            is_large = (excess > 0) & (excess * excess > self.curvature**2 * b.variance * LENGTH)
            if bend is not ZERO:
                yield Limit(
                    counts & b.has_noise & is_large,
                    self.setting.subject_of(b),
                    only_if=bend > self.curvature * abs(b.rate) * LENGTH,
                )

    def curved_surfaces(self) -> Iterator[Limit]:
        for b in self.setting.watched.noisy:
            turns = b.matters & b.ahead & self._noise_turns(b, b.gap)
            is_absorbing = absorbs(b) if self.setting.scheme.weak_order >= 2 else ZERO
            yield Limit(turns & is_absorbing, self.setting.subject_of(b), FEW_HALVINGS)
            yield Limit(turns & ~is_absorbing, self.setting.subject_of(b))
        for b, record in self._records.items():
            yield Limit(self._noise_turns(b, ZERO), _PROPERTY, FEW_HALVINGS)
            if b.can_be_circled:
                yield Limit(self._noise_turns(b, record - b.gap), _PROPERTY, ALL_HALVINGS)

    def _noise_turns(self, b: Boundary, d: Expr) -> Expr:
        """Return whether noise changes the gap's own noise by more than its size at the boundary.

        It does so on the way to a small circle. With κ² = Σ (∂σ)², the variance rate of the gap's
        noise coefficients, the condition is κ² h > 2 (σ² + κ d).
        """
        slopes = map(b.dynamics.noise_coefficients, b.noise_coefficients.values())
        turn = total(
            square(s) for each in slopes for k, s in each.items() if k in b.noise_coefficients
        )
        excess = turn * LENGTH - self.curvature * b.variance
        is_large = (excess > 0) & (excess * excess > square(self.curvature * d) * turn)
        return ZERO if turn is ZERO else is_large

    def excursions_to_edges(self) -> Iterator[Limit]:
        """Noise must not reach a coefficient's edge, and be swept or thrown off, within a step."""
        enclose = functools.cache(self.setting.reach.enclose)
        for coefficient in self.setting.examined:
            for _, b in edges(coefficient.expression, self.setting.dynamics):
                speed = abs(b.rate)
                if coefficient.role == "drift" and coefficient.variable in b.normal:
                    change = enclose(coefficient.expression).width
                    speed += abs(b.normal[coefficient.variable]) * change
                is_long = self._hides_an_excursion(b, abs(b.gap), speed)
                # Noise that vanishes at the edge looks weak beside the drift on every scale.
                is_long = self.setting.out_of_layers(is_long)
                yield Limit(b.matters & b.has_noise & is_long, coefficient.subject)

    def excursions_from_surfaces(self) -> Iterator[Limit]:
        """The bridge is right for one surface, but not for what else happens during an excursion.

        That matters to a sojourn, to a maximum that shares its draw with another surface, and to a
        wall whose variable something else reads or shares its noise with.
        """
        setting, watched = self.setting, self.setting.watched
        for sojourn in watched.sojourns:
            for b in (b for b in sojourn.start.boundaries if b.noise_coefficients):
                is_long = self._hides_an_excursion(b, ZERO) | (sojourn.shortest < LENGTH)
                yield Limit(b.matters & b.on & b.has_noise & is_long, _PROPERTY)
        maxima = [b for b in self._records if b.noise_coefficients]
        for b in maxima if len(maxima) + len(self._walls) + len(watched.noisy) > 1 else ():
            yield Limit(
                (b.rate <= 0) & self._hides_an_excursion(b, self._records[b] - b.gap), _PROPERTY
            )
        sharing = correlated([*watched.noisy, *watched.extremes(setting.dynamics)])
        readers = [c for c in setting.coefficients if c.role != "integrand" or watched.maxima]
        read = {
            n for c in readers if self._walls for n in walk([c.expression]) if n is not c.variable
        }
        for wall in self._walls:
            own, subject = wall.boundary, setting.subject_of(wall.boundary)
            counts = ZERO
            if own in sharing:
                counts = ONE
            elif wall.x in read:  # Only a drift towards the wall holds the path in a layer by it.
                counts = own.rate < 0
            yield Limit(counts & self._hides_an_excursion(own, own.gap), subject)
            for b in (b for b in watched.noisy if wall.x in b.normal):
                # A free path would drift far off, and so miss the later tries from the wall.
                push = own.rate * wall.inwards * b.normal[wall.x]
                is_pressed = own.gap + own.rate * LENGTH < 0
                is_possible = b.matters & b.ahead & (push * b.gap < self.impossible * b.variance)
                yield Limit(is_pressed & is_possible & (push * LENGTH > b.gap), subject)

    def integrated_noise(self) -> Iterator[Limit]:
        setting = self.setting
        surfaces = [(b, b.gap, setting.subject_of(b)) for b in setting.watched.boundaries]
        surfaces += [
            (d.surface, d.gap_ahead, "a jump in the equations") for d in setting.discontinuities
        ]
        surfaces += [
            (b, b.gap - record - b.least_gap, _PROPERTY) for b, record in self._records.items()
        ]
        for b, d, subject in surfaces:
            yield Limit(b.matters & self._hides_a_chance(b, d), subject)

    def two_directions(self) -> Iterator[Limit]:
        """Noise must not reach two surfaces that lie different ways. Their bridges share a draw if
        they are parallel, and are otherwise independent. At an angle, neither is right."""
        noisy, alike = self.setting.watched.noisy, collections.defaultdict(list)
        yield Limit(self._reaches_two(noisy, []), "two boundaries that lie close together")
        for wall in self._walls:
            alike[frozenset(wall.boundary.normal)].append(wall.boundary)
        for variables, walls in alike.items():
            others = [b for b in noisy if variables.issuperset(b.normal)]
            yield Limit(self._reaches_two(others, walls), self.setting.subject_of(walls[0]))

    def _hides_an_excursion(self, b: Boundary, d: Expr, speed: Expr = ZERO) -> Expr:
        """An excursion takes the time d / μ + σ² / μ², and has the chance exp(-2 μ d / σ²)."""
        speed = hull(self.setting.reach.largest(b.rate), speed).high
        is_long = (
            speed * (speed * LENGTH - self.most_excursions * d) > self.most_excursions * b.variance
        )
        return is_long & (abs(b.rate) * d < self.unlikely * b.variance)

    def _hides_a_chance(self, b: Boundary, d: Expr) -> Expr:
        """This is for a gap that noise moves through its rate, as a random force moves a position.

        After the time τ it is c(τ) = d + μ τ + μ' τ² / 2, give or take s √(τ³ / 3), where s² is the
        variance rate of μ. A step must not be far longer than the τ at which c is the fewest
        standard deviations from 0. Setting the derivative of c / τ^1.5 to 0 gives

            τ = (μ + √(μ² + 6 μ' d)) / μ',    if μ' > 0.

        The noise also has its chance early if it can undo the speed, in the time μ² / s², and then
        cover d in what is left.
        """
        dynamics = b.dynamics
        bend = dynamics.rate_of_change(b.rate)
        drivers = [b.rate] if b.noise_coefficients else [b.rate, bend]
        if (dynamics.noisy - b.normal.keys()).isdisjoint(walk(drivers)):
            return ZERO
        if (s2 := dynamics.variance_rate(b.rate)) is ZERO:  # The noise is integrated twice.
            s2 = dynamics.variance_rate(bend) * LENGTH * LENGTH / 3
        side, brief = select(d < 0, -1, 1), LENGTH / self.most_chances
        d, v, a = abs(d), side * b.rate, side * bend
        spare = brief - v * v / s2
        can_reach = s2 * spare * spare * spare > d * d
        tau = (v + apply("sqrt", v * v + 6 * apply("max", a, 0) * d)) / a
        course = d + tau * (v + 0.5 * a * tau)
        is_open = (3 * course * course <= self.farthest_chance**2 * s2 * tau * tau * tau) & (
            (d > 0) | (v >= 0)
        )
        outweighs_own_noise = s2 * brief * brief > b.variance
        return outweighs_own_noise & select(a > 0, is_open & (can_reach | (tau < brief)), can_reach)

    def _reaches_two(self, boundaries: Sequence[Boundary], walls: Sequence[Boundary]) -> Expr:
        is_near = {b: ONE if b in walls else b.matters & b.ahead for b in (*boundaries, *walls)}
        if len(is_near) < 2:
            return ZERO
        # A surface counts as reached if it is within 0.7 standard deviations.
        is_near = {b: c & (2 * b.gap * b.gap < b.variance * LENGTH) for b, c in is_near.items()}
        tests = [
            _differ([(c, noise_direction_of(b.noise_coefficients)) for b, c in is_near.items()])
        ]
        if any(len(b.noise_coefficients) > 1 for b in is_near):  # Compare the unit normals too.
            count = total(is_near.values())
            for k in sorted({k for b in is_near for k in b.noise_coefficients}):
                own = [b for b in is_near if k in b.noise_coefficients]
                parts = [
                    (is_near[b], b.noise_coefficients[k] / apply("sqrt", b.variance)) for b in own
                ]
                tests.append(_differ([*parts, (total(is_near[b] for b in own) < count, ZERO)]))
        return fold("or", tests, ZERO)


def _differ(values: Sequence[tuple[Expr, Expr]], tolerance: float = 1e-5) -> Expr:
    """Return whether the values whose condition holds differ by more than the tolerance."""
    least, most = INFINITY, -INFINITY
    for counts, value in values:
        least = select(counts & (value < least), value, least)
        most = select(counts & (value > most), value, most)
    return least + tolerance < most
