"""Events that simulators often get wrong, each checked against a known answer."""

import math

import pytest
from known import Phi, reaches, single_mode, stays_within

from hybrid_models import build
from mlmc_plugins import SimulationError, check

EPS = 0.003
CROSSINGS = ["bridge", "project", "sampled"]


def assert_converges_to(model, text, truth, eps=EPS, **options):
    result = check(model, text, eps=eps, seed=1, workers=1, **options)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(truth, abs=4 * eps)


def on_grid(model, text, steps=1, samples=1, **options):
    return check(model, text, method="fixed", steps=steps, samples=samples, seed=1, **options)


def assert_right_in_one_step(model, text, truth):
    result = on_grid(model, text, samples=100_000)
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)


def race(*transitions, dx="dt"):
    """Return a model whose transitions compete to take it out of the mode ``start``."""
    modes = {"start": {"dx": dx}, "near": {}, "far": {}}
    jumps = [{"from": "start", **transition} for transition in transitions]
    return build(initial={"mode": "start", "x": 0}, modes=modes, transitions=jumps)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("dx", ["dt", "dW"])
def test_of_two_events_in_one_step_the_earlier_fires(order, dx):
    guards = [{"when": "x >= 0.3", "to": "near"}, {"when": "x >= 0.31", "to": "far"}]
    model = race(*guards[::order], dx=dx)
    assert on_grid(model, "P=? [ F<=1 mode == far ]", samples=1000).estimate == 0
    assert_right_in_one_step(
        model, "P=? [ F<=1 mode == near ]", 1 if dx == "dt" else reaches(0.3, 1)
    )


@pytest.mark.parametrize("order", [1, -1])
def test_a_jump_and_a_guard_race_within_one_step(order):
    model = race(*[{"when": "x >= 0.5", "to": "near"}, {"rate": 2, "to": "far"}][::order])
    assert_right_in_one_step(model, "P=? [ F<=1 mode == near ]", math.exp(-1))


@pytest.mark.parametrize("first", ["near", "far"])
def test_at_one_instant_the_first_in_the_file_fires(first):
    second = "far" if first == "near" else "near"
    model = race({"when": "x >= 0.3", "to": first}, {"when": "3 * x >= 0.9", "to": second})
    assert on_grid(model, f"P=? [ F<=1 mode == {first} ]").estimate == 1


def test_a_boundary_crossed_and_recrossed_within_one_step():
    assert_right_in_one_step(single_mode({"x": 0}, dx="dW"), "P=? [ F<=1 x >= 1 ]", reaches(1, 1))


def test_a_thin_band_is_not_stepped_over():
    model = single_mode({"x": 0}, dx="dt + dW")
    assert_right_in_one_step(model, "P=? [ F<=1 1 <= x <= 1.001 ]", reaches(1, 1, drift=1))
    assert on_grid(single_mode({"x": 0}, dx="dt"), "P=? [ F<=1 0.5 <= x <= 0.501 ]").estimate == 1


def test_a_smooth_path_that_grazes_a_boundary_is_caught():
    model = single_mode({"x": 0}, dx="cos(t) * dt")
    assert_converges_to(model, "P=? [ F<=3 x >= 0.99 ]", 1)
    assert_converges_to(model, "P=? [ F<=3 x >= 1.01 ]", 0)


@pytest.mark.parametrize("crossing", CROSSINGS)
def test_guards_that_hold_at_time_0_and_after_a_reset(crossing):
    model = single_mode(
        {"x": 5, "n": 0}, {"when": "x >= 2", "reset": {"x": "x - 1", "n": "n + 1"}}, dx="-dt"
    )
    assert on_grid(model, "E=? [ final(n, 1) ]", crossing=crossing).estimate == 4
    assert on_grid(model, "E=? [ final(x, 1) ]", crossing=crossing).estimate == 0


def ball(when="h <= 0 & v < 0"):
    bounce = {"when": when, "reset": {"v": "-0.8 * v", "n": "n + 1"}}
    return single_mode({"h": 1, "v": 0, "n": 0}, bounce, dh="v * dt", dv="-2 * dt")


def test_a_bouncing_ball_leaves_its_own_boundary():
    """It lands at 1 and 2.6, and rises again at speed 1.28."""
    assert_converges_to(ball(), "E=? [ final(n, 3) ]", 2)
    assert_converges_to(ball(), "E=? [ final(h, 3) ]", 1.28 * 0.4 - 0.4**2)


@pytest.mark.parametrize("crossing", CROSSINGS)
@pytest.mark.parametrize("steps", [1, 3, 7, 100])
@pytest.mark.parametrize("when", ["t >= 0.3", "t > 0.3", "x >= 0.3", "3 * x >= 0.1 * 9"])
def test_a_timer_fires_exactly_at_the_horizon(when, steps, crossing):
    model = race({"when": when, "to": "near"})
    for text in ("P=? [ F<=0.3 mode == near ]", "E=? [ final(mode == near, 0.3) ]"):
        assert on_grid(model, text, steps, crossing=crossing).estimate == 1
    assert on_grid(model, "P=? [ F<=0.2999 mode == near ]", steps, crossing=crossing).estimate == 0


def test_a_repeating_timer_counts_its_last_tick():
    tick = {"when": "c >= 0.1", "reset": {"c": 0, "n": "n + 1"}}
    assert_converges_to(single_mode({"c": 0, "n": 0}, tick, dc="dt"), "E=? [ final(n, 3) ]", 30)


@pytest.mark.parametrize(
    ("safe", "truth"),
    [
        ("x <= 1", 1),
        ("x < 1", 1 - reaches(1, 1)),
        ("x < 1 + 1e-9", 1),
        ("x <= 1 - 1e-9", 1 - reaches(1, 1)),
    ],
)
def test_a_guard_on_or_beside_the_safe_sets_boundary(safe, truth):
    assert_converges_to(
        race({"when": "x >= 1", "to": "near"}, dx="dW"), f"P=? [ G<=1 {safe} ]", truth
    )


def test_a_reset_jumps_out_of_the_safe_set_and_straight_back():
    out, back = {"rate": 1, "reset": {"x": 5}}, {"when": "x >= 4", "reset": {"x": 0}}
    model = single_mode({"x": 0}, out, back)
    assert_converges_to(model, "P=? [ G<=1 x < 2 ]", math.exp(-1))
    assert_converges_to(model, "E=? [ maximum(x, 1) / 5 ]", 1 - math.exp(-1))


def test_a_mode_with_no_way_out():
    model = race({"rate": 2, "to": "near"})
    assert_converges_to(model, "E=? [ final(x, 1) ]", (1 - math.exp(-2)) / 2)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [("0.31 < t < 0.36 ? 20 : 0", 1), ("max(sin(2 * pi * t), 0)", 1 / math.pi), ("0 * x", 0)],
)
def test_a_rate_that_is_zero_for_part_of_the_time(rate, hazard):
    assert_converges_to(
        race({"rate": rate, "to": "near"}), "P=? [ G<=1 mode == start ]", math.exp(-hazard)
    )


def test_a_rate_that_depends_on_the_noise():
    """The truth is Cameron and Martin's formula."""
    model = race({"rate": "2 * x^2", "to": "near"}, dx="dW")
    assert_converges_to(model, "P=? [ G<=1 mode == start ]", math.cosh(2) ** -0.5)


def test_random_starts_resets_and_choices():
    jump = {"rate": 3, "reset": {"x": "x + normal(1, 2)", "y": "y + exponential(4)"}}
    model = single_mode({"x": "uniform(1, 3)", "y": "bernoulli(0.25)"}, jump)
    assert_converges_to(model, "E=? [ final(x^2, 1) ]", 1 / 3 + 15 + 5**2, eps=0.2)
    assert_converges_to(model, "E=? [ final(y, 1) ]", 1)
    chosen = race({"when": "x >= 0.3", "to": {"near": "x", "far": "1 - x"}})
    assert_converges_to(chosen, "P=? [ F<=1 mode == near ]", 0.3)


def plane(dy="dW2"):
    return single_mode({"x": 0, "y": 0}, dx="dW1", dy=dy)


@pytest.mark.parametrize(
    ("model", "safe", "truth"),
    [
        (plane(), "x < 1 + t", 1 - reaches(1, 1, drift=-1)),
        (plane(), "x + y < 1", 1 - reaches(1, 1, sigma=math.sqrt(2))),
        (plane("0.6 * dW1 + 0.8 * dW2"), "x + y < 1", 1 - reaches(1, 1, sigma=math.sqrt(3.2))),
        (plane("dW1 + dt"), "y - x < 1.01", 1),
        (plane("dW1 + dt"), "y - x < 0.99", 0),
        (plane(), "x < 1 & y < 0.5", (1 - reaches(1, 1)) * (1 - reaches(0.5, 1))),
        (plane(), "!(x >= 1 | x <= -1)", stays_within(1, 1)),
        (plane(), "x < 0 | t < 0.5", 1 / 4),  # The arcsine law, halved by the sign.
        (plane(), "exp(x) < 2", 1 - reaches(math.log(2), 1)),
        (plane(), "x^2 < 1", stays_within(1, 1)),
    ],
)
def test_boundaries_of_every_shape(model, safe, truth):
    assert_converges_to(model, f"P=? [ G<=1 {safe} ]", truth)


def test_a_corner_that_must_be_entered_on_both_sides():
    """The chance does not change when the picture is turned."""
    model = single_mode({"x": -1, "y": 1}, dx="dW1", dy="dW2")
    both = check(model, "P=? [ F<=1 x >= 0 & y >= 0 ]", eps=0.004, seed=1, workers=1)
    turned = single_mode({"x": 0, "y": 2**0.5}, dx="dW1", dy="dW2")
    assert_converges_to(turned, "P=? [ F<=1 x >= abs(y) ]", both.estimate, eps=0.004 * 2**0.5)


def test_projection_is_along_the_normal():
    modes = {"start": {"dx": "3 * dt", "dy": "dt"}, "stop": {}}
    guard = {"from": "start", "to": "stop", "when": "x + y >= 1"}
    model = build(initial={"mode": "start", "x": 0, "y": 0}, modes=modes, transitions=[guard])
    ends = {
        crossing: [
            on_grid(model, f"E=? [ final({v}, 1) ]", crossing=crossing).estimate for v in "xy"
        ]
        for crossing in CROSSINGS
    }
    assert ends == {"bridge": [0.75, 0.25], "project": [1.5, -0.5], "sampled": [3, 1]}


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("t < 0.5 U<=1 t >= 0.5", 1),
        ("t < 0.4 U<=1 t >= 0.5", 0),
        ("t < 0.6 U[0.7,1] t >= 0.5", 0),
        ("x < 1 U<=1 x >= 1", reaches(1, 1)),
        ("x < 1 U[1,2] true", 1 - reaches(1, 1)),
        ("F[1,1] x > 1", 1 - Phi(1)),
        ("F[1,2] x == 0", 0.5),
        ("G[0.1,0.3] t <= 0.3", 1),
    ],
)
def test_until_and_windows(formula, truth):
    assert_converges_to(single_mode({"x": 0}, dx="dW"), f"P=? [ {formula} ]", truth)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ball("h <= 0"), r"transition 1 .* endlessly .* h = 0.*h <= 0 & v < 0"),
        (ball(), r"transition 1 .* endlessly .* t = \d"),
        (race({"rate": "1 - x", "to": "near"}), r"transition 1 .* rate -.* x = 1"),
        (
            race({"when": "x >= 0.3", "to": {"near": "x", "far": "x"}}),
            r"transition 1 .* sum to 1.* x = 0.3",
        ),
        (
            build(
                initial={"mode": "up", "x": 0},
                modes={"up": {"dx": "dt + dW"}, "down": {"dx": "-dt + dW"}},
                transitions=[
                    {"from": "up", "to": "down", "when": "x > 1"},
                    {"from": "down", "to": "up", "when": "x < 1"},
                ],
            ),
            r"transition \d .* endlessly .* x = 1",
        ),
        pytest.param(
            single_mode({"x": 1}, dx="sqrt(x) * dW"),
            r"x becomes nan .* sqrt\(max",
            marks=pytest.mark.slow,
        ),
        (single_mode({"x": 1}, dx="x^2 * dt"), r"x becomes inf"),
        (single_mode({"x": 1}, dx="-dt + sqrt(x) * dW"), r"x becomes nan .* sqrt\(max"),
    ],
)
def test_a_model_that_cannot_be_simulated_says_where(model, message):
    with pytest.raises(SimulationError, match=message):
        check(model, f"E=? [ final({model.variables[0]}, 12) ]", seed=1, workers=1)
