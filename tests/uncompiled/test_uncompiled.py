"""A pulse, a layer or a jump in an uncompiled function is resolved, or else reported."""

import datetime
import json
import math

import numpy as np
import pytest
from known import Phi, assert_right
from scipy import stats

from hybrid_models import batched, build, from_sdeint
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME
from hybrid_models.functions.held_numbers import held_numbers
from mlmc_plugins import check, sensitivity
from mlmc_plugins.api.session import Session
from mlmc_plugins.execution import ledger_json
from mlmc_plugins.ledger import Feature, Ledger, Tuning
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.stepsize.criteria.uncompiled_functions import allowed_move
from mlmc_plugins.uncompiled.axes import Axis, Visits
from mlmc_plugins.uncompiled.functions import UncompiledFunctions
from mlmc_plugins.uncompiled.search import FeatureSearch

slow = pytest.mark.slow
FINAL = "E=? [ final(x, 10) ]"
LOCAL_TIME = 2 * math.exp(-1 / 8) / math.sqrt(2 * math.pi) - (1 - Phi(0.5))
"""The mean local time of a Brownian motion at 0.5 up to time 1, which is E|W − 0.5| − 0.5."""


def opaque(value):
    """Return the value unchanged. A symbol has no ``astype``, so the caller cannot be compiled."""
    return value.astype(np.float64, casting="safe")


def pulse(x, centre, width):
    return np.exp(-0.5 * ((opaque(x) - centre) / width) ** 2) / (width * math.sqrt(2 * math.pi))


def within(x, low, high):
    return (low < opaque(x)) & (x < high)


def with_drift(drift, **tables):
    model = build(initial={"x": 0}, equations={"dx": lambda s: drift(s) * s.dt}, **tables)
    assert "cannot be compiled" in model.warnings[0]
    return model


def counting(equation, **trigger):
    transition = {"reset": {"n": "n + 1"}, **trigger}
    return build(initial={"x": 0, "n": 0}, equations={"dx": equation}, transitions=[transition])


def integrating(integrand, **tables):
    equations = {"dx": "dW", "dy": batched(lambda s: integrand(s) * s.dt)}
    return build(initial={"x": 0, "y": 0}, equations=equations, **tables)


def search(model, is_random=False):
    """Search as if paths had spread evenly over t in [0, 10] and every variable in [−2, 2]."""
    session = Session(model, {}, ())
    functions = UncompiledFunctions(model, session.quantity(session.read(FINAL)))
    random, count = np.random.default_rng(0), len(model.variables)
    states = np.vstack([random.uniform(0, 10, 200), random.uniform(-2, 2, (count, 200))])
    visits = Visits(states, np.zeros(200), np.ones(1 + count))
    time = Axis(0, 10, 0, 10, 2.5, barriers=(0, 10))
    return FeatureSearch(functions, visits, time, is_random, Budget()).run()


def is_resolved(findings, variable, place, width):
    """Return whether steps at the place are no longer than a few times the width."""
    features = [f for f in findings.features if f.variable == variable and f.width > 0]
    return (
        bool(features)
        and evaluate([allowed_move(features, TIME, 0.75)], {TIME: place})[0] < 4 * width
    )


def jumps(findings):
    return sorted(feature.low for feature in findings.features if feature.width == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "places", "width"),
    [
        (lambda s: np.sin(s.t) + pulse(s.t, 7.3, 1e-9), [7.3], 1e-9),
        (lambda s: 1 + pulse(s.t, math.sqrt(41) + 0.1, 3e-4), [math.sqrt(41) + 0.1], 3e-4),
        (lambda s: pulse(s.t % 0.7, 0.35, 1e-7), 0.35 + 0.7 * np.arange(14), 1e-7),
        (lambda s: np.tanh((opaque(s.t) - 5.02) / 1e-4), [5.02], 1e-4),
        (lambda s: 1 + 1e6 * np.exp(-1e6 * opaque(s.t)), [0.0], 1e-6),
        (lambda s: np.interp(opaque(s.t), [4.1, 4.10001, 4.10002], [1, 1e5, 1]), [4.10001], 1e-5),
        (lambda s: pulse(s.t, 7.3, 1e-6) * (s.x > 1.9), [7.3], 1e-6),
    ],
    ids=["held", "computed", "train", "rise", "at the start", "look-up", "in some states"],
)
def test_the_search_finds_what_is_narrow_in_time(drift, places, width):
    findings = search(with_drift(drift))
    assert findings.unresolved is None
    assert all(is_resolved(findings, "t", place, width) for place in places)


def test_the_search_finds_a_layer_and_a_steep_rise_by_a_wall():
    layer = search(integrating(lambda s: s.x + pulse(s.x, 0.5, 1e-7)), is_random=True)
    assert is_resolved(layer, "x", 0.5, 1e-7)
    rise = integrating(lambda s: np.exp(-opaque(s.x + 2) / 1e-5), walls={"x": {"low": -2}})
    assert is_resolved(search(rise, is_random=True), "x", -2.0, 1e-5)


def test_jumps_are_located_to_the_last_digit():
    findings = search(with_drift(lambda s: 1e6 if 3.3 <= opaque(s.t) < math.sqrt(10.891) else 0.0))
    assert jumps(findings) == [3.3, math.sqrt(10.891)]


def calendar(is_on, hours_per_unit):
    """Return a model with the drift 1 at the dates, from the start of 2024, that ``is_on``
    picks."""
    start = datetime.datetime(2024, 1, 1)
    return with_drift(
        lambda s: float(is_on(start + datetime.timedelta(hours=hours_per_unit * float(s.t))))
    )


def weekly(now):
    return now.weekday() == 6 and now.hour == 3 and now.minute < 30


def monthly(now):
    return now.day == 1 and now.hour == 2 and now.minute < 15


def once(now):
    return now.strftime("%b %d %H:%M")[:-1] == "Mar 05 14:1"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_on", "pulses"), [(once, 1), pytest.param(monthly, 12, marks=slow)], ids=["once", "monthly"]
)
def test_every_pulse_of_a_calendar_is_found(is_on, pulses):
    findings = search(calendar(is_on, hours_per_unit=876))
    assert findings.unresolved is None
    assert len(jumps(findings)) == 2 * pulses


@slow
def test_a_weekly_schedule_keeps_all_its_hours():
    assert_right(calendar(weekly, hours_per_unit=1), "E=? [ final(x, 8760) ]", 52 / 2, 0.02)


def train(t, spacing, width):
    """Return pulses at the times (n + √½) × spacing × √2, which no held number points to."""
    return float((opaque(t) / math.sqrt(2) / spacing - math.sqrt(0.5)) % 1 < width / spacing)


def test_a_pulse_met_by_luck_leads_to_all_the_others():
    findings = search(with_drift(lambda s: s.t + 100 * train(s.t, 0.1, 3e-4)))
    assert findings.unresolved is None
    assert len(jumps(findings)) == 2 * math.ceil(10 / (0.1 * math.sqrt(2)) - math.sqrt(0.5))


@slow
def test_a_pulse_met_by_luck_that_is_too_narrow_to_sweep_for_is_reported():
    findings = search(with_drift(lambda s: train(s.t, 0.01, 1e-6)))
    assert "may have more that the search cannot find" in findings.unresolved


def test_only_a_function_that_reads_the_time_is_taken_for_a_calendar():
    def reads_the_time(model):
        session = Session(model, {}, ())
        quantity = session.quantity(session.read("E=? [ final(1, 10) ]"))
        return UncompiledFunctions(model, quantity).reads_the_time(np.ones((2, 4)), 0)

    assert reads_the_time(calendar(once, hours_per_unit=1))
    assert not reads_the_time(with_drift(lambda s: opaque(s.x)))
    assert reads_the_time(from_sdeint(lambda y, t: opaque(t), lambda y, t: 1.0, 0.0))
    assert not reads_the_time(from_sdeint(lambda y, t: opaque(y), lambda y, t: 1.0, 0.0))


@slow
def test_one_row_of_a_long_array_is_found():
    rows = np.ones(50_000)
    rows[31_234] = 5000
    model = build(
        initial={"x": 0},
        equations={"dx": batched(lambda s: rows[(opaque(s.t) * 4999).astype(int)] * s.dt)},
    )
    assert jumps(search(model)) == pytest.approx([31_234 / 4999, 31_235 / 4999], rel=1e-12)


@pytest.mark.parametrize(
    "drift",
    [
        lambda s: np.sin(opaque(s.t)) - s.x**3,
        lambda s: math.log(opaque(s.x) + 3),  # It raises an error beyond the visited range.
        lambda s: 1 + s.t + 1e-7 * np.sin(1e9 * opaque(s.t)),  # Like the error of a solver.
        lambda s: 0.5 - np.sign(opaque(s.x)),  # A path would stop at this jump without end.
    ],
    ids=["smooth", "partly defined", "rounded", "sliding"],
)
def test_a_harmless_function_leaves_the_visited_steps_alone(drift):
    findings = search(with_drift(drift))
    assert findings.unresolved is None
    assert [feature for feature in findings.features if feature.high > -2.5] == []


def test_the_allowed_move_is_the_least_that_any_feature_allows():
    random = np.random.default_rng(1)
    centres, widths = random.uniform(0, 1, 12), 10 ** random.uniform(-4, -1, 12)
    features = [Feature("t", 0, c - w, c + w, w / 2) for c, w in zip(centres, widths, strict=True)]
    at = np.append(centres, random.uniform(-1, 2, 1000))
    exact = (widths / 2 + 0.75 * np.maximum(abs(at[:, None] - centres) - widths, 0)).min(axis=1)
    (found,) = evaluate([allowed_move(features, TIME, 0.75)], {TIME: at})
    assert np.all((0.5 * exact < found) & (found <= exact * (1 + 1e-9)))


def test_held_numbers_come_from_code_closures_and_data():
    law, rows = stats.norm(4.25, 1e-3), np.arange(100.0)
    held = held_numbers(lambda t, at=6.5: law.pdf(t) + rows[int(t)] + (t > 2.75) + at)
    assert {4.25, 2.75, 6.5} <= set(held.scalars)
    assert set(rows) <= set(held.data)
    assert held.rows >= 100


def test_features_survive_a_checkpoint():
    features = (Feature("t", 0, 7.2, 7.4, 0.05), Feature("x", 1, 0.1, 0.1, 0.0))
    ledger = Ledger(Tuning(1, False, features=features, unresolved_feature="a pulse"))
    kept = ledger_json.parse(json.loads(json.dumps(ledger_json.dump(ledger)))).tuning
    assert kept == ledger.tuning
    assert kept.features[1].variable == "x"


@pytest.mark.slow
def test_a_dose():
    model = with_drift(lambda s: pulse(s.t, 7.3, 1e-4) - 0.05 * s.x)
    assert_right(model, FINAL, math.exp(-0.05 * 2.7), 1e-3)


@pytest.mark.parametrize(
    "drift",
    [lambda s: np.cos(2 * np.pi * 6553.6 * opaque(s.t)), lambda s: pulse(s.t, 7.3, 1e-13)],
    ids=["too many", "too narrow"],
)
def test_what_cannot_be_resolved_is_not_converged(drift):
    result = check(with_drift(drift), FINAL, eps=0.01, seed=1, workers=1)
    assert (result.status, result.interval) == ("budget", (-math.inf, math.inf))
    assert "equations.dx" in result.warnings[-1]
    assert "write it as an expression" in result.warnings[-1]


@slow
def test_a_dose_from_scipy_in_a_model_for_sdeint():
    model = from_sdeint(
        batched(lambda y, t: stats.norm.pdf(t, 7.3, 1e-4) - 0.05 * y), lambda y, t: 0.05, 0.0
    )
    assert_right(model, "E=? [ final(y0, 10) ]", math.exp(-0.05 * 2.7), 0.02)


@slow
@pytest.mark.parametrize(
    ("drift", "truth"),
    [
        (lambda s: 1e5 * (opaque(s.t) % 3.5 < 1e-5), 3),
        (lambda s: 1e5 * math.exp(-1e5 * (s.t - 3.3)) if opaque(s.t) > 3.3 else 0.0, 1),
        (lambda s: 1.0 if opaque(s.x) < 5.02 else 2.0, 5.02 + 2 * 4.98),
    ],
    ids=["windows on grid points", "decay", "jump in the state"],
)
def test_steps_stop_at_jumps(drift, truth):
    assert_right(with_drift(drift), FINAL, truth, 1e-3)


@slow
def test_a_pulse_in_the_noise_or_in_a_rate():
    noise = batched(lambda s: np.sqrt(pulse(s.t, 7.3, 1e-4)) * s.dW)
    assert_right(
        build(initial={"x": 0}, equations={"dx": noise}), "E=? [ final(x^2, 10) ]", 1, 0.05
    )
    model = counting("0 * dt", rate=batched(lambda s: pulse(s.t, 7.3, 1e-4)))
    assert_right(model, "P=? [ F<=10 n >= 1 ]", 1 - math.exp(-1), 0.02)


@slow
def test_a_dose_without_which_no_path_would_settle():
    model = with_drift(lambda s: pulse(s.t, 73, 1e-4))
    assert_right(model, "E=? [ hitting_time(x >= 0.5) ]", 73, 0.01)


@slow
def test_a_window_in_a_guard():
    model = counting("dt", when=lambda s: within(s.t, 7.3, 7.3001) & (s.n < 1) & (s.x > 7))
    assert_right(model, "P=? [ F<=10 n >= 1 ]", 1, 0.01)


@slow
def test_a_thin_layer_that_noise_crosses():
    """Without the search, a sample of level 0 is one step, and almost never meets the layer."""
    model = integrating(lambda s: pulse(s.x, 0.5, 0.01))
    session = Session(model, {"seed": 1}, ("seed",))
    quantity = session.quantity(session.read("E=? [ final(y, 1) ]"))
    sampler = session.tuned_sampler(quantity, None, Budget())
    _, values = sampler.outcomes(sampler.batch("lone", 0, 2000), Budget())
    assert values.std() < 1  # That of the local time itself is 0.53.
    assert values.mean() == pytest.approx(LOCAL_TIME, abs=4 * values.std() / math.sqrt(2000))


def test_a_jump_in_the_noise_is_noticed_and_a_root_is_not():
    def has_jumping_noise(noise):
        model = build(initial={"x": 0}, equations={"dx": lambda s: noise(opaque(s.x)) * s.dW})
        return search(model).has_jumping_noise

    assert has_jumping_noise(lambda x: 2.0 if x > 0 else 1.0)
    assert not has_jumping_noise(lambda x: math.sqrt(abs(x)))


@slow
def test_a_path_that_starts_on_a_jump_in_the_noise():
    """It spends the share 1/3 of its time where the noise is twice as large."""
    noise = batched(lambda s: (1 + (opaque(s.x) > 0)) * s.dW)
    model = build(initial={"x": 0}, equations={"dx": noise})
    assert_right(model, "E=? [ final(x^2, 1) ]", 4 / 3 + 2 / 3, 0.1)


@slow
def test_a_pulse_at_a_random_time_is_not_converged():
    equations = {"dx": batched(lambda s: pulse(s.t, s.due, 1e-6) * s.dt)}
    model = build(initial={"x": 0, "due": "uniform(2, 8)"}, equations=equations)
    result = check(model, FINAL, eps=0.01, seed=1, workers=1)
    assert result.status == "budget"
    assert result.interval[0] <= 1 <= result.interval[1]


@slow
def test_a_derivative_in_the_time_of_a_dose():
    model = with_drift(lambda s: pulse(s.t, s.due, 1e-4) - 0.05 * s.x, parameters={"due": 7.3})
    (result,) = sensitivity(model, FINAL, of="due", eps=1e-3, seed=1, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(0.05 * math.exp(-0.05 * 2.7), abs=4e-3)
