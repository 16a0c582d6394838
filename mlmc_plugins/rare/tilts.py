"""Seldom draws, made more often and weighted down. No splitting can bring a path near to one.

Each is drawn from a mixture of its own law and another, so no weight grows by much (Hesterberg's
defensive mixtures, 1995).
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, select, total
from mlmc_plugins.compiler.program import Program, Table
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.search.distances import LeastDistances
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.inputs import RandomInputs
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.splitting import REGRESSORS

HASTENED, TAILS, PROPOSALS = Table("hastened"), Table("tails"), Table("proposals")
WAYS_TO_HASTEN = 2
_SELDOM = 0.05
"""A transition that has a better chance than this in a leg is left to splitting."""
_STRONG, _MILD = 12.0, 3.0
"""A tilted draw is a uniform one to this power, which puts it about so many e-folds into a tail."""
_BELOW_1, _LARGEST = 1 - 2.0**-53, 1e80


def _density(value: Expr, power: float) -> Expr:
    """Of a uniform draw to that power."""
    return value ** (1 / power - 1) * (1 / power)


class Hastening:
    """The hazards with which a leg starts. Having no memory, they may be drawn anew.

    At most one is hastened, in one of two ways, each with its chance α. It gets the mean a that it
    would spend within the leg at its present rate. Or it gets any small size, in case that rate is
    about to change. The density of the draws, relative to their own, is 1 - Σ α + Σ α q(E) exp(E).
    """

    def __init__(self, program: Program, rates: Mapping[int, Expr]) -> None:
        self._program, self._rates = program, rates
        self.hazards = {i: program.variable("leg's hazard") for i in rates}
        self.chosen = program.variable("hastened")
        """Its column of ``HASTENED``, or ``NONE``."""

    def draw(self, key: Key, region: Expr, time_left: Expr, firings: Expr) -> Expr:
        """Returns the likelihood ratio."""
        program = self._program
        program.assign({self.chosen: NONE})
        if not self._rates:
            return ONE
        rates = [*map(program.let, self._rates.values())]
        length = program.let(apply("min", time_left, firings / total(rates)))
        u, density = program.local("choice", key.uniform()), program.local("density", 1)
        for k, (hazard, rate) in enumerate(zip(self.hazards.values(), rates, strict=True)):
            mean, uniform = program.let(rate * length), program.let(key.numbered(k).uniform())
            first, is_seldom = (
                WAYS_TO_HASTEN * (region * len(rates) + k),
                (mean > 0) & (mean < _SELDOM),
            )
            fitted = program.let(select(is_seldom, program.read(HASTENED, first), 0))
            blind = program.read(HASTENED, first + 1)
            is_chosen, is_fitted = (u >= 0) & (u < fitted + blind), u < fitted
            plain = -apply("log", uniform)
            program.assign(
                {
                    hazard: select(
                        is_chosen, select(is_fitted, mean * plain, uniform**_STRONG), plain
                    )
                }
            )
            tilted = select(is_seldom, fitted * apply("exp", -hazard / mean) / mean, 0)
            tilted += select(hazard < 1, blind * _density(hazard, _STRONG), 0)
            program.assign(
                {
                    density: density - fitted - blind + tilted * apply("exp", hazard),
                    u: u - fitted - blind,
                    self.chosen: select(is_chosen, WAYS_TO_HASTEN * k + ~is_fitted, self.chosen),
                }
            )
        return 1 / apply("min", density, _LARGEST)


@dataclass(frozen=True)
class Tilted:
    """Makes the inputs of a tree's paths."""

    routes: tuple[Route, ...] = ()
    """Those whose distance the paths measure."""
    proposals: tuple[tuple[int | None, int], ...] = ()
    """The transition of each learnt proposal, and how many draws it has."""

    def __call__(self, path: Path) -> RandomInputs:
        return TiltedInputs(path, self)


class TiltedInputs(RandomInputs):
    def __init__(self, path: Path, plan: Tilted) -> None:
        super().__init__(path)
        self.program, new = path.program, path.program.variable
        self.likelihood = new("likelihood")
        self.site, self.is_tilted = new("last draws"), new("from a tail")
        """Within the leg: whose draws were last from a tail, or else were last of all. The start
        has the number after the last transition's."""
        self.distances = LeastDistances(path, plan.routes)
        self.outputs = self.distances.outputs
        firsts = itertools.accumulate((draws for _, draws in plan.proposals), initial=0)
        self._proposals = [*zip(plan.proposals, firsts, strict=False)]

    def start(self) -> None:
        self.distances.start()

    def observe(self) -> None:
        self.distances.observe()

    def draws(self, key: Key, transition: int | None, firings: Expr, count: int) -> Draws:
        if not count:
            self.distances.observe_draws(transition, plain := Draws(self.program, key))
            return plain
        site = len(self.path.dynamics.model.transitions) if transition is None else transition
        self.program.assign({self.site: select(self.is_tilted, self.site, site)})
        proposals = [(first, rows) for (own, rows), first in self._proposals if own == transition]
        chance = self.program.read(TAILS, site)
        return _TiltedDraws(self, key, transition, chance, count, proposals)


class _TiltedDraws(Draws):
    """With the site's chance they are tilted, in one of several equally likely ways: about one of
    them strongly, all of them strongly, all of them mildly, or by one of the learnt proposals."""

    def __init__(
        self,
        inputs: TiltedInputs,
        key: Key,
        transition: int | None,
        chance: Expr,
        count: int,
        proposals: Sequence[tuple[int, int]],
    ) -> None:
        """``proposals`` has the first row of each in ``PROPOSALS``, and its number of rows."""
        super().__init__(program := inputs.program, key)
        self._inputs, self._transition, self._chance = inputs, transition, chance
        self._ways = [(1 / count, _STRONG), (1.0, _STRONG), (1.0, _MILD)]
        """The chance that each draw is tilted, and the power."""
        self._proposals, every_way = proposals, len(self._ways) + len(proposals)
        self._way = way = program.let(self._next_key().uniform() / chance * every_way)
        self._share = program.let(select(way < 1, 1 / count, way < len(self._ways)))
        self._power = program.let(select(way < 2, _STRONG, _MILD))
        self._ratios = [program.local("tilted density", 1) for _ in range(every_way)]
        self._before = program.let(inputs.likelihood)
        self._numbers = [
            program.local("drawn", 0) for _ in range(proposals[0][1] if proposals else 0)
        ]
        """Those drawn so far, as a proposal knows them."""
        self._drawn_so_far = 0
        program.assign({inputs.is_tilted: inputs.is_tilted | (way < every_way)})

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        filled = super().fill(roots)
        self._inputs.distances.observe_draws(self._transition, self)
        return filled

    def _uniform(self, key: Key) -> Expr:
        """A tilted one is near 0 or near 1. Its distance from there is not lost to rounding."""
        let = self._program.let
        u, choice = let(key.uniform()), let(key.child(Purpose.TILT).uniform())
        is_tilted = choice < self._share
        distance = let(select(is_tilted, u**self._power, 2 * apply("min", u, 1 - u)))
        high = apply("min", 1 - 0.5 * distance, _BELOW_1)
        u = let(select(is_tilted, select(choice < 0.5 * self._share, 0.5 * distance, high), u))
        learnt: list[Expr] = []
        if self._proposals:
            log_odds, is_proposed, densities = self._proposed(key, apply("log", u / (1 - u)))
            u = let(
                select(is_proposed, apply("min", 1 / (1 + apply("exp", -log_odds)), _BELOW_1), u)
            )
            distance = select(is_proposed, 2 * apply("min", u, 1 - u), distance)
            learnt = [density / (u * (1 - u)) for density in densities]
        self._weigh([_density(distance, power) for _, power in self._ways], learnt)
        return u

    def _normal(self, key: Key) -> Expr:
        """A tilted one has the power for its variance."""
        is_tilted = key.child(Purpose.TILT).uniform() < self._share
        z = super()._normal(key) * select(is_tilted, apply("sqrt", self._power), 1)
        z, _, densities = self._proposed(key, self._program.let(z))
        self._weigh(
            [apply("exp", 0.5 * z * z * (1 - 1 / v)) / math.sqrt(v) for _, v in self._ways],
            [density * apply("exp", 0.5 * z * z) * math.sqrt(math.tau) for density in densities],
        )
        return z

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        """When it is tilted, all the modes that are possible are alike."""
        let, count = self._program.let, total(p > 0 for p in chances.values())
        even = {mode: (p > 0) / count for mode, p in chances.items()}
        is_tilted = let(self._next_key().uniform() < self._share)
        either = {mode: select(is_tilted, even[mode], p) for mode, p in chances.items()}
        picked = let(super().pick(either))
        ratio = total(select(apply("eq", picked, m), even[m] / p, ZERO) for m, p in chances.items())
        self._weigh([ratio] * len(self._ways), [ONE] * len(self._proposals))
        return picked

    def _proposed(self, key: Key, otherwise: Expr) -> tuple[Expr, Expr, list[Expr]]:
        """The next number, whether it is from a learnt proposal, and its density under each."""
        program, laws = self._program, []
        if not self._proposals:
            return otherwise, ZERO, []
        before = self._numbers[: self._drawn_so_far][::-1]
        for first, _ in self._proposals:
            row = (first + len(before)) * (2 + REGRESSORS)
            mean, deviation = program.read(PROPOSALS, row), program.read(PROPOSALS, row + 1)
            for i, earlier in enumerate(before[:REGRESSORS]):
                mean += program.read(PROPOSALS, row + 2 + i) * earlier
            laws.append((program.let(mean), deviation))
        normal = program.let(Draws._normal(self, key.child(Purpose.TILT, 1)))
        value, chosen = otherwise, apply("floor", self._way) - len(self._ways)
        for i, (mean, deviation) in enumerate(laws):
            value = select(apply("eq", chosen, i), mean + deviation * normal, value)
        program.assign({self._numbers[self._drawn_so_far]: value})
        value, self._drawn_so_far = self._numbers[self._drawn_so_far], self._drawn_so_far + 1
        scores = [((value - mean) / deviation, deviation) for mean, deviation in laws]
        densities = [apply("exp", -0.5 * z * z) / (math.sqrt(math.tau) * s) for z, s in scores]
        return value, (chosen >= 0) & (chosen < len(laws)), densities

    def _weigh(self, tilted: Sequence[Expr], learnt: Sequence[Expr]) -> None:
        """Each argument has, for each way, its density over the true one at the value drawn."""
        both = zip(self._ways, tilted, strict=True)
        ratios = [*(1 - share + share * ratio for (share, _), ratio in both), *learnt]
        each = zip(self._ratios, ratios, strict=True)
        self._program.assign({own: apply("min", own * new, _LARGEST) for own, new in each})
        density = 1 - self._chance + self._chance * total(self._ratios) / len(self._ratios)
        self._program.assign({self._inputs.likelihood: self._before / density})
