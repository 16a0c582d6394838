"""A path may enter a mode exactly on the boundary of one of that mode's guards, and move off it."""

import math
from pathlib import Path

from known import assert_right

from hybrid_models import build, load

HARD = Path(__file__).parents[1] / "hard"


def test_friction_as_three_modes():
    """Each swing takes the time π and loses 1 of amplitude, so a start below 4.5 sticks by 4π."""
    assert_right(load(HARD / "stick_slip.toml"), "P=? [ F<=14 mode == stuck ]", 0.625, 0.005)


def test_modes_that_follow_the_sign_of_a_velocity():
    swing = {"dx": "v * dt", "dv": "-x * dt"}
    model = build(
        initial={"mode": "falling", "x": "uniform(1, 4)", "v": 0},
        modes={"falling": swing, "rising": swing},
        transitions=[
            {"from": "falling", "to": "rising", "when": "v > 0"},
            {"from": "rising", "to": "falling", "when": "v < 0"},
        ],
    )
    assert_right(model, "E=? [ final(x * (mode == rising), 4) ]", 2.5 * math.cos(4), 0.005)
