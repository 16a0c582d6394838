"""Units that act on each other run apart where that is sound, and give the whole model's answer."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from known import assert_right
from sampling.sampling_helpers import sampler_of, statistics
from scipy.linalg import expm

from hybrid_models import build, load
from mlmc_plugins import check, simulate
from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import UNRESOLVED_COUPLING
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.populations.coupled_plan import coupled_plan_of
from mlmc_plugins.sampling import exchange_pilot
from mlmc_plugins.sampling.sampler import Sampler

MODELS = Path(__file__).parent / "models"


@pytest.fixture
def at_any_cost(monkeypatch):
    """Let a few units run apart, though running them together would be quicker."""
    monkeypatch.setattr(exchange_pilot, "_EVENTS_IN_A_CELL", 0.01)


def model_of(name, **parameters):
    return load(MODELS / f"{name}.toml", parameters)


def units(initial, equations, *transitions, size=6):
    indices = {"i": "N", "j": "N"}
    return build(
        parameters={"N": size},
        indices=indices,
        initial=initial,
        equations=equations,
        transitions=transitions,
    )


def apart(model, text=None):
    sampler = sampler_of(model, text)
    assert sampler.job.tuning.exchanges
    return sampler


def assert_same_mean(a, b):
    error = math.sqrt(a.variance() / a.count + b.variance() / b.count)
    assert a.mean() == pytest.approx(b.mean(), abs=4 * error)


SWITCHES = (
    {"rate": "(2 + sum(on[j] for j) / N) * (1 - on[i])", "reset": {"on[i]": 1}},
    {"rate": "2 * on[i]", "reset": {"on[i]": 0}},
)


def test_air_conditioners_on_one_feeder():
    """The value is that of a hand-written simulation with 128 and 512 steps, extrapolated."""
    model = model_of("feeder")
    assert apart(model).job.tuning.steps < 20
    assert_right(model, "peak", 0.295, 0.025)


def test_a_coarse_path_has_the_law_of_the_fine_path_below():
    sampler = apart(model_of("feeder"))
    single, pair = (statistics(sampler, *which, 4, 250) for which in (("single", 0), ("pair", 1)))
    assert_same_mean(single.fine, pair.coarse)
    assert pair.term.variance() < single.fine.variance() / 2


def test_a_units_events_cost_the_others_no_steps():
    few, many = (statistics(apart(model_of("feeder", N=n)), "single", 0, 1, 32) for n in (30, 90))
    assert many.cost < 1.5 * few.cost


def test_rates_that_read_a_sum_give_the_master_equations_value(at_any_cost):
    size, ill = 8, np.arange(9)
    up, down = 2 * ill * (size - ill) / size, ill * 1.0
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    model = model_of("epidemic", N=size)
    assert not apart(model).job.tuning.exact
    assert_right(model, "later", expm(2 * generator)[2] @ ill / size, 0.015)


@pytest.mark.slow
def test_neighbours_a_sum_and_a_shared_variable_give_the_linear_systems_mean(at_any_cost):
    ring = "x[mod(i + 1, N)] - 0.5 * x[mod(i - 1, N)]"
    model = units(
        {"x[i]": "i", "y": 0},
        {"dx[i]": f"({ring} - x[i] - y) * dt + 0.5 * dW[i]", "dy": "sum(x[j] for j) / N * dt"},
        {"rate": 2, "reset": {"x[i]": "x[i] + 0.25"}},
    )
    own, drift = np.eye(6), np.zeros((8, 8))
    drift[:6, :6] = np.roll(own, 1, axis=1) - 0.5 * np.roll(own, -1, axis=1) - own
    drift[:6, 6], drift[:6, 7], drift[6, :6] = -1, 0.5, 1 / 6
    mean = expm(drift) @ [*range(6), 0, 1]
    apart(model, text := "E=? [ final(x[0] + y, 1) ]")
    assert_right(model, text, mean[0] + mean[6], 0.03)


@pytest.mark.slow
def test_a_sampled_controller_acts_as_in_the_whole_model(at_any_cost):
    sampler = apart(model_of("sampled", N=4))
    assert sampler.job.tuning.instants == pytest.approx([0.49, 0.98, 1.47])
    both = sampler, sampler.without_exchanges
    assert_same_mean(*(statistics(each, "single", 1, 1, 4000).fine for each in both))


@pytest.mark.slow
def test_late_kicks_telescope(at_any_cost):
    """The bias of level 0 is many standard errors, so another law of its kicks would show."""
    sampler = apart(model_of("spiking", N=5))
    single, pair = (statistics(sampler, *which, 1, 1500) for which in (("single", 0), ("pair", 1)))
    assert_same_mean(single.fine, pair.coarse)


def test_an_avalanche_keeps_the_order_of_the_file(at_any_cost):
    """The first spike sets off all the others, each of which then misses the earlier kicks.

    The units that spike are in the order of the file, and the one in place k ends with 5 - k kicks.
    Unit 5 spikes last unless it is the first, so it has 5 kicks with the chance 1/6, or else none.
    """
    spike = {"v[j]": "j == i ? 0 : v[j] + 1", "done[i]": 1}
    model = units(
        {"v[i]": 0, "done[i]": 0, "due[i]": "exponential(1)"},
        {},
        {"when": "done[i] == 0 & (v[i] >= 1 | t >= due[i])", "reset": spike},
    )
    sampler = apart(model, "E=? [ final(v[5], 1) ]")
    found = statistics(sampler, "single", 5, 1, 1000).fine
    truth = 5 / 6 * (1 - math.exp(-6))
    assert found.mean() == pytest.approx(truth, abs=4 * math.sqrt(found.variance() / found.count))


@pytest.mark.slow
def test_controllers_that_tick_together_see_each_others_decisions(at_any_cost):
    """Each turns on only while fewer than three are on, so a fourth never is."""
    decide = {"c[i]": 0, "on[i]": "x[i] > 0 & sum(on[j] for j) < 3 ? 1 : 0"}
    model = units(
        {"x[i]": 0, "on[i]": 0, "c[i]": 0},
        {"dx[i]": "dW[i]", "dc[i]": "dt"},
        {"when": "c[i] >= 0.1", "reset": decide},
    )
    sampler = apart(model, "E=? [ maximum(sum(on[j] for j), 1) ]")
    assert sampler.job.tuning.instants == pytest.approx(np.arange(1, 10) / 10)
    (peaks,), _ = sampler.outcomes(sampler.batch("lone", 0, 500), Budget())
    assert peaks.max() == 3


FAILS = {"rate": "s[i] == 0", "reset": {"s[i]": 1}}
IS_MENDED = {"rate": "3 * (s[i] == 2)", "reset": {"s[i]": 0}}
CREW_IS_FREE = "s[i] == 1 & sum(s[j] == 2 for j) < 1"
TWO_AT_ONCE = "P=? [ F<=2 sum(s[j] == 2 for j) >= 2 ]"
MEAN = "(sum(x[j] for j) / N)"


def has_a_plan(model, text):
    session = Session(model, {}, [])
    return coupled_plan_of(model, session.quantity(session.read(text))) is not None


def test_an_interlock_in_a_guard_keeps_the_units_together():
    takes_the_crew = {"when": CREW_IS_FREE, "reset": {"s[i]": 2}}
    assert not has_a_plan(units({"s[i]": 0}, {}, FAILS, takes_the_crew, IS_MENDED), TWO_AT_ONCE)


def test_a_property_that_would_see_a_kick_on_its_way_keeps_the_units_together():
    leaves = {"rate": "n[i]", "reset": {"n[i]": "n[i] - 1", "gone": "gone + 1"}}
    model = units({"n[i]": 2, "gone": 0}, {}, leaves)
    assert has_a_plan(model, "P=? [ G<=1 gone < 8 ]")
    assert not has_a_plan(model, "P=? [ G<=1 sum(n[j] for j) + gone == 12 ]")
    assert not has_a_plan(model, "P=? [ n[0] == 2 U<=1 gone > 0 ]")


@pytest.mark.parametrize(
    ("drift", "may_be_held"),
    [
        (f"tanh({MEAN} - y) - {MEAN}^3", True),
        (f"{MEAN} / (9 + {MEAN})", True),
        ("sum(tanh(x[j]) * on[j] for j)", True),
        ("exp(-sum(on[j] for j)^2)", True),
        (f"exp(-1e6 * {MEAN}^2)", False),
        (f"abs({MEAN}) < 0.001 ? 1000 : 0", False),
        (f"tanh(1000 * {MEAN} + 1) - tanh(1000 * {MEAN} - 1)", False),
        ("sum(cos(x[j]) for j)", False),
        (f"tanh(1e-3 / {MEAN})", False),
        (f"1e-3 * {MEAN}^-1 > 1 ? 100 : 0", False),
    ],
)
def test_what_moves_is_held_only_where_it_can_pass_no_narrow_peak(drift, may_be_held):
    equations = {"dx[i]": "dW[i]", "dy": f"({drift}) * dt"}
    model = units({"x[i]": 0, "on[i]": 0, "y": 0}, equations, *SWITCHES)
    assert has_a_plan(model, "E=? [ final(y, 1) ]") == may_be_held


@pytest.mark.parametrize(
    ("gain", "may_be_held"),
    [
        ("stage == 1", False),
        ("age < 0.001", False),
        ("t < last + 0.001", False),
        ("exp(-((t - start) / 0.001)^2)", False),
        ("broken == 1", True),
        ("stage * age * sin(t)", True),
    ],
)
def test_a_pulse_that_no_port_shows_keeps_the_units_together(gain, may_be_held):
    shared = {"stage": 0, "age": 1, "last": -1, "start": "uniform(0, 1)", "broken": 0}
    model = units(
        {"x[i]": 1, "on[i]": 0, **shared},
        {"dx[i]": f"({gain}) * dt + dW[i]", "dage": "dt"},
        *SWITCHES,
        {"rate": 1, "reset": {"stage": "stage + 1", "age": 0, "last": "t", "broken": 1}},
    )
    assert has_a_plan(model, "E=? [ final(x[0], 1) ]") == may_be_held


def test_a_fault_at_a_random_time_that_is_soon_cleared_has_its_effect(at_any_cost):
    model = units(
        {"x[i]": 0, "on[i]": 0, "stage": 0, "start": "uniform(0.2, 0.8)"},
        {"dx[i]": "1e4 * (stage == 1) * dt + 0.1 * dW[i]"},
        *SWITCHES,
        {"when": "stage == 0 & t >= start", "reset": {"stage": 1}},
        {"when": "stage == 1 & t >= start + 1e-4", "reset": {"stage": 2}},
    )
    assert_right(model, "E=? [ final(x[0], 1) ]", 1, 0.01)


def test_an_interlock_in_a_fast_rate_keeps_the_units_together(at_any_cost):
    takes_the_crew = {"rate": f"1e6 * ({CREW_IS_FREE})", "reset": {"s[i]": 2}}
    model = units({"s[i]": 0}, {}, FAILS, takes_the_crew, IS_MENDED)
    assert has_a_plan(model, TWO_AT_ONCE)
    assert not sampler_of(model, TWO_AT_ONCE).job.tuning.exchanges


@pytest.mark.slow
@pytest.mark.parametrize("gain", ["t > 0.5 & t < 0.51", "stage[i] == 1"])
def test_a_coupling_that_acts_only_briefly_gets_exchanges_of_its_own(gain, at_any_cost):
    """The mean of the units grows by the factor e within the pulse, and is constant otherwise."""
    drift = {"dx[i]": f"({gain} ? 100 : 0) * x[mod(i + 1, N)] * dt + 0.1 * dW[i]"}
    timers = (
        {"when": f"t >= {time} & stage[i] == {k}", "reset": {"stage[i]": k + 1}}
        for k, time in enumerate([0.5, 0.51] if "stage" in gain else [])
    )
    model = units({"x[i]": 1, "on[i]": 0, "stage[i]": 0}, drift, *SWITCHES, *timers)
    apart(model, text := "E=? [ final(sum(x[j] for j) / N, 1) ]")
    assert_right(model, text, math.e, 0.02)


@pytest.mark.slow
def test_so_does_one_that_acts_on_only_some_paths(at_any_cost):
    drift = {"dx[i]": "(stage[i] == 1 ? 100 : 0) * x[mod(i + 1, N)] * dt + 0.1 * dW[i]"}
    model = units(
        {"x[i]": 1, "on[i]": 0, "stage[i]": 0, "go": 0, "next": 0.5},
        drift,
        *SWITCHES,
        {"when": "t >= next", "reset": {"next": 9, "go": "bernoulli(0.5)"}},
        {"when": "go == 1 & stage[i] == 0", "reset": {"stage[i]": 1}},
        {"when": "t >= 0.51 & stage[i] == 1", "reset": {"stage[i]": 2}},
    )
    apart(model, text := "E=? [ final(sum(x[j] for j) / N, 1) ]")
    assert_right(model, text, (1 + math.e) / 2, 0.02)


@pytest.mark.slow
def test_a_ripple_in_step_with_the_cells_is_not_missed(at_any_cost):
    """Here y = 3 t + 0.2 (1 − cos(64 π t)), which is 3 t at each multiple of 1/32."""
    drift = {"dx[i]": "y * dt + 0.1 * dW[i]", "dy": "(3 + 12.8 * pi * sin(64 * pi * t)) * dt"}
    model = units({"x[i]": 0, "on[i]": 0, "y": 0}, drift, *SWITCHES)
    assert_right(model, "E=? [ final(sum(x[j] for j) / N, 1) ]", 1.7, 0.01)


def test_events_are_bunched_if_they_crowd_on_any_scale_below_a_cell():
    random = np.random.default_rng(1)
    even = random.uniform(0, 16, 2000)
    assert not exchange_pilot._is_bunched(even)
    assert exchange_pilot._is_bunched(np.append(even, random.normal(7.84, 1e-5, 32)))
    assert exchange_pilot._is_bunched(np.append(even, even[:32] + 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("pulse", ["a variable", "kicks"])
def test_a_brief_pulse_that_the_pilot_misses_counts_as_unresolved(pulse, at_any_cost):
    """Each unit has pulses at the rate 0.001, and hardly any lasts until an exchange."""
    rise, fall = ({"c": f"c + {k}"} if pulse == "kicks" else {} for k in (1, -1))
    quiet, pulsing = (
        units(
            {"p[i]": 0, "on[i]": 0, "c": 0, "y": 0},
            {"dy": "1e5 * c * dt" if rise else "1e5 * sum(p[j] for j) * dt"},
            *SWITCHES,
            {"rate": f"{rate} * (1 - p[i])", "reset": {"p[i]": 1, **rise}},
            {"rate": "1e5 * p[i]", "reset": {"p[i]": 0, **fall}},
        )
        for rate in (1e-12, 0.001)
    )
    job = replace(apart(quiet, "P=? [ F<=1 y > 0.1 ]").job, model=pulsing)
    pairs = statistics(Sampler(job), "pair", 1, 1, 8000)
    (counts,) = (each for each in pairs.margins if each.subject == UNRESOLVED_COUPLING)
    assert counts.unexplained == pytest.approx(48, abs=4 * math.sqrt(48))


@pytest.mark.slow
def test_paths_that_lie_on_a_threshold_send_the_run_back_to_the_whole_model(at_any_cost, tmp_path):
    """Every unit stops filling just as the shared variable does, so the two stay equal."""
    model = units(
        {"y": 0, "open": 1, "q[i]": 0, "on[i]": 0},
        {"dq[i]": "open * dt", "dy": "open * dt"},
        *SWITCHES,
        {"rate": "3 * open", "reset": {"open": 0}},
        size=4,
    )
    apart(model, text := "P=? [ final(q[0] - y, 1) > 0 ]")
    for _ in ("run", "resume"):
        assert assert_right(model, text, 0, 0.01, checkpoint=tmp_path / "run.json").estimate == 0


@pytest.mark.slow
def test_a_checkpoint_resumes_with_the_same_exchanges(at_any_cost, tmp_path):
    model, options = model_of("sampled", N=4), {"eps": 0.05, "seed": 1, "workers": 1}
    first = check(model, checkpoint=tmp_path / "run.json", **options)
    again = check(model, checkpoint=tmp_path / "run.json", **options)
    assert (again.estimate, again.cost) == (first.estimate, first.cost)


@pytest.mark.slow
def test_simulate_shows_paths_that_do_violate(at_any_cost):
    model, text = model_of("epidemic", N=8), "P=? [ G<=2 share < 0.7 ]"
    apart(model, text)
    for path in simulate(model, text, violating=True, paths=8, seed=1).paths:
        assert max(sum(path.values.values())) >= 6
