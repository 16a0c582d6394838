"""Long-run values are right, and a run that sees no limit does not converge."""

import math
from pathlib import Path

import pytest
from known import Phi, assert_right, parameters_of, rows_of
from scipy.special import i0, i1

from hybrid_models import ModelError, build, load
from mlmc_plugins import (
    Result,
    UsageError,
    cdf,
    check,
    diagnose,
    sensitivity,
    simulate,
    solve,
    sweep,
)

FILES = {path.stem: path for path in Path(__file__).parents[1].glob("[ls][oy]*/models/*.toml")}
QUICK = ("ou", "thermostat", "reflected", "seasons", "brownian", "ruin")
OU = "(1 - k * x) * dt + s * dW"
DUTY_CYCLE = 0.5708772


def run(model, text, **options):
    return check(model, text, **{"seed": 1, "workers": 1, **options})


def assert_open(model, text, truth, words, **options):
    result = run(model, text, max_cost=2e7, **options)
    assert result.status == "budget"
    assert result.interval[0] <= truth <= result.interval[1]
    assert words in result.warnings[0]
    return result


def ou():
    return build(parameters={"k": 1, "s": 1.5}, initial={"x": 0}, equations={"dx": OU})


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(row, marks=() if row["model"] in QUICK else pytest.mark.slow)
        for row in rows_of("long_run.tsv")
    ],
    ids=lambda row: f"{row['model']} {row['property']}",
)
def test_the_table(row):
    model, truth = (
        load(FILES.get(row["model"], row["model"]), parameters_of(row)),
        float(row["value"]),
    )
    if row["must"] == "answer":
        assert_right(model, row["property"], truth, float(row["eps"]))
    else:
        assert_open(model, row["property"], truth, "no limit" if truth == math.inf else "regime")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"),
    [
        ("t > 300 ? 1 : 0", 1),
        ("1 / (1 + exp(400 - t))", 1),
        ("1 - exp(-t / 100)", 1),
        ("mod(floor(t / 24), 7) < 5", 5 / 7),
        ("1 + sin(t / 50)", 1),
        ("shift(t)", 120 / 168),
        ("(sin(t) + sin(1.02 * t))^2", 1),
    ],
)
def test_paths_outlast_a_slow_change_in_the_equations(target, truth):
    model = build(
        tables={"shift": {"x": [0, 120], "y": [1, 0], "between": "hold", "period": 168}},
        initial={"x": 0},
        equations={"dx": f"(({target}) - x) * dt + 0.3 * dW"},
    )
    assert_right(model, "E=? [ long_run(x) ]", truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trigger", [{"after": 500}, {"rate": 0.002}, {"when": "wear >= 1"}, {"when": "n >= 400"}]
)
def test_paths_outlast_a_late_failure(trigger):
    model = build(
        initial={"mode": "new", "x": 0, "wear": 0, "n": 0},
        equations={"dwear": "0.002 * dt"},
        modes={"new": {}, "worn": {}},
        transitions=[
            {"rate": 1, "reset": {"x": "(mode == worn) + uniform(-0.1, 0.1)", "n": "n + 1"}},
            {"from": "new", "to": "worn", **trigger},
        ],
    )
    assert_right(model, "E=? [ long_run(x) ]", 1, 0.01)


def test_a_failure_that_no_plain_path_shows_keeps_the_interval_open():
    model = build(
        initial={"mode": "working", "x": 0},
        modes={"working": {"dx": "-x * dt + dW"}, "broken": {"dx": "(5 - x) * dt + dW"}},
        transitions=[{"from": "working", "to": "broken", "rate": 1e-12}],
    )
    assert_open(model, "E=? [ long_run(x) ]", 5, "another regime, with values from")


def slow_leak():
    return (
        {"a": 5, "b": 5},
        {"da": "(b - 1.02 * a) * dt + dW", "db": "(a - b + 0.02) * dt - dW"},
        [],
    )


def late_pulse():
    latch = {"when": "a > 4 & on == 0", "reset": {"on": 1}}
    drift = "5 * exp(-((t - 100) / 3)^2) + on - a"
    return {"a": 0, "on": 0}, {"da": f"({drift}) * dt + 0.1 * dW"}, [latch]


def lightly_damped():
    return (
        {"x": 3, "v": 0, "a": 0},
        {"dx": "v * dt", "dv": "(-x - 0.02 * v) * dt + 0.2 * dW", "da": "(x^2 - a) * dt"},
        [],
    )


@pytest.mark.slow
@pytest.mark.parametrize("parts", [slow_leak, late_pulse, lightly_damped])
def test_a_slow_change_is_seen_behind_fast_ones(parts):
    initial, equations, transitions = parts()
    model = build(initial=initial, equations=equations, transitions=transitions)
    assert_right(model, "E=? [ long_run(a) ]", 1, 0.05)


@pytest.mark.parametrize(("period", "truth"), [(1.001, 0.04 / 1.001), (2.001, 0.2 * 0.2 / 2.001)])
def test_two_timers_drift_out_of_step(period, truth):
    model = build(
        initial={"a": 0, "b": 0},
        equations={"da": "dt", "db": "dt"},
        transitions=[{"every": 1, "reset": {"a": 0}}, {"every": period, "reset": {"b": 0}}],
    )
    result = assert_right(model, "S=? [ a < 0.2 & b < 0.2 ]", truth, 0.005)
    assert result.interval[0] <= truth <= result.interval[1]


def test_a_slow_failure_of_one_unit_in_a_hundred_is_waited_for():
    model = build(
        initial={"frail": "bernoulli(0.01)", "failed": 0},
        transitions=[{"rate": "1e-5 * frail * (1 - failed)", "reset": {"failed": 1}}],
    )
    assert_right(model, "S=? [ failed == 1 ]", 0.01, 0.001)


def test_an_angle_that_slips_by_a_turn_is_in_no_other_regime():
    model = build(initial={"x": 0}, equations={"dx": "-sin(x) * dt + 0.5 * dW"})
    assert_right(model, "E=? [ long_run(cos(x)) ]", i1(8) / i0(8), 0.005)


def test_no_step_lands_where_a_cubic_drift_overflows():
    model = build(initial={"x": 0}, equations={"dx": "-x^3 * dt + sqrt(2) * dW"})
    assert not assert_right(model, "E=? [ long_run(x^4) ]", 1, 0.03).warnings


def test_a_few_paths_that_change_their_well_are_not_taken_for_a_trend():
    model = build(initial={"x": -1}, transitions=[{"rate": 0.001, "reset": {"x": "-x"}}])
    assert_right(model, "S=? [ x > 0 ]", 0.5, 0.01)


@pytest.mark.parametrize("text", ["E=? [ long_run(x) ]", "S=? [ x > 0 ]"])
def test_an_average_with_a_mean_but_no_limit_does_not_converge(text):
    assert_open(load("brownian", {"mu": 0}), text, 0.5, "no limit")


def test_a_quantity_may_drift_if_the_value_does_not():
    model = build(
        initial={"phase": 0, "lead": 0, "follower": 0},
        equations={
            "dphase": "dt + dW1",
            "dlead": "dt + dW2",
            "dfollower": "(lead - follower) * dt",
        },
    )
    text = "E=? [ long_run(cos(phase)^2) + long_run(lead - follower) + long_run_rate(lead) ]"
    assert_right(model, text, 0.5 + 1 + 1, 0.02)


def test_a_model_without_noise_is_averaged_over_its_cycle():
    model = build(initial={"x": 3}, equations={"dx": "(sin(t) - x) * dt"})
    assert_right(model, "E=? [ long_run(x^2) ]", 0.25, 1e-4)


@pytest.mark.parametrize("unit", [1e-7, 1e5])
def test_the_unit_of_time_does_not_matter(unit):
    model = build(initial={"x": 4}, equations={"dx": f"-x / {unit} * dt + sqrt(2 / {unit}) * dW"})
    assert_right(model, "E=? [ long_run(x^2) ]", 1, 0.02)


def test_a_result_says_how_long_its_paths_were():
    result = run("thermostat", "S=? [ mode == on ]", eps=0.002)
    assert 0 < result.long_run["start_error"] < result.errors.bias < 0.002
    assert f"paths of length {result.long_run['length']:g}" in str(result)
    assert Result.from_dict(result.to_dict()).long_run == result.long_run


@pytest.mark.parametrize(("bound", "verdict"), [(0.56, "holds"), (0.58, "fails")])
def test_a_verdict(bound, verdict):
    assert run("thermostat", f"S>={bound} [ mode == on ]").verdict == verdict


def test_a_plugins_stepper_on_two_workers_gives_what_one_does():
    options = {"stepper": "sdeint.itoEuler", "eps": 0.002}
    one, two = (run("thermostat", "S=? [ mode == on ]", workers=n, **options) for n in (1, 2))
    assert one.estimate == two.estimate
    assert abs(one.estimate - DUTY_CYCLE) < 4 * 0.002


@pytest.mark.parametrize("share", [0.1, 0.3, 0.6])
def test_a_run_resumes_at_any_stage(share, tmp_path):
    text, path = "S=? [ mode == on ]", tmp_path / "run.json"
    whole = run("thermostat", text, eps=0.001)
    part = run("thermostat", text, eps=0.001, checkpoint=path, max_cost=share * whole.cost)
    assert part.status == "budget"
    resumed = run("thermostat", text, eps=0.001, checkpoint=path)
    assert resumed.status == "converged"
    assert abs(resumed.estimate - DUTY_CYCLE) < 4 * 0.001
    again = run("thermostat", text, eps=0.001, checkpoint=path)
    assert (again.estimate, again.cost) == (resumed.estimate, resumed.cost)


def test_a_sweep():
    found = sweep(ou(), "S=? [ x < 1 ]", vary={"k": [0.5, 2]}, eps=0.01, seed=1, workers=1)
    for result in found.results:
        k = result.point["k"]
        assert abs(result.estimate - Phi((1 - 1 / k) * math.sqrt(2 * k) / 1.5)) < 4 * 0.01


def test_a_sensitivity():
    # The mean square is 1 / k² + s² / (2 k).
    found = sensitivity(ou(), "E=? [ long_run(x^2) ]", eps=0.05, seed=1, workers=1)
    for result in found.results:
        assert result.status == "converged"
        assert abs(result.estimate - {"k": -2 - 1.5**2 / 2, "s": 1.5}[result.parameter]) < 4 * 0.05


def test_solving_for_a_parameter():
    text = "E<=0.5 [ long_run(x) ]"
    result = solve(ou(), text, parameter="k", between=(1, 4), eps=0.05, seed=1, workers=1)
    assert (result.status, result.holds) == ("converged", "above")
    assert abs(result.estimate - 2) < 4 * 0.05


def test_simulate_and_diagnose_take_paths_that_have_settled():
    text = "E=? [ long_run(x) ]"
    model = build(initial={"x": 0}, equations={"dx": "(1 - x) / 50 * dt + 0.02 * dW"})
    assert simulate(model, text, paths=1, seed=1).paths[0].t[-1] > 500
    assert abs(diagnose(model, text, levels=2, samples=100, seed=1).levels[-1].value_mean - 1) < 0.1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("E=? [ long_run(x) / long_run(x^2) ]", "only be scaled"),
        ("P=? [ long_run(x) > 1 ]", "only be scaled"),
        ("E=? [ long_run(x) - final(x, 1) ]", "only be scaled"),
        ("E=? [ long_run(x) given F<=1 x > 1 ]", "only be scaled"),
        ("E=? [ long_run(x, 5) ]", r"write long_run\(expression\)"),
        ("S=? [ F<=1 x > 1 ]", "no temporal operator"),
        ("S>=2 [ x > 1 ]", "must lie in"),
        ("S=? [ x ]", "condition"),
    ],
)
def test_a_faulty_question_is_refused(text, words):
    with pytest.raises((UsageError, ModelError), match=words):
        run(ou(), text)


def test_cdf_points_to_a_sweep():
    with pytest.raises(UsageError, match="vary c"):
        cdf(ou(), "long_run(x)")


def test_a_well_that_only_a_push_in_resonance_would_reach_is_found():
    equations = {"dx": "v * dt", "dv": "(x - x^3 - 0.1 * v) * dt + 0.047 * dW"}
    model = build(initial={"x": -1, "v": 0}, equations=equations)
    assert_open(model, "S=? [ x > 0 ]", 0.5, "another regime")
