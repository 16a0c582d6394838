"""A steep rise by a wall acts through the time spent there, and has no edge for a path to cross."""

import pytest
from known import Phi, assert_right

from hybrid_models import build
from mlmc_plugins import check

SLOW = pytest.mark.slow
RISES = ["5 / a * (a / r)^6", "5 * a^5 * r^-6", "(1 + a - r)^(1 / a) / a"]
"""Each sums to about 1 over r > a. So as a shrinks, its integral in time tends to twice the push of
the wall, which is how far the free path goes below it."""


def by_a_wall(rise, a):
    return build(
        parameters={"a": a},
        initial={"r": 0.5 + a, "dose": 0},
        modes={"only": {"dr": "dW", "ddose": f"{rise} * dt"}},
        walls={"r": {"low": "a", "high": "1 + a"}},
    )


TRUTH = 2 * Phi(-0.75 / 0.5)
"""That the free path falls by 0.5 + 0.25 within the time 0.25. The far wall adds under 0.001."""


@SLOW
@pytest.mark.parametrize("rise", RISES)
def test_one_that_steps_can_resolve(rise):
    assert_right(by_a_wall(rise, 0.003), "P=? [ final(dose, 0.25) > 0.5 ]", TRUTH, 0.02)


@SLOW
@pytest.mark.parametrize("rise", RISES)
@pytest.mark.parametrize("dose", ["final(dose, 0.25)", "integral({}, 0.25)"])
def test_one_that_is_too_thin_gets_no_confident_answer(rise, dose):
    text = f"P=? [ {dose.format(rise)} > 0.5 ]"
    result = check(by_a_wall(rise, 1e-6), text, eps=0.02, seed=1, workers=1, max_cost=1e7)
    assert result.status == "budget"
    assert result.interval[0] <= TRUTH <= result.interval[1]
