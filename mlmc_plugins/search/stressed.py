"""Stressed paths: ordinary paths under a change of measure, with their likelihood ratios.

Python gives each path a window of time, and a strength for each source of randomness:

- A Wiener process gets the drift θ within the window. Over a grid cell of length h its increment
  moves by δ, which multiplies the weight by exp(-(δ ΔW + δ² / 2) / h), by Girsanov's theorem.
- A transition's hazards are multiplied by f. One of size E multiplies the weight by
  f exp(E / f - E) if it is spent, and by exp(e / f - e) if the path ends with only e of it spent.
- A normal draw is shifted, a uniform one is shifted in its log odds, and a choice of mode is mixed
  with an even one.

A hazard has no memory, so those that are being spent are multiplied when the window opens. The
first draws of each transition are always stressed, as a rare transition has no others. Later
hazards and draws are stressed within the window, until their relative entropy has reached a limit.
Without that limit, a transition that is made faster could fire without end.

These statements are part of the same compiled program as plain paths, which skip them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hybrid_models.expressions.expr import (
    ONE,
    TIME,
    ZERO,
    Array,
    Expr,
    apply,
    const,
    fold,
    select,
    total,
)
from mlmc_plugins.compiler.arrays import counting
from mlmc_plugins.compiler.program import LaneArray
from mlmc_plugins.randomness.draws import Draws
from mlmc_plugins.randomness.keys import Key
from mlmc_plugins.search.probing import FIRST_FREE_SETTING, ProbingInputs
from mlmc_plugins.search.routes import Route
from mlmc_plugins.simulation.inputs import RandomInputs, RandomSource, Site
from mlmc_plugins.simulation.path import Path

MOST_BEFORE_THE_WINDOW = FIRST_FREE_SETTING
"""This setting limits the strength of a stress on a first draw that is made outside the window."""

# The columns of a path's row.
WINDOW_START = 0
WINDOW_END = 1
ENTROPY_LIMIT = 2
FIRST_STRENGTH = 3
"""From here on each source has its strength: θ for a noise, f for a hazard, and for a draw a number
z of standard deviations."""

_LOG_ODDS_PER_DEVIATION = 1.6
"""The log odds of Φ(z) are about z √(1.6² + z² / 4), so that shift is as rare as a normal one."""
_BELOW_ONE = 1 - 2.0**-53
"""A uniform draw must stay below 1, and this is the largest float that does."""


def entropy_of(sources: Sequence[RandomSource], strengths: Array) -> Array:
    """Return, for each row of strengths, the relative entropy of one number from each source.

    It is f - 1 - log f for a hazard, and z² / 2 for a draw. The noises are left out.
    """
    kinds = np.array([source.kind for source in sources])
    factors = strengths[:, kinds == "hazard"]
    shifts = strengths[:, ~np.isin(kinds, ["hazard", "noise", "none"])]
    return np.asarray(
        (factors - 1 - np.log(factors)).sum(axis=1) + (shifts * shifts / 2).sum(axis=1)
    )


@dataclass(frozen=True)
class Stressed:
    """This makes the inputs of paths that can be stressed."""

    routes: tuple[Route, ...]
    """The paths of a search measure their distance to these."""

    def __call__(self, path: Path) -> RandomInputs:
        return StressedInputs(path, self.routes)


class StressedInputs(ProbingInputs):
    """Its second output is the logarithm of the path's likelihood ratio."""

    def __init__(self, path: Path, routes: Sequence[Route]) -> None:
        super().__init__(path, routes)
        program = path.program
        self.log_weight = program.variable("log weight")
        self._entropy = program.variable("entropy")
        """The relative entropy of the hazards and draws that have been stressed so far."""
        self.outputs.insert(1, self.log_weight)
        self._is_open = program.variable("window has opened")
        self._factors = LaneArray(max(len(path.dynamics.model.transitions), 1))
        """The factor f of the hazard that each transition is spending now."""
        self._has_hazards = any(source.kind == "hazard" for source in self.sources)

    def start_probing(self) -> None:
        program = self.path.program
        program.assign({self.log_weight: 0, self._entropy: 0, self._is_open: 0})
        if self._has_hazards:
            with counting(program, 0, self._factors.length) as transition:
                program.write(self._factors, transition, 1)

    def increments(self, dW: Sequence[Expr], start: Expr, end: Expr) -> None:
        program = self.path.program
        if self._has_hazards:
            self._open_the_window(end)
        with program.when(self.is_active if dW else const(0)):
            first = apply("max", start, self.given(WINDOW_START))
            overlap = program.let(
                apply("max", apply("min", end, self.given(WINDOW_END)) - first, 0)
            )
            shifts = [overlap * self.given(FIRST_STRENGTH + k) for k in range(len(dW))]
            change = total(d * (w + 0.5 * d) for d, w in zip(shifts, dW, strict=True))
            self.weigh(-change / (end - start))
            program.assign({w: w + d for w, d in zip(dW, shifts, strict=True)})

    def _open_the_window(self, cell_end: Expr) -> None:
        """In the first grid cell that overlaps the window, multiply what is left of each hazard."""
        program, first = self.path.program, FIRST_STRENGTH + len(self.path.dynamics.columns)
        with program.when(self.is_active & ~self._is_open):
            program.assign({self._is_open: cell_end > self.given(WINDOW_START)})
            with program.when(self._is_open):
                for transition, hazard in self.each_hazard():
                    self._multiply(transition, hazard, self.given(first + transition))

    def hazard(self, transition: Expr, firings: Expr, drawn: Expr) -> Expr:
        program = self.path.program
        if firings is ZERO:
            return drawn
        hazard = program.local("stressed hazard", drawn)
        with program.when(self.is_active & self._is_open & self._has_a_rate(transition)):
            spent = program.read(self._factors, transition)
            self.weigh(apply("log", spent), entropy=spent - 1 - apply("log", spent))
            source = len(self.path.dynamics.columns) + transition
            self._multiply(transition, hazard, program.let(self.strength(source, firings, 1)))
        return hazard

    def _has_a_rate(self, transition: Expr) -> Expr:
        transitions = enumerate(self.path.dynamics.model.transitions)
        return fold(
            "and", (apply("ne", transition, i) for i, t in transitions if t.rate is None), ONE
        )

    def _multiply(self, transition: Expr, hazard: Expr, factor: Expr) -> None:
        self.path.program.write(self._factors, transition, factor)
        self.weigh(hazard * (1 - factor))
        self.path.program.assign({hazard: hazard * factor})

    def draws(self, key: Key, site: Site, firings: Expr, count: int) -> Draws:
        return _StressedDraws(self, key, site, firings)

    def finish(self) -> None:
        """Take back the weight for the part of each hazard that was never spent."""
        program = self.path.program
        with program.when(self.is_active):
            for transition, left in self.each_hazard():
                self.weigh(left - left / program.read(self._factors, transition))

    def strength(self, source: Expr | int, firings: Expr, otherwise: float) -> Expr:
        """Return the strength for a source's next number, or ``otherwise`` if the number is not
        stressed."""
        in_window = (self._is_open | (self.given(WINDOW_START) <= TIME)) & (
            self.given(WINDOW_END) >= TIME
        )
        strength, most = self.given(FIRST_STRENGTH + source), self.setting(MOST_BEFORE_THE_WINDOW)
        applies = (firings < 1) | (in_window & (self._entropy < self.given(ENTROPY_LIMIT)))
        strength = select(in_window, strength, apply("confine", strength, -most, most))
        return select(applies, strength, otherwise)

    def weigh(self, log_ratio: Expr, entropy: Expr | float = 0) -> None:
        """Add to the logarithm of the likelihood ratio, and to the relative entropy."""
        changes = {self.log_weight: self.log_weight + log_ratio}
        self.path.program.assign(changes | {self._entropy: self._entropy + entropy})


class _StressedDraws(Draws):
    def __init__(self, inputs: StressedInputs, key: Key, site: Site, firings: Expr) -> None:
        super().__init__(inputs.path.program, key)
        self._inputs = inputs
        self._site = site
        self._firings = firings

    def fill(self, roots: Sequence[Expr]) -> list[Expr]:
        filled = super().fill(roots)
        with self._program.when(self._inputs.is_active):
            self._inputs.distances.observe_draws(self._site.transitions[0], self)
        return filled

    def _normal(self, key: Key) -> Expr:
        value = self._program.local("stressed normal", super()._normal(key))
        with self._program.when(self._inputs.is_active):
            z = self._new_source("normal")
            self._inputs.weigh(-z * (value + 0.5 * z), entropy=0.5 * z * z)
            self._program.assign({value: value + z})
        return value

    def _uniform(self, key: Key) -> Expr:
        """With the odds multiplied by r, u becomes r u / (1 - u + r u)."""
        program = self._program
        u = program.local("stressed uniform", super()._uniform(key))
        with program.when(self._inputs.is_active):
            z = self._new_source("uniform")
            shift = program.let(z * apply("sqrt", _LOG_ODDS_PER_DEVIATION**2 + 0.25 * z * z))
            raised = program.let(u * apply("exp", shift))
            self._inputs.weigh(shift - 2 * apply("log", 1 - u + raised), entropy=0.5 * z * z)
            program.assign({u: apply("min", raised / (1 - u + raised), _BELOW_ONE)})
        return u

    def pick(self, chances: Mapping[int, Expr]) -> Expr:
        """The even choice gets the share exp(-1 / z²) of the mixture, from 0 to nearly all."""
        program = self._program
        share = program.local("even share", 0)
        with program.when(self._inputs.is_active):
            z = self._new_source("choice")
            program.assign({share: select(abs(z) > 0, apply("exp", -1 / (z * z)), 0)})
        even = share / total(p > 0 for p in chances.values())
        mixed = {mode: (1 - share) * p + even * (p > 0) for mode, p in chances.items()}
        picked = program.let(super().pick(mixed))
        with program.when(self._inputs.is_active):
            ratios = (select(apply("eq", picked, m), p / mixed[m], 0) for m, p in chances.items())
            log_ratio = program.let(apply("log", total(ratios)))
            self._inputs.weigh(log_ratio, entropy=apply("max", -log_ratio, 0))
        return picked

    def _new_source(self, kind: Literal["normal", "uniform", "choice"]) -> Expr:
        """Number this draw among the sources, and give its strength.

        In rejection sampling a retry is not stressed, or none might ever be accepted.
        """
        source = self._inputs.new_source(kind, self._site)
        strength = self._inputs.strength(source, self._firings, 0)
        return self._program.let(select(self._is_a_retry, 0, strength))
