"""One random question from a seed, and how the driver does on it."""

from dataclasses import dataclass

import numpy as np
from generated import (
    components,
    delays,
    jumping,
    linear,
    narrow,
    rounding,
    stationary,
    sticking,
    studies,
    switching,
)

from mlmc_plugins import Result, check

FAMILIES = [
    linear.gaussian,
    linear.first_passage,
    linear.ringing,
    jumping.chain,
    jumping.queue,
    jumping.hazard,
    switching.switching,
    narrow.fly_by,
    narrow.pulse,
    narrow.beacon,
    sticking.friction,
    sticking.sliding_mode,
    sticking.square_root,
    sticking.extinction,
    *studies.FAMILIES,
    rounding.schedule,
    rounding.sums,
    rounding.product_count,
    rounding.race,
    rounding.blurred,
    components.semi_markov,
    delays.linear_delay,
    stationary.long_run_chain,
    stationary.long_run_diffusion,
]
EPS = 0.005


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


def question_of(seed):
    return family_of(seed)(np.random.default_rng(seed))


@dataclass(frozen=True)
class Trial:
    result: Result
    truth: float

    @property
    def error(self):
        """In units of eps."""
        return abs(self.result.estimate - self.truth) / EPS

    @property
    def is_covered(self):
        return self.result.interval[0] - 1e-9 <= self.truth <= self.result.interval[1] + 1e-9


def estimate(question, seed, **options):
    if isinstance(question, studies.Study):
        return question.trial(seed=seed, workers=1, **options)
    result = check(question.built(), question.text, eps=EPS, seed=seed, workers=1, **options)
    return Trial(result, question.truth)


def verdict(question, seed, **options):
    """The verdict on a bound from 1 to 40 eps away, and the right one. None for an expectation."""
    if isinstance(question, studies.Study):
        return None
    random = np.random.default_rng([seed, 1])
    bound = question.truth + random.choice([-1, 1]) * EPS * 40 ** random.random()
    if not (question.text[0] in "PS" and 0 < bound < 1):
        return None
    text = question.text.replace("=?", f">={bound}", 1)
    result = check(question.built(), text, eps=EPS, seed=seed, workers=1, **options)
    return result.verdict, "holds" if question.truth >= bound else "fails"
