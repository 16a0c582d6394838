"""Between grid points a gap may jump, a maximum may be reached, and a brief sojourn may pass."""

import math

import pytest
from known import Phi, assert_right, reaches, single_mode, stays_within
from scipy.integrate import quad

from hybrid_models import build
from mlmc_plugins import check

WIENER = single_mode({"x": 0}, dx="dW")


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("P=? [ F<=1 abs(mod(x, 4) - 2) < 0.5 ]", 1 - stays_within(1.5, 1)),
        ("P=? [ G<=1 (mod(x, 9) < 1 | mod(x, 9) > 8) ]", stays_within(1, 1)),
        ("P=? [ F<=1 mod(x + 0.5, 100) > 99.999 ]", reaches(0.5, 1)),
        ("P=? [ F<=1 mod(x + 0.5, 100) <= 0 ]", reaches(0.5, 1)),
        ("P=? [ F<=1 1.5 < x + (x > 1 ? 2 : 0) < 2.5 ]", 0),
        ("P=? [ F<=1 x - (x > 1 ? 2 : 0) < -1.01 ]", reaches(1.01, 1)),
        ("P=? [ F<=1 abs(2 * sign(x + 0.5) + 0.1 * x) < 0.01 & x > 0 ]", 0),
    ],
)
def test_a_change_of_sign_at_a_jump_of_the_gap_is_no_crossing(text, truth):
    assert_right(WIENER, text, truth, 0.005)


def test_a_pole_is_not_taken_for_a_boundary():
    """Steps shrink without end beside it, so only paths with equal steps are quick."""
    text, options = "P=? [ F<=1 abs(1 / (x - 0.5)) < 0.2 ]", {"seed": 1, "workers": 1}
    result = check(WIENER, text, method="fixed", steps=512, samples=2000, **options)
    assert result.interval[0] <= reaches(4.5, 1) <= result.interval[1]


def test_a_guard_that_is_met_as_its_gap_jumps_leaves_the_state_where_it_is():
    stop = {"when": "at == 0 & x + (x > 1 ? 2 : 0) > 2", "reset": {"at": "x"}}
    model = single_mode({"x": 0, "at": 0}, stop, dx="dW")
    assert_right(model, "E=? [ final(at + x, 1) ]", reaches(1, 1), 0.005)


@pytest.mark.slow
def test_a_bearing_that_wraps_behind_the_observer():
    """Its limits are the two halves of the line x = 0."""
    plane = single_mode({"x": -1, "y": 0}, dx="dW1", dy="dW2")
    assert_right(plane, "P=? [ G<=1 abs(atan2(y, x)) > pi / 2 ]", 1 - reaches(1, 1), 0.005)


def test_a_rotor_comes_round_to_a_narrow_sector():
    rotor = single_mode({"p": 1}, dp="10 * dt + 0.5 * dW")
    text = "E=? [ hitting_time(0.2 < mod(p, 2 * pi) < 0.5) ]"
    assert_right(rotor, text, (2 * math.pi - 0.8) / 10, 0.001)


def test_another_variable_at_the_time_of_a_maximum():
    """That time has the arcsine law."""
    plane = single_mode({"x": 0, "y": 0}, dx="dW1", dy="dW2")
    truth = quad(lambda u: 2 * Phi(0.05 / math.sin(u * math.pi / 2)) - 1, 0, 1)[0]
    assert_right(plane, "P=? [ abs(at_maximum(y, 1, x)) <= 0.05 ]", truth, 0.003)
    assert_right(plane, "P=? [ at_maximum(t, 1, x) <= 0.01 ]", 2 / math.pi * math.asin(0.1), 0.002)


@pytest.mark.parametrize("length", [0, 0.01])
def test_the_longest_of_sojourns_that_the_drift_cuts_short(length):
    """The truth is the chance of a Parisian time (Chesney, Jeanblanc-Picqué and Yor, 1997)."""

    def psi(z):
        return 1 + z * math.sqrt(2 * math.pi) * math.exp(z * z / 2) * Phi(z)

    truth = math.exp(-1) * psi(-math.sqrt(length)) / psi(math.sqrt(length))
    model = single_mode({"x": 0}, dx="-dt + dW")
    assert_right(model, f"P=? [ longest(x > 0.5, 100) > {length} ]", truth, 0.005)


@pytest.mark.slow
def test_an_allele_that_is_lost_stays_lost():
    """Its equilibrium is unstable, but no rounding put it there. The truth is Kimura's."""
    model = build(
        initial={"p": 0.05},
        equations={"dp": "0.005 * p * (1 - p) * dt + sqrt(p * (1 - p) / 1000) * dW"},
        walls={"p": {"low": 0, "high": 1}},
    )
    assert_right(model, "P=? [ F p >= 1 ]", math.expm1(-0.5) / math.expm1(-10), 0.01)
