"""The past does what the present did, and its replay raises no false alarm."""

import pytest
from generated.delays import solution
from known import Phi

from hybrid_models import ModelError, build
from mlmc_plugins import UsageError, check, sensitivity, sweep

ONCE = {"seed": 1, "workers": 1}


def brownian(start=0, **more):
    return build(**{"initial": {"x": start}, "equations": {"dx": "dW"}} | more)


def stopped(**more):
    return build(
        initial={"x": 0, "mode": "free"},
        modes={"free": {"dx": "dW"}, "stopped": {}},
        transitions=[{"from": "free", "to": "stopped", "when": "x >= 1"}],
        **more,
    )


def alarm(when):
    return {"when": f"rung == 0 & {when}", "reset": {"rung": 1}}


def on_one_level(model, text, steps=16, samples=2000):
    return check(model, text, method="fixed", steps=steps, samples=[samples], **ONCE)


def converged(model, text, **options):
    result = check(model, text, max_cost=10**8, **ONCE, **options)
    assert result.status == "converged", result.warnings
    return result


IMPOSSIBLE = {
    "a wall": (
        lambda: brownian(
            initial={"x": 1, "rung": 0},
            walls={"x": {"low": 0}},
            transitions=[alarm("x(t - 0.37) < 0")],
        ),
        "F<=2 rung == 1",
    ),
    "a moving wall": (
        lambda: brownian(1, walls={"x": {"low": "0.3 * sin(t)"}}),
        "F<=3 x(t - 0.37) < 0.3 * sin(t - 0.37) - 1e-9",
    ),
    "a stop": (stopped, "F<=3 x(t - 0.5) > 1"),
    "a reset": (
        lambda: brownian(transitions=[{"when": "x >= 1", "reset": {"x": 0}}]),
        "F<=3 x(t - 0.5) > 1",
    ),
    "a running peak": (
        lambda: brownian(initial={"x": 0, "m": 0}, walls={"m": {"low": "x"}}),
        "F<=2 x(t - 0.37) > m(t - 0.37)",
    ),
    "a goal": (brownian, "(G<=1 x < 1) & (F<=2 x(t - 1) >= 1)"),
    "another lag": (brownian, "(G<=1.25 x(t - 0.25) < 1) & (F<=1.5 x(t - 0.5) >= 1.001)"),
}


@pytest.mark.parametrize("constraint", IMPOSSIBLE)
def test_no_delayed_path_goes_where_its_source_could_not(constraint):
    make, formula = IMPOSSIBLE[constraint]
    assert on_one_level(make(), f"P=? [ {formula} ]").estimate == 0


@pytest.mark.parametrize(
    ("model", "goal"),
    [
        (brownian(1, walls={"x": {"low": 0}}), "x(t - 0.37) <= 0"),
        (stopped(), "x(t - 0.37) >= 1"),
    ],
    ids=["wall", "stop"],
)
def test_the_past_touches_what_the_present_touched(model, goal):
    found = converged(model, f"P=? [ F<=1.37 {goal} ]", eps=0.01)
    assert abs(found.estimate - 2 * Phi(-1)) <= 0.04


def test_a_wall_that_the_past_cannot_pass_leaves_no_doubt():
    model = brownian(1, walls={"x": {"low": 0}})
    assert converged(model, "P=? [ G<=1.37 x(t - 0.37) >= 0 ]", eps=0.02).estimate == 1


def test_a_smooth_past_stays_within_its_wall():
    model = brownian(equations={"dx": "3 * cos(t) * dt"}, walls={"x": {"high": 1}})
    assert converged(model, "P=? [ G<=9 x(t - 0.7) <= 1 ]").estimate == 1


@pytest.mark.parametrize("lag", [1, 0.7])
def test_a_relay_may_switch_just_as_a_record_arrives(lag):
    model = brownian(0.5, equations={"dx": f"-sign(x(t - {lag})) * dt"})
    found = converged(model, "E=? [ maximum(x, 50) ]", eps=0.01)
    assert found.estimate == pytest.approx(lag, abs=1e-9)


def test_a_delivery_and_a_timer_look_like_one_change():
    tick = {"every": 0.1, "reset": {"n": "n + 1", "odd": "1 - odd"}}
    transitions = [alarm("t > 2 & n - n(t - 1) < 10"), tick]
    model = build(initial={"n": 0, "odd": 0, "rung": 0}, transitions=transitions)
    assert converged(model, "E=? [ minimum(n - n(t - 1), 2, 5) + final(rung, 5) ]").estimate == 10
    assert converged(model, "E=? [ count(odd != odd(t - 0.2), 20) ]").estimate == 1


def test_a_delivery_and_a_queue_of_timers_look_like_one_change():
    tick = {"from": "c[i].on", "to": "c[i].on", "after": 1, "reset": {"n": "n + 1"}}
    model = build(
        indices={"i": 30}, initial={"n": 0}, components={"c[i]": ["on"]}, transitions=[tick]
    )
    assert converged(model, "E=? [ minimum(n - n(t - 2), 3, 8) ]").estimate == 60


def test_a_delivery_just_after_the_horizon_is_a_close_call():
    model = build(initial={"n": 0}, transitions=[{"every": 1, "reset": {"n": "n + 1"}}])
    found = check(model, "E=? [ final(n(t - 0.5 - 1e-14), 1.5) ]", **ONCE)
    assert any("decided by rounding" in warning for warning in found.warnings)


def test_a_delivery_hides_no_state_that_sets_off_a_transition():
    tick = {"every": 0.1, "reset": {"n": "n + 1", "x": 1}}
    transitions = [tick, {"when": "x == 1", "reset": {"x": 0}}]
    model = build(initial={"n": 0, "x": 0}, transitions=transitions)
    assert converged(model, "P=? [ F[2,3] x == 1 & n - n(t - 1) == 10 ]").estimate == 1


def test_a_delivery_beside_a_switch_is_no_close_call():
    equations = {"dx": "-30 * x * dt", "dy": "30 * x(t - 1) * (t > 1) * dt"}
    model = build(initial={"x": 1, "y": 0}, equations=equations)
    found = converged(model, "E=? [ final(y, 3) ]", eps=1e-3)
    assert found.estimate == pytest.approx(1, abs=1e-3)


def test_a_delivery_beside_a_random_jump_is_no_close_call():
    """Late in a path, the times are coarse enough for such pairs to be common."""
    arrivals = {"when": "t >= 1e6", "rate": 1000, "reset": {"n": "n + 1"}}
    model = build(initial={"n": 0}, transitions=[arrivals])
    found = converged(model, "E=? [ final(n - n(t - 1), 1e6 + 2) ]", eps=3)
    assert abs(found.estimate - 1000) <= 12


def test_a_history_spoils_no_level():
    equations = {"dx": "-x(t - 1) * dt + 0.2 * dW"}
    model = brownian(1, equations=equations, history={"x": "1 + t"})
    found = converged(model, "E=? [ final(x, 4) ]", eps=3e-3)
    assert not found.warnings
    assert abs(found.estimate - solution(0, [(-1, 1)], 1.0, lambda t: 1 + t, 4)[-1]) <= 0.012


def test_a_lag_that_only_the_property_reads_is_in_use():
    model, text = brownian(parameters={"lag": 1}), "E=? [ final((x - x(t - lag))^2, 3) ]"
    lags = [0.5, 2]
    for lag, found in zip(
        lags, sweep(model, text, vary={"lag": lags}, eps=0.05, **ONCE), strict=True
    ):
        assert not found.warnings
        assert abs(found.estimate - lag) <= 0.2


@pytest.mark.slow
def test_a_lag_of_whole_steps_has_a_derivative():
    """Between two lags and three, the mean is 1 - t + (t - lag)² / 2 - (t - 2 lag)³ / 6."""
    equations = {"dx": "-x(t - lag) * dt + 0.3 * dW"}
    model = brownian(1, equations=equations, parameters={"lag": 1})
    (found,) = sensitivity(model, "E=? [ final(x, 2.5) ]", of="lag", eps=0.05, **ONCE)
    assert found.status == "converged", found.warnings
    assert abs(found.estimate + 1.25) <= 0.2


@pytest.mark.parametrize(("lag", "history"), [(2, "t"), (1, "2 * t")])
def test_a_checkpoint_tells_lags_and_histories_apart(tmp_path, lag, history):
    def ask(lag, history):
        model = brownian(equations={"dx": "dt"}, history={"x": history})
        text = f"E=? [ final(x(t - {lag}), 0.5) ]"
        return check(model, text, checkpoint=tmp_path / "run", **ONCE).estimate

    assert ask(1, "t") == -0.5
    with pytest.raises(UsageError, match="checkpoint"):
        ask(lag, history)


def test_since_of_a_mode_is_refused_with_what_to_write():
    leave = {"from": "pump.up", "to": "pump.down", "when": "since(pump.up) > 1"}
    with pytest.raises(ModelError, match="since takes a component alone"):
        build(components={"pump": ["up", "down"]}, transitions=[leave])
