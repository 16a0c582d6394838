"""Sweeps, sensitivities and solving, against exact answers."""

import itertools
import json
import math
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from known import Phi, reaches, rows_of, study_row
from quick import some_quick
from scipy.stats import poisson

from hybrid_models import build
from mlmc_plugins import SimulationError, UsageError, sensitivity, solve, sweep
from mlmc_plugins.execution.runner import Runner
from mlmc_plugins.ledger import Ledger
from mlmc_plugins.paths import recipe
from mlmc_plugins.studies.study import Study

QUICK = {"seed": 1, "workers": 1}
BY_DIFFERENCES = QUICK | {"stepper": "rk4"}
"""A named stepper rules out a pathwise derivative, so the choice of the width is tested."""
DRIFTING = build(
    parameters={"a": 1, "mu": 0, "sigma": 1, "T": 1, "start": 0, "twice": "2 * a"},
    initial={"x": "start"},
    equations={"dx": "mu * dt + sigma * dW"},
    properties={"hits": "P=? [ F<=T x >= a ]"},
)
FAILING = build(
    parameters={"rate": 0.5, "p": 0, "n": 2},
    initial={"mode": "up", "k": 0},
    modes={"up": {}, "down": {}},
    transitions=[
        {"from": "up", "to": {"down": "p", "up": "1 - p"}, "rate": "rate", "reset": {"k": "k + 1"}}
    ],
)
ROWS = [
    pytest.param(
        row, marks=[pytest.mark.slow] * ("1e-6" in row["property"] or "faulty" in row["model"])
    )
    for row in rows_of("parameters.tsv")
]


def density(z):
    return math.exp(-z * z / 2) / math.sqrt(math.tau)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["parameter"])
def test_a_reference_value_is_found(row):
    result = study_row(row, 1, **QUICK)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(float(row["value"]), abs=4 * result.eps)


@pytest.mark.slow
def test_a_width_that_is_given_up_before_its_bias_is_bounded():
    (row,) = (row for row in rows_of("parameters.tsv") if row["parameter"] == "restart_rate")
    result = study_row(row, 3, seed=313, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(float(row["value"]), abs=4 * result.eps)


def test_a_grid_comes_in_the_order_given():
    found = sweep(DRIFTING, vary={"a": [2, 1], "mu": "0:1"}, points=3, eps=0.004, **QUICK)
    places = [(a, mu) for a in (2, 1) for mu in (0, 0.5, 1)]
    assert [tuple(r.point.values()) for r in found] == places
    assert [r.estimate for r in found] == pytest.approx(
        [reaches(a, 1, mu) for a, mu in places], abs=0.016
    )


@pytest.mark.slow
def test_a_range_of_sizes_has_whole_points():
    found = sweep("fleet", "E=? [ final(power, 1) ]", vary={"N": "2:4"}, eps=1, **QUICK)
    assert [(r.point["N"], r.status) for r in found] == [(n, "converged") for n in (2, 3, 4)]
    with pytest.raises(UsageError, match="no step"):
        sweep("fleet", vary={"N": "2:8:2"})


def test_a_curve_is_smooth_and_is_compiled_once():
    """With samples of their own, neighbours would differ by √2 standard errors."""
    compiled = recipe._compiled.cache_info().misses
    found = sweep("thermostat", vary={"limit": "20.3:20.301"}, points=8, eps=0.01, **QUICK)
    assert np.diff([r.estimate for r in found]).std() < 0.5 * found[0].errors.sampling
    assert recipe._compiled.cache_info().misses <= compiled + 1


def test_a_point_that_cannot_be_simulated_is_reported():
    found = sweep(FAILING, "P=? [ F<=1 k > 0 ]", vary={"rate": [1, -1, 2]}, eps=0.01, **QUICK)
    assert [r.status for r in found] == ["converged", "failed", "converged"]
    assert "at rate = -1" in found.warnings[0]
    with pytest.raises(SimulationError, match="not negative"):
        sweep(FAILING, "P=? [ F<=1 k > 0 ]", vary={"rate": [-1]}, **QUICK)


def test_a_sweep_that_is_stopped_resumes_to_the_same_table(tmp_path, monkeypatch):
    options = {"vary": {"sigma_on": "0.2:0.3"}, "points": 4, "eps": 0.005, **QUICK}
    whole, rounds, begin = sweep("thermostat", **options), iter(range(6)), Runner._begin_round

    def interrupted(self, planner):
        if next(rounds, None) is None:
            raise KeyboardInterrupt
        return begin(self, planner)

    with monkeypatch.context() as patch:
        patch.setattr(Runner, "_begin_round", interrupted)
        part = sweep("thermostat", checkpoint=tmp_path / "run.json", **options)
    assert (len(part), part[-1].status) == (4, "interrupted")
    assert sweep("thermostat", checkpoint=tmp_path / "run.json", **options).rows() == whole.rows()
    with pytest.raises(UsageError, match="a sweep of sigma_on"):
        sweep("thermostat", vary={"limit": [21]}, checkpoint=tmp_path / "run.json")


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_sweep_keeps_its_results_wherever_it_is_stopped(stop, monkeypatch):
    """A point may be stopped before it has all the levels that the point before it summed."""
    options = {"vary": {"sigma_on": [0.22, 0.222]}, "eps": 0.002, **QUICK}
    enter, batches_left = Ledger.enter, itertools.count(-1, -1)

    def enter_or_stop(*arguments):
        if next(batches_left) == 0:
            signal.raise_signal(stop)
        enter(*arguments)

    monkeypatch.setattr(Ledger, "enter", enter_or_stop)
    first = sweep("thermostat", **options | {"vary": {"sigma_on": [0.22]}})[0]
    of_the_first = -next(batches_left) - 1
    batches_left = itertools.count(-1, -1)
    sweep("thermostat", **options)
    of_the_second = -next(batches_left) - 1 - of_the_first
    assert of_the_second >= 2
    for later in range(of_the_second):
        batches_left = itertools.count(of_the_first + later, -1)
        found = sweep("thermostat", **options)
        assert (found[0].estimate, found[1].status) == (first.estimate, "interrupted")


def test_a_long_sweep_starts_no_point_once_its_time_is_up(monkeypatch):
    now, ask = [0.0], Study.ask

    def ask_for_a_second(*arguments):
        found = ask(*arguments)
        now[0] += 1
        return found

    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(Study, "ask", ask_for_a_second)
    found = sweep(DRIFTING, vary={"a": "1:2"}, points=2500, eps=0.05, max_seconds=2, **QUICK)
    assert [r.status for r in found] == ["converged"] * 2 + ["budget"] * 2498
    assert now == [2]


def test_a_frame_is_made_of_the_rows(monkeypatch):
    found = sweep(DRIFTING, vary={"a": [1]}, eps=0.05, **QUICK)
    monkeypatch.setitem(sys.modules, "pandas", SimpleNamespace(DataFrame=json.dumps))
    assert json.loads(found.to_frame())[0].items() >= {"a": 1, "property": "hits"}.items()
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(UsageError, match="needs pandas"):
        found.to_frame()


def test_derivatives_in_the_property_the_drift_the_noise_and_the_start():
    """The chance is 2 Φ(-a / σ √T) with no drift."""
    slope = 2 * density(1)
    truths = {"a": -slope, "mu": 2 * Phi(-1), "sigma": slope, "T": slope / 2, "start": slope}
    found = sensitivity(DRIFTING, eps=0.02, **QUICK)
    assert {r.parameter: r.estimate for r in found} == pytest.approx(truths, abs=0.08)
    assert {r.status for r in found} == {"converged"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("below", "formula"),
    [
        (-60, "final(abs(z - 1e4), 120) < 15"),
        (80, "final(abs(z - 1e4), 120) < 15"),
        (110, "9985 < final(z, 120) < 10015"),
        (110, "F[120,120] 9985 < z < 10015"),
    ],
)
def test_a_peak_that_is_narrow_beside_its_parameter(below, formula):
    """The property is passing within 15 m of a flight level, from a level that is far from 0."""
    flight = build(
        parameters={"level": 1e4 - below},
        initial={"z": "normal(level, 25)"},
        equations={"dz": "dW"},
    )
    sd = math.sqrt(25**2 + 120)
    truth = (density((below - 15) / sd) - density((below + 15) / sd)) / sd
    text, eps = f"P=? [ {formula} ]", 0.1 * abs(truth)
    (found,) = sensitivity(flight, text, eps=eps, **QUICK)
    assert (found.status, found.estimate) == ("converged", pytest.approx(truth, abs=4 * eps))


@pytest.mark.parametrize(
    ("gain", "at", "truth"),
    [
        ("0.1 * sin(2 * pi * f)", 8, 0.2 * math.pi),
        ("0.01 * f + 0.05 / (1 + ((f - 50) / 0.1)^2)", 49.9, 0.26),
    ],
    ids=["a period that divides the width", "a resonance on a slope"],
)
def test_a_feature_that_is_small_beside_the_noise(gain, at, truth):
    model = build(parameters={"f": at}, initial={"x": 0}, equations={"dx": f"({gain}) * dt + dW"})
    (found,) = sensitivity(model, "E=? [ final(x, 1) ]", eps=0.01, **BY_DIFFERENCES)
    assert (found.status, found.estimate) == ("converged", pytest.approx(truth, abs=0.04))


@pytest.mark.parametrize("frequency", [1000, 1013.7])
def test_a_period_that_the_noise_has_nearly_washed_out(frequency):
    """The phase has the variance 4, so the mean of its sine is exp(-2) sin(2 π f)."""
    clock = build(
        parameters={"f": frequency},
        initial={"phase": 0},
        equations={"dphase": "2 * pi * f * dt + 2 * dW"},
    )
    (found,) = sensitivity(clock, "E=? [ final(sin(phase), 1) ]", eps=0.02, **BY_DIFFERENCES)
    truth = math.tau * math.exp(-2) * math.cos(math.tau * frequency)
    assert (found.status, found.estimate) == ("converged", pytest.approx(truth, abs=0.08))


@pytest.mark.slow
def test_the_interval_between_proof_tests():
    """The time spent failed has a kink wherever the horizon is a whole number of intervals."""
    valve = build(
        parameters={"interval": 8760},
        initial={"failed": 0, "clock": 0},
        equations={"dclock": "dt"},
        transitions=[
            {"rate": "failed == 0 ? 1e-5 : 0", "reset": {"failed": 1}},
            {"when": "clock >= interval", "reset": {"clock": 0, "failed": 0}},
        ],
    )
    truth = 9 * (math.exp(-1e-5 * (85000 - 9 * 8760)) - math.exp(-1e-5 * 8760))
    (found,) = sensitivity(valve, "E=? [ integral(failed, 85000) ]", eps=0.015, **QUICK)
    assert (found.status, found.estimate) == ("converged", pytest.approx(truth, abs=0.06))
    mean_of_the_sides = (10 * (1 - math.exp(-1e-5 * 8760)) + 0) / 2
    (found,) = sensitivity(valve, "E=? [ integral(failed, 87600) ]", eps=0.03, **QUICK)
    assert found.status == "converged"
    assert found.estimate == pytest.approx(mean_of_the_sides, abs=0.12)


@pytest.mark.slow
def test_a_horizon_that_ends_within_a_night_shift():
    plant = build(
        parameters={"horizon": 724},
        initial={"n": 0},
        transitions=[{"rate": "mod(t, 24) < 8 ? 0.003 : 0.0003", "reset": {"n": 1}}],
    )
    (found,) = sensitivity(plant, "P=? [ F<=horizon n == 1 ]", eps=1e-4, **QUICK)
    truth = 0.003 * math.exp(-0.003 * 244 - 0.0003 * 480)
    assert (found.status, found.estimate) == ("converged", pytest.approx(truth, abs=4e-4))


def test_a_small_rate_beside_a_large_one():
    """It seldom adds an event to a path, and so seems to do nothing."""
    pump = build(
        parameters={"surge": 1e-6},
        initial={"trips": 0},
        transitions=[{"rate": "2 + surge", "reset": {"trips": "trips + 1"}}],
    )
    for accuracy in ({}, {"eps": 0.05}):
        (found,) = sensitivity(pump, "E=? [ final(trips, 1) ]", max_cost=1e7, **accuracy, **QUICK)
        assert found.interval[0] <= 1 <= found.interval[1]


@pytest.mark.parametrize(("value", "unit"), [(0, 1e-12), (0, 1e-21), (1.93e14, 1e3)])
def test_a_parameter_whose_value_says_nothing_of_its_scale(value, unit):
    model = build(parameters={"p": value}, initial={"x": 0}, equations={"dx": "dW"})
    text = f"P=? [ final(x, 1) < (p - {value}) / {unit} ]"
    (found,) = sensitivity(model, text, eps=0.02 / unit, **QUICK)
    assert found.status == "converged"
    assert found.estimate * unit == pytest.approx(density(0), abs=0.08)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("rate", [1e-5, 1e-4])
def test_a_rare_loss_is_not_hidden_by_a_narrower_width(rate, seed):
    plant = build(
        parameters={"rate": rate},
        initial={"cost": 0},
        equations={"dcost": "dt + 0.1 * dW"},
        transitions=[{"rate": "rate", "reset": {"cost": "cost + 1e4"}}],
    )
    (found,) = sensitivity(plant, "E=? [ final(cost, 1) ]", max_cost=1e7, seed=seed, workers=1)
    assert found.interval[0] <= 1e4 <= found.interval[1]


def test_a_chance_of_0_is_varied_on_one_side():
    (found,) = sensitivity(FAILING, "P=? [ F<=1 mode == down ]", of="p", eps=0.02, **QUICK)
    assert found.estimate == pytest.approx(0.5, abs=0.08)


def test_a_value_that_jumps_has_no_derivative():
    (found,) = sensitivity(FAILING, "P=? [ F<=1 k >= n ]", of="n", eps=0.05, max_cost=1e8, **QUICK)
    assert found.status == "budget"


def test_a_derivative_without_noise():
    decay = build(parameters={"k": 2}, initial={"x": 1}, equations={"dx": "-k * x * dt"})
    (found,) = sensitivity(decay, "E=? [ final(x, 1) ]", eps=1e-5)
    assert found.estimate == pytest.approx(-math.exp(-2), abs=4e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "parameter", "between", "truth", "holds"),
    [
        (f"P<={2 * Phi(-2)} [ F<=T x >= a ]", "a", (0.1, 9), 2, "above"),
        (f"P<{2 * Phi(-0.5)} [ F<=T x >= a ]", "sigma", "0.1:5", 2, "below"),
        ("E>=3 [ final(x^2, T) ]", "T", (1, 10), 3, "above"),
    ],
)
def test_solving(text, parameter, between, truth, holds):
    found = solve(DRIFTING, text, parameter=parameter, between=between, eps=0.01, **QUICK)
    assert (found.status, found.parameter, found.holds) == ("converged", parameter, holds)
    assert found.estimate == pytest.approx(truth, abs=0.04)


def test_a_range_of_many_decades():
    """The chance is 1 - exp(-rate)."""
    found = solve(
        FAILING,
        "P<=0.01 [ F<=1 k > 0 ]",
        parameter="rate",
        between=(1e-6, 10),
        rel_eps=0.02,
        **QUICK,
    )
    assert found.estimate == pytest.approx(-math.log(0.99), rel=0.08)


def test_a_parameter_that_nothing_uses():
    assert "uses twice" in sweep(DRIFTING, vary={"twice": [1, 2]}, eps=0.05, **QUICK).warnings[0]
    with pytest.raises(UsageError, match="uses twice"):
        solve(DRIFTING, "P>0.5 [ F<=T x >= a ]", parameter="twice", between=(1, 2))


def test_solving_where_the_value_jumps():
    found = solve(
        FAILING, "P>=0.2 [ F<=1 k >= n ]", parameter="n", between=(0.3, 4), eps=0.01, **QUICK
    )
    assert found.interval[0] <= 1 <= found.interval[1]
    assert (found.status, found.estimate) == ("converged", pytest.approx(1, abs=0.04))


@pytest.mark.parametrize("bound", [0.1, 1])
def test_solving_beside_a_knee(bound):
    """A tank gets 240 in all, and what it cannot hold is spilt."""
    tank = build(parameters={"size": 100}, initial={"x": 0}, equations={"dx": "10 * dt"})
    text = f"E<={bound} [ max(final(x, 24) - size, 0) ]"
    found = solve(tank, text, parameter="size", between=(50, 500), **QUICK)
    assert found.interval[0] <= 240 - bound <= found.interval[1]
    assert found.status == "converged"


@pytest.mark.parametrize("chance", [0.8, 0.9, 0.95, 0.99])
@pytest.mark.parametrize("demand", some_quick([7.5, 10, 15], (1, 2)))
def test_solving_for_a_number_of_spares(demand, chance):
    """The stairs are about as wide as the last pair, so their neighbours lie on a line."""
    text = f"P>={chance} [ G<=1 k <= n ]"
    found = solve(
        FAILING, text, parameter="n", between=(5, 30), parameters={"rate": demand}, **QUICK
    )
    assert found.status == "converged"
    assert found.estimate == pytest.approx(poisson.ppf(chance, demand), abs=4 * found.eps)


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "holds"), [(0.001, "everywhere"), (0.9, "nowhere")])
def test_a_verdict_that_never_changes(bound, holds):
    found = solve(DRIFTING, f"P>={bound} [ F<=T x >= a ]", parameter="a", between=(1, 2), **QUICK)
    assert (found.estimate, found.holds, found.status) == (None, holds, "decided")


@pytest.mark.slow
def test_a_bound_near_1_that_is_met_everywhere():
    text = "P>=0.99 [ G<=1 theta <= limit ]"
    found = solve("thermostat", text, parameter="limit", between=(20.6, 21), **QUICK)
    assert found.holds == "everywhere"


def test_a_verdict_that_changes_twice():
    found = solve(DRIFTING, "E>=2 [ final(x^2, T) ]", parameter="mu", between=(-3, 3), **QUICK)
    assert found.estimate == pytest.approx(-1, abs=4 * found.eps)
    assert "changes 2 times" in found.warnings[0]


@pytest.mark.parametrize(
    "run",
    [
        lambda **more: sensitivity(DRIFTING, of="a", eps=0.01, **more)[0],
        lambda **more: solve(
            DRIFTING, "P>=0.2 [ F<=T x >= a ]", parameter="a", between=(1, 2), **more
        ),
    ],
)
def test_workers_and_checkpoints_change_nothing(run, tmp_path):
    alone = run(**QUICK).estimate
    with ThreadPoolExecutor(2) as executor:
        assert run(seed=1, executor=executor, checkpoint=tmp_path / "run.json").estimate == alone
    assert run(checkpoint=tmp_path / "run.json").estimate == alone


def test_a_search_that_runs_out_still_brackets_the_answer():
    text = f"P<={2 * Phi(-2)} [ F<=T x >= a ]"
    found = solve(DRIFTING, text, parameter="a", between=(0.1, 9), eps=1e-5, max_cost=1e6, **QUICK)
    assert found.status == "budget"
    assert found.interval[0] < 2 < found.interval[1]
