"""Delayed values, against answers that are known by other means."""

import math

import pytest
from generated.delays import solution, unit_variance
from known import Phi
from scipy.integrate import solve_ivp

from hybrid_models import ModelError, build
from mlmc_plugins import UsageError, check, diagnose, sensitivity, simulate
from mlmc_plugins.api.session import Session
from mlmc_plugins.sampling.form import ModelForm


def shower(lag=1.0, sigma=0.5, **more):
    equations = {"dx": "-1.2 * x(t - lag) * dt + sigma * dW"}
    parameters = {"lag": lag, "sigma": sigma}
    return build(initial={"x": 1}, parameters=parameters, equations=equations, **more)


def brownian(**more):
    return build(**{"initial": {"x": 0}, "equations": {"dx": "dW"}} | more)


def counter(*transitions, **initial):
    arrivals = {"rate": 2, "reset": {"n": "n + 1"}}
    return build(initial={"n": 0, **initial}, transitions=[arrivals, *transitions])


def assert_right(model, text, truth, eps, **options):
    result = check(model, text, eps=eps, seed=1, workers=1, max_cost=10**8, **options)
    assert result.status == "converged", result.warnings
    assert abs(result.estimate - truth) <= 4 * eps
    return result


def shower_moments(lag, horizon):
    mean = solution(0, [(-1.2, lag)], 1.0, lambda t: 1.0, horizon)[-1]
    return mean, 0.25 * unit_variance(0, [(-1.2, lag)], horizon)


@pytest.mark.parametrize("lag", [1, 0.93, 0.1, 1e6])
def test_a_linear_delay_equation_has_its_normal_law(lag):
    mean, variance = shower_moments(lag, 3)
    text = f"P=? [ final(x, 3) > {mean + math.sqrt(variance)} ]"
    assert_right(shower(lag), text, Phi(-1), 0.004)


def test_a_lag_of_0_is_the_present():
    model = shower(0)
    assert model.all_variables == ("x",)
    assert_right(model, "E=? [ final(x, 1) ]", math.exp(-1.2), 0.003)


def test_a_history_may_differ_from_the_start_value():
    truth = solution(0, [(-1.2, 0.7)], 1.0, lambda t: 3 * t, 3)[-1]
    model = shower(0.7, sigma=0, history={"x": "3 * t"})
    assert_right(model, "E=? [ final(x, 3) ]", truth, 3e-4)
    assert_right(model, "E=? [ final(x(t - 2), 0.5) ]", -4.5, 1e-3)


def test_the_mackey_glass_equation_agrees_with_the_method_of_steps():
    pieces = [lambda t: [1.2]]
    for k in range(6):
        last = pieces[-1]

        def drift(t, x, last=last):
            y = last(t - 17)[0]
            return 0.2 * y / (1 + y**10) - 0.1 * x

        span = 17 * k, 17 * k + 17
        found = solve_ivp(drift, span, last(span[0]), rtol=1e-10, atol=1e-12, dense_output=True)
        pieces.append(found.sol)
    equation = "(0.2 * x(t - 17) / (1 + x(t - 17)^10) - 0.1 * x) * dt"
    model = build(initial={"x": 1.2}, equations={"dx": equation})
    assert_right(model, "E=? [ final(x, 100) ]", pieces[-1](100)[0], 1e-5)


def test_a_late_relay_swings_by_its_lag():
    model = build(initial={"x": 0.3}, equations={"dx": "(x(t - 0.7) > 0 ? -1 : 1) * dt"})
    assert_right(model, "E=? [ maximum(x, 9) ]", 0.7, 1e-10)
    assert_right(model, "E=? [ final(x, 9) ]", -0.3, 1e-10)


def test_delayed_noise_has_its_variance():
    """The second moment m solves m' = m(t - 1) with m = 1 before 0."""
    model = build(initial={"x": 1}, equations={"dx": "x(t - 1) * dW"})
    assert_right(model, "E=? [ final(x^2, 2) ]", 3.5, 0.03)


def test_a_root_of_the_past_is_defined_where_that_of_the_present_is():
    model = build(initial={"x": 0.1}, equations={"dx": "(0.1 - x) * dt + 0.6 * sqrt(x) * dW"})
    assert_right(model, "E=? [ integral(sqrt(x(t - 0.3))^2, 2) ]", 0.2, 0.003)


def test_a_value_between_two_steps_has_the_variance_of_brownian_motion():
    assert_right(brownian(), "E=? [ final((x - x(t - 0.37))^2, 1) ]", 0.37, 0.004)


def test_variables_that_share_a_noise_share_it_in_the_past_too():
    model = brownian(initial={"x": 0, "y": 0}, equations={"dx": "dW", "dy": "2 * dW"})
    assert_right(model, "E=? [ maximum(abs(y(t - 0.3) - 2 * x(t - 0.3)), 1) ]", 0, 1e-3)


def test_a_delayed_guard_crosses_between_steps():
    alarm = {"when": "rung == 0 & x(t - 0.4) >= 1", "reset": {"rung": 1}}
    model = brownian(initial={"x": 0, "rung": 0}, transitions=[alarm])
    assert_right(model, "P=? [ final(rung, 1.4) == 1 ]", 2 * Phi(-1), 0.004)


@pytest.mark.parametrize(("goal", "order"), [("x(t - 0.3)", 0.5), ("x", 2)])
def test_a_variable_that_is_watched_at_two_lags_lowers_the_order(goal, order):
    session = Session(brownian(), {}, ())
    text = f"P=? [ (F<=1.3 {goal} >= 1) & (G<=1 x < 1.5) ]"
    quantity = session.quantity(session.read(text))
    assert ModelForm(session.model, quantity, "bridge").best_order == order


def test_a_brief_pulse_in_the_past_is_not_stepped_over():
    model = build(initial={"x": 0}, equations={"dx": "(abs(t - 1.3) < 1e-4 ? 1e4 : 0) * dt"})
    assert_right(model, "E=? [ integral(x(t - 2) > 0.5 & x(t - 2) < 1.5, 4) * 1e4 ]", 1, 1e-3)


def test_a_smooth_peak_in_the_past_is_found():
    model = build(initial={"x": 0}, equations={"dx": "cos(t) * dt"})
    assert_right(model, "E=? [ maximum(x(t - 1.1), 4) ]", 1, 1e-6)
    assert_right(model, "E=? [ exit_time(x(t - 1.1) < 0.999, 4) ]", 1.1 + math.asin(0.999), 1e-5)


def test_a_parabola_is_replayed_without_error_after_each_event():
    tick = {"every": 0.9, "reset": {"x": "x - 1"}}
    model = build(initial={"x": 0}, equations={"dx": "2 * t * dt"}, transitions=[tick])
    options = {"method": "fixed", "steps": 4, "samples": [2], "stepper": "rk4", "workers": 1}
    for time in (0.3, 1.0):
        found = check(model, f"E=? [ final(x(t - 2), {time + 2}) ]", **options)
        assert found.estimate == pytest.approx(time**2 - (time > 0.9), abs=1e-12)


def test_a_delayed_count_is_exact():
    result = assert_right(counter(), "P=? [ final(n - n(t - 0.5), 3) == 0 ]", math.exp(-1), 0.004)
    assert result.errors.bias == 0


def test_a_rate_may_read_a_delayed_count():
    model = counter({"rate": "n(t - 1)", "reset": {"m": "m + 1"}}, m=0)
    assert_right(model, "E=? [ final(m, 3) ]", 4, 0.02)


def test_a_long_past_gets_the_room_that_it_needs():
    assert_right(counter(), "E=? [ final(n(t - 150), 200) ]", 100, 0.3)


def test_the_value_at_a_jump_is_the_one_after_it():
    tick = {"every": 0.1, "reset": {"n": "n + 1", "seen": "n(t - 0.3)"}}
    model = build(initial={"n": 0, "seen": 0}, transitions=[tick])
    for horizon in (0.7, 1.0, 2.3, 50):
        assert_right(model, f"E=? [ final(n - seen, {horizon}) ]", 3, 1e-9)
        assert_right(model, f"E=? [ final(n - n(t - 0.3), {horizon}) ]", 3, 1e-9)


def test_entries_and_definitions_have_a_past():
    model = build(
        indices={"i": 3},
        parameters={"lag": [0, 0.5, 1.25]},
        initial={"x[i]": "i"},
        history={"x[i]": "i + t"},
        definitions={"twice": "2 * x[1] + t", "late[i]": "x[i](t - lag[i])"},
        equations={"dx[i]": "dt"},
    )
    assert_right(model, "E=? [ final(sum(late[i] for i), 1) ]", 4.25, 1e-9)
    assert_right(model, "E=? [ final(twice(t - 0.25), 1) ]", 4.25, 1e-9)


@pytest.mark.slow
def test_the_levels_telescope_with_jumps_guards_and_two_lags():
    transitions = [
        {"rate": "1 + x(t - 0.3)^2", "reset": {"x": "x - 0.3"}},
        {"when": "x(t - 0.45) >= 0.4 & u == 0", "reset": {"u": 1}},
    ]
    equations = {"dx": "(-x(t - 0.3) - u) * dt + (0.6 + 0.2 * sin(x(t - 0.45))) * dW"}
    model = build(initial={"x": 0, "u": 0}, equations=equations, transitions=transitions)
    found = diagnose(model, "E=? [ final(x, 1.5) ]", levels=3, samples=6000, seed=1, workers=1)
    assert all(level.consistency < 1 for level in found.levels[1:])


@pytest.mark.slow
def test_an_answer_has_a_derivative_in_the_lag():
    up, down = (shower_moments(lag, 2)[0] for lag in (0.81, 0.79))
    found = sensitivity(shower(0.8), "E=? [ final(x, 2) ]", of="lag", eps=0.02, seed=1, workers=1)
    assert abs(found[0].estimate - (up - down) / 0.02) <= 0.08


@pytest.mark.slow
def test_a_clone_has_its_past():
    lag = 0.73
    mean, variance = shower_moments(lag, 2)
    text = f"P=? [ final(x, 2) > {mean + 4.5 * math.sqrt(variance)} ]"
    assert_right(shower(lag), text, Phi(-4.5), 0.1 * Phi(-4.5))


def test_a_tiny_lag_is_refused_with_the_steps_that_it_needs():
    with pytest.raises(UsageError, match=r"needs 1e\+08 steps .* make it 0"):
        check(shower(1e-8), "E=? [ final(x, 1) ]", seed=1, workers=1)


def test_a_generous_horizon_is_not_refused_if_the_paths_end_early():
    model = build(initial={"x": 0}, equations={"dx": "dt"})
    assert_right(model, "E=? [ exit_time(x(t - 0.01) < 1, 1e6) ]", 1.01, 1e-6)


def test_a_lag_is_named_by_its_formula():
    lags = ["2 * tau", "(tau + 1)", "tau / (2 * k)", "tau / 2 * k", "sqrt(tau)"]
    model = build(
        parameters={"tau": 0.5, "k": 3},
        initial={"x": 0},
        equations={"dx": f"({' + '.join(f'x(t - {lag})' for lag in lags)}) * dt"},
    )
    assert {each.label for each in model.transitions} == {f"the delay by {lag}" for lag in lags}


@pytest.mark.parametrize(
    ("text", "order"),
    [
        ("P=? [ (maximum(x, 1) < 1) & (F<=2 x(t - 1) >= 1) ]", 0.5),
        ("E=? [ final((x(t - 1 / 3) - x(t - 1 / 3 - 1e-9))^2, 2) ]", 1),
    ],
)
def test_two_replays_of_one_past_disagree_with_the_stated_order(text, order):
    """Both values are 0 in continuous time, so an estimate is all bias."""
    options = {"method": "fixed", "samples": [50_000], "seed": 1, "workers": 1}
    coarse, fine = (check(brownian(), text, steps=steps, **options) for steps in (16, 64))
    errors = (each.errors.sampling / each.estimate for each in (coarse, fine))
    error = math.hypot(*errors) / math.log(4)
    assert error < 0.05
    assert math.log(coarse.estimate / fine.estimate, 4) == pytest.approx(order, abs=4 * error)


def test_a_simulation_shows_only_the_variables_of_the_model():
    run = simulate(shower(), horizon=3, paths=2, seed=1)
    assert run.variables == tuple(run[0].values) == ("x",)
    assert not run[0].events


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        ("x(t + 1)", "the lag is -1, so this time is in the future"),
        ("x(t - k)", "the lag is -2, so this time is in the future"),
        ("x(t - x)", "a lag cannot depend on the state"),
        ("x(t / 2)", "must be t less a lag"),
        ("x(t - sin(t))", "must be t less a lag"),
        ("x(1 - t)", "must be t less a lag"),
        ("x(1 - x)", r"For a product, write 'x \* \(...\)'"),
        ("y[0](t - x)", "a lag cannot depend on the state"),
        ("y[0](2)", "has no t in its brackets"),
        ("y[2](t - 1)", r"there is no y\[2\]"),
        ("late(t - 1)", "delayed already"),
        ("is_on(t - 1)", "the mode at an earlier time is not kept"),
    ],
)
def test_a_faulty_delay_is_refused_with_its_place(drift, message):
    with pytest.raises(ModelError, match=f"dx.*{message}"):
        build(
            parameters={"k": -2},
            initial={"x": 0, "y": [1, 2]},
            definitions={"late": "x(t - 1)", "is_on": "mode == main"},
            equations={"dx": f"{drift} * dt"},
        )


@pytest.mark.parametrize(
    ("history", "message"),
    [
        ({"z": "t"}, "'z' is not a variable"),
        ({"x": "x + t"}, "a history cannot depend on 'x'"),
        ({"x": "normal(0, 1)"}, "a history cannot draw"),
    ],
)
def test_a_faulty_history_is_refused_with_its_place(history, message):
    with pytest.raises(ModelError, match=f"history.*{message}"):
        shower(history=history)
