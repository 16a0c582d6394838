"""Importance sampling of the random start values, resets and choices of mode.

A draw is made in an instant, so splitting cannot bring a path gradually nearer to a rare one.
Instead the draws of each *site*, which is a transition or the start, come from a mixture of their
own law p and of K *tilted* laws q_k that favour the tails. If α is the chance of a tilted law, the
path's weight is multiplied by the likelihood ratio

    1 / (1 - α + (α / K) Σ q_k / p).

That is at most 1 / (1 - α), so no weight grows by much (a defensive mixture; Hesterberg, 1995).
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybrid_models.expressions.expr import ONE, ZERO, Expr, apply, select, total
from mlmc_plugins.compiler.program import Table
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key, Purpose
from mlmc_plugins.search.distances import LeastDistances
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.inputs import RandomInputs, Site
from mlmc_plugins.simulation.jumps import NONE
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.splitting import REGRESSORS

TILT_CHANCES = Table("chances of tilted draws")
"""It holds ``Splitting.tails``, the chance α of each site."""
PROPOSALS = Table("proposals")
"""It holds the rows of all of ``Splitting.proposals``."""

STRONG_POWER = 12.0
"""A uniform draw to the power n is typically near exp(-n), so this reaches far into a tail."""
_MILD_POWER = 3.0
"""This suits an event that needs several draws to be fairly extreme at once."""
LARGEST_RATIO = 1e80
"""A ratio of densities is capped at this, so that products of them do not overflow."""
_BELOW_ONE = 1 - 2.0**-53
"""A uniform draw must stay below 1, and this is the largest float that does."""


def density_of_power(value: Expr, power: float) -> Expr:
    """Return the density of U^power at this value, where U is uniform on (0, 1)."""
    return value ** (1 / power - 1) * (1 / power)


@dataclass(frozen=True)
class Tilted:
    """This makes the random inputs of a tree's paths."""

    routes: tuple[Route, ...] = ()
    """The paths measure their distance to these."""
    proposals: tuple[tuple[int | None, int], ...] = ()
    """For each learnt proposal, this has its transition and its number of draws."""

    def __call__(self, path: Path) -> RandomInputs:
        return TiltedInputs(path, self)


class _ProposalRows(NamedTuple):
    """Where a learnt proposal is in ``PROPOSALS``."""

    first: int
    draws: int


class _Tilt(NamedTuple):
    """One of the tilted laws that need no learning."""

    share: float
    """Each of the site's draws is tilted with this chance."""
    power: float
    """A tilted uniform draw is raised to this power, and a normal one has it as its variance."""


class TiltedInputs(RandomInputs):
    may_use_arrays = False
    steers_hazards = True

    def __init__(self, path: Path, plan: Tilted) -> None:
        super().__init__(path)
        self.program = program = path.program
        self.likelihood = program.variable("likelihood")
        """It is the product of the likelihood ratios of the path's draws."""
        self.site = program.variable("site")
        """It is the stage's first site with tilted draws, or else its latest site. The start has
        the number after the last transition's."""
        self.is_tilted = program.variable("is tilted")
        """It is true if any draw of the stage came from a tilted law."""
        self.of_the_stage = {self.site, self.is_tilted}
        """Each stage sets these anew, so a clone needs no copy of them."""
        self.distances = LeastDistances(path, plan.routes)
        self.outputs = self.distances.outputs
        firsts = itertools.accumulate((draws for _, draws in plan.proposals), initial=0)
        self._proposals = [
            (transition, _ProposalRows(first, draws))
            for (transition, draws), first in zip(plan.proposals, firsts, strict=False)
        ]

    def start(self) -> None:
        self.distances.start()

    def begin_stage(self) -> None:
        self.program.assign({self.site: NONE, self.is_tilted: 0})

    def observe(self) -> None:
        self.distances.observe()

    def draws(self, key: Key, site: Site, firings: Expr, count: int) -> Draws:
        (transition,) = site.transitions
        if not count:
            plain = Draws(self.program, key)
            self.distances.observe_draws(transition, plain)
            return plain
        number = len(self.path.dynamics.model.transitions) if transition is None else transition
        self.program.assign({self.site: select(self.is_tilted, self.site, number)})
        proposals = [rows for own, rows in self._proposals if own == transition]
        chance = self.program.read(TILT_CHANCES, number)
        return _TiltedDraws(self, key, transition, chance, count, proposals)


class _TiltedDraws(Draws):
    """The draws of one site.

    The tilted laws are equally likely. The first tilts about one of the draws strongly, the second
    tilts all of them strongly, and the third tilts all of them mildly. The rest are the proposals
    that were learnt for the site.
    """

    def __init__(
        self,
        inputs: TiltedInputs,
        key: Key,
        transition: int | None,
        chance: Expr,
        count: int,
        proposals: Sequence[_ProposalRows],
    ) -> None:
        program = inputs.program
        super().__init__(program, key)
        self._inputs = inputs
        self._transition = transition
        self._chance = chance
        self._proposals = proposals
        self._tilts = [
            _Tilt(1 / count, STRONG_POWER),
            _Tilt(1.0, STRONG_POWER),
            _Tilt(1.0, _MILD_POWER),
        ]
        laws = len(self._tilts) + len(proposals)
        self._law = law = program.let(self._next_key().uniform() / chance * laws)
        """Its whole part numbers the tilted law. Beyond the last, the draws have their own law."""
        self._share = program.let(select(law < 1, 1 / count, law < len(self._tilts)))
        self._power = program.let(select(law < 2, STRONG_POWER, _MILD_POWER))
        self._ratios = [program.local("tilted density", 1) for _ in range(laws)]
        """Each is q_k / p for the draws so far."""
        self._likelihood_before = program.let(inputs.likelihood)
        numbers = proposals[0].draws if proposals else 0
        self._numbers = [program.local("drawn", 0) for _ in range(numbers)]
        """These hold the draws on the proposals' scale, which is log odds for a uniform one."""
        self._drawn_so_far = 0
        program.assign({inputs.is_tilted: inputs.is_tilted | (law < laws)})

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        filled = super().fill(roots)
        self._inputs.distances.observe_draws(self._transition, self)
        return filled

    def _uniform(self, key: Key) -> Expr:
        return self._unless_a_retry(key, self._tilted_uniform, super()._uniform)

    def _normal(self, key: Key) -> Expr:
        return self._unless_a_retry(key, self._tilted_normal, super()._normal)

    def _unless_a_retry(
        self, key: Key, tilted: Callable[[Key], Expr], plain: Callable[[Key], Expr]
    ) -> Expr:
        """In rejection sampling a retry is not tilted, or none might ever be accepted."""
        if self._is_a_retry is ZERO:
            return tilted(key)
        value = self._program.local("drawn", plain(key))
        with self._program.when(~self._is_a_retry):
            self._program.assign({value: tilted(key)})
        return value

    def _tilted_uniform(self, key: Key) -> Expr:
        """A tilted uniform draw is near 0 or near 1, with equal chances.

        Its density is worked out from its distance to that end, which rounding would lose near 1.
        """
        let = self._program.let
        u = let(key.uniform())
        choice = let(key.child(Purpose.TILT).uniform())
        is_tilted = choice < self._share
        distance = let(select(is_tilted, u**self._power, 2 * apply("min", u, 1 - u)))
        high = apply("min", 1 - 0.5 * distance, _BELOW_ONE)
        u = let(select(is_tilted, select(choice < 0.5 * self._share, 0.5 * distance, high), u))
        learnt: list[Expr] = []
        if self._proposals:
            log_odds, is_proposed, densities = self._proposed(key, apply("log", u / (1 - u)))
            proposed = apply("min", 1 / (1 + apply("exp", -log_odds)), _BELOW_ONE)
            u = let(select(is_proposed, proposed, u))
            distance = select(is_proposed, 2 * apply("min", u, 1 - u), distance)
            learnt = [density / (u * (1 - u)) for density in densities]
        self._weigh([density_of_power(distance, tilt.power) for tilt in self._tilts], learnt)
        return u

    def _tilted_normal(self, key: Key) -> Expr:
        """A tilted normal draw has a larger variance."""
        is_tilted = key.child(Purpose.TILT).uniform() < self._share
        z = super()._normal(key) * select(is_tilted, apply("sqrt", self._power), 1)
        z, _, densities = self._proposed(key, self._program.let(z))
        self._weigh(
            [apply("exp", 0.5 * z * z * (1 - 1 / v)) / math.sqrt(v) for _, v in self._tilts],
            [density * apply("exp", 0.5 * z * z) * math.sqrt(math.tau) for density in densities],
        )
        return z

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        """A tilted choice gives the same chance to every mode that is possible."""
        let = self._program.let
        possible = total(p > 0 for p in chances.values())
        even = {mode: (p > 0) / possible for mode, p in chances.items()}
        is_tilted = let(self._next_key().uniform() < self._share)
        either = {mode: select(is_tilted, even[mode], p) for mode, p in chances.items()}
        picked = let(super().pick(either))
        ratio = total(select(apply("eq", picked, m), even[m] / p, ZERO) for m, p in chances.items())
        self._weigh([ratio] * len(self._tilts), [ONE] * len(self._proposals))
        return picked

    def _proposed(self, key: Key, otherwise: Expr) -> tuple[Expr, Expr, list[Expr]]:
        """Return the next number, whether a learnt proposal gave it, and its density under each."""
        if not self._proposals:
            return otherwise, ZERO, []
        program = self._program
        laws = [self._conditional_law(proposal) for proposal in self._proposals]
        normal = program.let(Draws._normal(self, key.child(Purpose.TILT, 1)))
        chosen = apply("floor", self._law) - len(self._tilts)
        value = otherwise
        for i, (mean, deviation) in enumerate(laws):
            value = select(apply("eq", chosen, i), mean + deviation * normal, value)
        number = self._numbers[self._drawn_so_far]
        self._drawn_so_far += 1
        program.assign({number: value})
        scores = [((number - mean) / deviation, deviation) for mean, deviation in laws]
        densities = [apply("exp", -0.5 * z * z) / (math.sqrt(math.tau) * s) for z, s in scores]
        return number, (chosen >= 0) & (chosen < len(laws)), densities

    def _conditional_law(self, proposal: _ProposalRows) -> tuple[Expr, Expr]:
        """Return the mean and standard deviation of the next number, given the earlier ones."""
        program = self._program
        row = (proposal.first + self._drawn_so_far) * (2 + REGRESSORS)
        mean, deviation = program.read(PROPOSALS, row), program.read(PROPOSALS, row + 1)
        latest_first = self._numbers[: self._drawn_so_far][::-1]
        for i, earlier in enumerate(latest_first[:REGRESSORS]):
            mean += program.read(PROPOSALS, row + 2 + i) * earlier
        return program.let(mean), deviation

    def _weigh(self, tilted: Sequence[Expr], learnt: Sequence[Expr]) -> None:
        """Update the likelihood ratio, from q / p of the latest draw under each tilted law."""
        both = zip(self._tilts, tilted, strict=True)
        ratios = [*(1 - tilt.share + tilt.share * ratio for tilt, ratio in both), *learnt]
        each = zip(self._ratios, ratios, strict=True)
        self._program.assign({own: apply("min", own * new, LARGEST_RATIO) for own, new in each})
        density = 1 - self._chance + self._chance * total(self._ratios) / len(self._ratios)
        self._program.assign({self._inputs.likelihood: self._likelihood_before / density})
