"""Linear models take exact steps on one level, and nothing else is mistaken for one."""

import math

import pytest
from known import single_mode
from quick import some_quick
from sampling.sampling_helpers import sampler_of, statistics

from hybrid_models import build
from mlmc_plugins import Stepper, UsageError, check, sensitivity, simulate, sweep
from mlmc_plugins.api.session import Session
from mlmc_plugins.sampling.form import ModelForm
from mlmc_plugins.testing import check_stepper

E = math.exp(-1)
RINGING = {"dx": "2000 * pi * v * dt", "dv": "(-2000 * pi * x - v) * dt + dW"}


def below(z):
    return math.erfc(-z / math.sqrt(2)) / 2


def assert_exact(model, text, truth, **options):
    result = check(model, text, seed=1, **options)
    assert result.components["stepper"]["name"] == "exponential"
    assert (result.status, len(result.levels)) == ("converged", 1)
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling + 1e-12)


def test_a_fast_velocity_moves_a_position_in_one_step():
    model = single_mode({"x": 0, "v": 0}, dx="v * dt", dv="-1e4 * v * dt + 1e4 * dW")
    assert_exact(model, "P=? [ final(x, 1) > 1 ]", below(-1 / math.sqrt(1 - 1.5e-4)))


def test_a_thousand_cycles_keep_their_phase_across_a_breakpoint():
    """The mean is exp(-t / 2) cos(ω t), and each variance is (1 - exp(-t)) / 2, to 1e-4."""
    truth = math.exp(-0.25) * (math.exp(-0.5) + (1 - math.exp(-0.5)) / 2)
    assert_exact(
        single_mode({"x": 1, "v": 0}, **RINGING), "E=? [ final(x, 0.5) * final(x, 1) ]", truth
    )


def test_a_drive_at_resonance_builds_up_over_a_thousand_cycles():
    """The amplitude a obeys a′ = (1 - a) / 2, and the drive's phase is a variable."""
    model = single_mode(
        {"x": 0, "v": 0, "phase": 0},
        dx=RINGING["dx"],
        dv=f"cos(phase) * dt + {RINGING['dv']}",
        dphase="2000 * pi * dt",
    )
    assert_exact(model, "E=? [ final(v, 1) ]", 1 - math.exp(-0.5))


def test_a_pulsed_heater_is_stepped_from_edge_to_edge():
    model = single_mode({"T": 293}, dT="((mod(t, 0.1) < 0.003 ? 100 : 0) + 293 - T) * dt + dW")
    mean = sum(100 * math.expm1(0.003) * math.exp(k / 10 - 2) for k in range(20))
    truth = below((mean - 2) / math.sqrt((1 - E**4) / 2))
    assert_exact(model, "P=? [ final(T, 2) > 295 ]", truth, eps=0.003)


def test_each_edge_of_a_pulse_costs_one_step():
    model = single_mode({"x": 0}, dx="((mod(t, 0.1) < 0.003 ? 100 : 0) - x) * dt + dW")
    assert sampler_of(model, "E=? [ final(x, 1.95) ]").job.tuning.steps == 40


def test_a_picture_still_resolves_a_fast_oscillation():
    (path,) = simulate(single_mode({"x": 1, "v": 0}, **RINGING), horizon=0.5, paths=1, seed=1)
    assert len(path.t) > 500 * 8


FORCINGS = [
    ("t > 0 ? 1 : 0", 1 - E * E),
    ("mod(t, 1)", E * (1 + E)),
    ("t <= 1 ? 1 : 0", (1 - E) * E),
    ("ceil(t)", (1 - E) * (E + 2)),
    ("floor(2 - t)", (1 - E) * E),
    ("exp(-t) + sin(pi * t)", 2 * E * E + math.pi * (E * E - 1) / (1 + math.pi**2)),
    ("cos(pi * mod(t, 1))", -((1 + E) ** 2) / (1 + math.pi**2)),
    ("t < 1 ? 0 : exp(1 - t)", E),
    ("abs(t - 1)", 2 * E * (1 - E)),
]


@pytest.mark.parametrize("case", some_quick(FORCINGS, (0, 1, 5)))
def test_a_forcing_may_switch_at_the_start_at_a_breakpoint_and_at_the_end(case):
    forcing, truth = case
    model = single_mode({"x": 0}, dx=f"(({forcing}) - x) * dt")
    assert_exact(model, "E=? [ final(x, 2) + 1e-99 * final(x, 1) ]", truth)


def test_events_may_come_at_random_times_and_coefficients_may_be_random():
    """The rate k is uniform, and x² forgets at the rate 2 k + 3."""
    model = single_mode(
        {"x": 0, "k": "uniform(5, 9)"}, {"rate": 3, "reset": {"x": 0}}, dx="-k * x * dt + dW"
    )
    assert_exact(model, "E=? [ final(x^2, 2) ]", math.log(21 / 13) / 8, eps=0.0005)


def test_a_sampled_controller_reads_the_state_at_its_ticks():
    tick = {"when": "c >= 1", "reset": {"c": 0, "u": "-x"}}
    model = single_mode({"x": 1, "c": 0, "u": 0}, tick, dx="(u - x) * dt + dW", dc="dt")
    gain = 2 * E - 1
    assert_exact(model, "E=? [ final(x^2, 2) ]", (gain * E) ** 2 + (1 + gain**2) * (1 - E * E) / 2)


def test_variables_that_share_a_noise_are_correlated():
    model = single_mode({"x": 0, "y": 0}, dx="-5 * x * dt + 3 * dW", dy="-10 * y * dt + 5 * dW")
    assert_exact(model, "E=? [ final(x * y, 4) ]", 1.0)


def test_the_integral_of_a_noise_is_correlated_with_a_decay_that_shares_it():
    """By Itô's isometry, the covariance is the integral of u exp(-u) from 0 to 3."""
    model = single_mode({"w": 0, "v": 0, "y": 0}, dw="dW", dv="w * dt", dy="-y * dt + dW")
    assert_exact(model, "E=? [ final(v * y, 3) ]", 1 - 4 * math.exp(-3), eps=0.01)


def test_a_system_at_rest_stays_exactly_there():
    model = single_mode({"a": 20.1, "b": 20.1}, da="(20.1 - a) / 3 * dt", db="(a - b) / 7 * dt")
    assert_exact(model, "P=? [ final(b, 5) == 20.1 ]", 1.0)


def test_a_system_that_is_at_rest_only_for_an_instant_follows_its_drive():
    """At the start, both x and cos(t) have the slope 0. Only sin(t) shows that they will move."""
    model = single_mode({"x": 1}, dx="(cos(t) - x) * dt")
    assert_exact(model, "E=? [ final(x, 3) ]", (math.cos(3) + math.sin(3) + math.exp(-3)) / 2)


def test_a_sweep_and_a_derivative_change_the_matrices():
    model = build(
        parameters={"k": 1.0},
        initial={"x": 0, "v": 1},
        equations={"dx": "v * dt", "dv": "-k * v * dt + 0.1 * dW"},
    )
    text = "E=? [ final(x, 1) ]"
    results = sweep(model, text, vary={"k": [0, 1]}, seed=1)
    for result, truth in zip(results, (1, 1 - E), strict=True):
        assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)
    (slope,) = sensitivity(model, text, of="k", seed=1)
    assert slope.estimate == pytest.approx(2 * E - 1, abs=4 * slope.errors.rmse)


def needs_only_linear_steps(model, text, crossing="bridge"):
    session = Session(model, {}, [])
    return ModelForm(model, session.quantity(session.read(text)), crossing).needs_only_linear_steps


@pytest.mark.parametrize(
    "dx",
    [
        "-x * dt + x * dW",
        "-x * dt + y * dW",
        "-x * dt + t * dW",
        "-x * y * dt + dW",
        "-t * x * dt + dW",
        "(t^2 - x) * dt + dW",
        "(sin(t^2) - x) * dt + dW",
        "(sin(y) - x) * dt + dW",
        "(t * sin(t) - x) * dt + dW",
        "sin(t) * x * dt + dW",
        "sin(x) * dt + dW",
        "(sin(t > 1 ? t^2 : t) - x) * dt + dW",
        "-x^p * dt + dW",
        "(0 * p * x^3 + p / x) * dt + dW",
        "-abs(x) * dt + dW",
        "((y > 0.5 ? 1 : 0) - x) * dt + dW",
        "((t == 0 ? 1 : 0) - x) * dt + dW",
        "(t == 0 ? -x : x) * dt + dW",
    ],
)
def test_an_equation_that_is_not_linear_needs_levels(dx):
    model = build(
        parameters={"p": 1}, initial={"x": 1, "y": 1}, equations={"dx": dx, "dy": "-y * dt"}
    )
    assert not needs_only_linear_steps(model, "E=? [ final(x, 1) ]")


@pytest.mark.parametrize(
    ("text", "more"),
    [
        ("P=? [ F<=1 v > 1 ]", {}),
        ("P=? [ F<=1 x > 1 ]", {}),
        ("E=? [ maximum(x, 1) ]", {}),
        ("E=? [ integral(x, 1) ]", {}),
        ("E=? [ integral(x > 0, 1) ]", {}),
        ("E=? [ final(x, 1) ]", {"walls": {"x": {"low": -1}}}),
        ("E=? [ final(x, 1) ]", {"transitions": [{"when": "x > 1", "reset": {"x": 0}}]}),
        ("E=? [ final(x, 1) ]", {"transitions": [{"rate": "x^2", "reset": {"x": 0}}]}),
        ("E=? [ final(x, 1) ]", {"transitions": [{"rate": "t", "reset": {"x": 0}}]}),
    ],
)
def test_whatever_watches_the_state_between_steps_needs_levels(text, more):
    parts = {"initial": {"x": 0, "v": 0}, "equations": {"dx": "v * dt", "dv": "-v * dt + dW"}}
    assert needs_only_linear_steps(build(**parts), "E=? [ final(x, 1) ]")
    assert not needs_only_linear_steps(build(**parts, **more), text)


def test_exact_steps_are_not_taken_where_rounding_would_decide():
    twins = single_mode({"x": 1, "y": 1}, dx="-x * dt + dW", dy="-y * dt + dW")
    text = "P=? [ final(x - y, 5) <= 0 ]"
    assert check(twins, text, eps=0.01, seed=1).estimate == 1
    with pytest.raises(UsageError, match="rounding would decide"):
        check(twins, text, stepper="exponential")


@pytest.mark.slow
@pytest.mark.parametrize(("speed", "stepper"), [(1, "rk4"), (6000, "exponential")])
def test_paths_get_their_own_matrices_only_if_that_saves_many_steps(speed, stepper):
    start = {"x": 1, "v": 0, "k": f"{speed} + uniform(0, 2)"}
    model = single_mode(start, dx="k * v * dt", dv="-k * x * dt")
    result = check(model, "E=? [ final(x, 1) ]", eps=0.01, seed=1)
    assert result.components["stepper"]["name"] == stepper
    truth = (math.sin(speed + 2) - math.sin(speed)) / 2
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.rmse)


@pytest.mark.parametrize(("level", "stepper"), [(4, "exponential"), (8.5, "rk4")])
def test_a_rare_event_of_a_slow_system_is_left_to_compiled_steps(level, stepper):
    assert sampler_of("oscillator", f"P=? [ final(x, 20) >= {level} ]").job.stepper.name == stepper


def test_the_search_reaches_a_tail_that_only_the_further_draws_lead_to():
    """A step is 125 correlation times long, so a push on ΔW alone would hardly move its end."""
    model = single_mode({"x": 0}, dx="-1000 * x * dt + sqrt(2000) * dW")
    text = "E=? [ final(x + 1e9 / (1 + exp(50 * (6 - x))), 1) ]"
    result = check(model, text, eps=0.01, seed=1, rare="off", max_cost=1e7)
    assert result.components["stepper"]["name"] == "exponential"
    assert result.status != "converged"
    assert any("too rare for the samples" in warning for warning in result.warnings)


@pytest.mark.slow
def test_splitting_divides_exact_steps():
    model = single_mode({"x": 0, "v": 0}, dx="v * dt", dv="-1e4 * v * dt + 1e4 * dW")
    result = check(model, "P=? [ final(x, 1) > 4.5 ]", rel_eps=0.1, seed=1)
    assert result.components["stepper"]["name"] == "exponential"
    truth = below(-4.5 / math.sqrt(1 - 1.5e-4))
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.rmse)


def test_fine_and_coarse_paths_stay_close_with_a_nonlinear_remainder():
    """With strong order 1, each level has a quarter of the last one's variance."""
    model = single_mode({"x": 1}, dx="(-2 * x - sin(x)) * dt + dW")
    sampler = sampler_of(model, "E=? [ final(x, 1) ]", steps=8, stepper="exponential")
    coarser, finer = (statistics(sampler, "pair", level).term.variance() for level in (1, 2))
    assert finer < coarser / 3 < 1e-3


def test_a_false_claim_to_solve_linear_equations_is_caught():
    class OnlyTheIncrement(Stepper):
        noise = "additive"
        needs = frozenset({"linear_part"})
        solves_linear = True

        def step(self, step):
            return step.compiled(self.formula)

        def formula(self, s):
            linear = s.linear_part
            forcing = linear.at(linear.remainder, s.x, s.t + s.dt) - linear.remainder
            return linear.solve(0 * s.diffusion) + linear.ramp(forcing) + s.diffusion @ s.dW

    with pytest.raises(AssertionError, match="wrong covariance"):
        check_stepper(OnlyTheIncrement())
