"""What the default driver says when things are hard, and when it cannot vouch for a number."""

import math

import numpy as np
import pytest
from known import Phi, assert_right, single_mode

from hybrid_models import build, load
from mlmc_plugins import SimulationError, UsageError, check

ATOM = "P=? [ final(max(x, 0), 1) <= 0 ]"
COMFORT = "[ G<=1 theta <= limit ]"


def run(model, text=None, **options):
    return check(model, text, **{"seed": 1, "workers": 1, **options})


def covers(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def test_a_safe_system_gets_a_binomial_interval():
    result = run("thermostat", parameters={"limit": 20.8})
    assert (result.estimate, result.status) == (1, "converged")
    assert result.interval[0] <= 0.025 ** (1 / result.levels[0].samples) < 0.9999998


def test_a_named_smoother_at_an_atom_does_not_converge():
    result = run("brownian", ATOM, smoother="cubic", eps=0.003)
    assert result.status == "budget"
    assert covers(result, 0.3820886)
    assert "atom" in result.warnings[0]


@pytest.mark.parametrize("text", [f"P=? {COMFORT}", "P=? [ maximum(theta, 1) <= limit ]"])
def test_a_named_smoother_is_used(text):
    result = run("thermostat", text, smoother="cubic", eps=0.003)
    assert (result.status, result.components["smoother"]["name"]) == ("converged", "cubic")
    assert result.delta > 0
    assert result.estimate == pytest.approx(0.7212604, abs=4 * 0.003)


@pytest.mark.parametrize("max_cost", [100, 1e4, 1e5, 2e6])
def test_a_budget_is_kept_and_gives_an_honest_interval(max_cost):
    result = run("relay", max_cost=max_cost)
    assert result.status == "budget"
    assert result.cost <= max_cost
    assert covers(result, 0.6633688)
    assert ("would take about" in " ".join(result.warnings)) or max_cost < 1e6


def test_a_time_limit_ends_even_one_deep_batch():
    result = run("gbm", method="fixed", steps=10**9, samples=100, max_seconds=0.2, max_cost=1e15)
    assert (result.status, result.estimate) == ("budget", None)


def test_relative_and_default_accuracy():
    relative = run("gbm", "E=? [ final(S, 1) ]", rel_eps=0.001)
    assert relative.eps == pytest.approx(0.001 * relative.estimate)
    assert relative.estimate == pytest.approx(100 * math.exp(0.05), abs=4 * relative.eps)
    default = run("brownian", "E=? [ final(x, 4) ]")
    assert default.eps == pytest.approx(0.002 * 2, rel=4 / math.sqrt(2 * default.levels[0].samples))
    assert (
        run("brownian", "E=? [ final(x, 1) > 50 ]", rel_eps=0.01, max_cost=1e6).status == "budget"
    )


def test_a_model_without_noise_converges_by_its_bias_alone():
    result = run(single_mode({"x": 1}, dx="-x * dt"), "E=? [ final(x, 1) ]")
    assert (result.status, result.errors.sampling) == ("converged", 0)
    assert covers(result, math.exp(-1))


def test_a_transition_that_never_fires_is_searched_for():
    model = single_mode({"x": 0}, {"rate": 1e-12, "reset": {"x": 1e15}}, dx="dW")
    result = run(model, "E=? [ final(x, 1) ]", eps=0.1, rare="off")
    assert (result.status, result.interval[1]) == ("budget", math.inf)
    assert "values near 1e+15" in result.warnings[0]


def test_a_value_that_is_nan_is_an_error():
    with pytest.raises(SimulationError, match=r"final.* is NaN"):
        run("gbm", "E=? [ final(log(100 - S), 1) ]")


@pytest.mark.parametrize(("degrees", "hours"), [(2.0**-20, 2.0**12), (2.0**20, 2.0**-10)])
@pytest.mark.parametrize(
    "text", ["P=? [ G<=H x <= 20.3 * K ]", "P=? [ maximum(x, H) <= 20.3 * K ]"]
)
def test_units_change_neither_the_answer_nor_the_cost(degrees, hours, text):
    """Powers of 4 change no rounding, so the runs must be the very same."""

    def thermostat(K, H):
        noise = "K / sqrt(H) * dW"
        modes = {
            "off": {"dx": f"(32 * K - x) / (15 * H) * dt + 0.2 * {noise}"},
            "on": {"dx": f"(11 * K - x) / (15 * H) * dt + 0.22 * {noise}"},
        }
        transitions = [
            {"from": "off", "to": "on", "when": "x >= 20.25 * K"},
            {"from": "on", "to": "off", "when": "x <= 19.75 * K"},
        ]
        start, units = {"mode": "off", "x": "20 * K"}, {"K": K, "H": H}
        model = build(initial=start, modes=modes, transitions=transitions, parameters=units)
        result = run(model, text, eps=0.004)
        return result.estimate, result.cost

    assert thermostat(degrees, hours) == thermostat(1, 1)


@pytest.mark.parametrize(
    ("claim", "verdict"),
    [("P>=0.7", "holds"), ("P>=0.75", "fails"), ("P<0.75", "holds"), ("P<=0.7", "fails")],
)
def test_a_verdict_follows_its_relation_and_bound(claim, verdict):
    result = run("thermostat", f"{claim} {COMFORT}")
    assert (result.verdict, result.status) == (verdict, "decided")


def test_a_clear_verdict_is_cheap():
    assert run("thermostat", f"P>=0.5 {COMFORT}").cost < run("thermostat").cost / 10
    assert run("thermostat", "E<1 [ integral(mode == on, 1) ]").verdict == "holds"


def test_a_bound_at_the_truth_stays_undecided_despite_repeated_looks():
    text, n = "P>=0.5816544 [ G<=1 x < 1 ]", 100
    verdicts = [run("brownian", text, eps=0.004, seed=seed).verdict for seed in range(n)]
    assert n - verdicts.count("undecided") <= 0.05 * n + 3 * math.sqrt(n * 0.05 * 0.95)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"esp": 0.1}, "did you mean eps"),
        ({"eps": 0}, "eps must be positive"),
        ({"eps": 0.1, "rel_eps": 0.1}, "not both"),
        ({"steps": 16}, "no effect with the method adaptive"),
        ({"method": "fixed"}, "needs steps and samples"),
        ({"confidence": 95}, "below 1"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        run("thermostat", **options)


def test_a_time_limit_ends_a_request_for_very_many_samples():
    result = run("gbm", method="fixed", steps=4, samples=1e13, max_seconds=0.3, max_cost=1e20)
    assert result.status == "budget"
    assert "max_seconds" in result.warnings[-1]


@pytest.mark.parametrize("option", ["eps", "rel_eps"])
@pytest.mark.parametrize("model", ["gbm", "thermostat"])
def test_any_accuracy_gives_a_result_or_a_clear_error(model, option):
    for extreme in (1e-300, 1e300):
        with pytest.raises(UsageError, match="must lie between"):
            run(model, **{option: extreme})
    assert run(model, max_cost=1e6, **{option: 1e-70}).status == "budget"
    assert run(model, **{option: 1e70}).status == "converged"


@pytest.mark.parametrize("scale", [1e-100, 1e60])
def test_a_value_of_any_size_gives_a_result(scale):
    result = run("brownian", f"E=? [ {scale} * (1 + final(x, 1)) ]", max_cost=1e6)
    assert result.estimate == pytest.approx(1.3 * scale, abs=4 * result.rmse)


def test_a_correction_that_has_met_none_of_the_large_values_is_not_taken_for_0():
    # Three paths in a thousand end in the money, so the first pairs of a level often have none.
    model, text = load("gbm"), "E=? [ max(60 - final(S, 1), 0) ]"
    d = (math.log(100 / 60) + 0.07) / 0.2
    black_scholes = 60 * Phi(0.2 - d) - 100 * math.exp(0.05) * Phi(-d)
    for seed in range(20):
        result = check(model, text, eps=0.001, seed=seed, workers=1)
        assert result.status == "converged"
        assert abs(result.estimate - black_scholes) <= 4 * 0.001


def test_the_integrals_of_a_path_keep_its_variance_over_time_positive():
    model = build(initial={"x": 0}, equations={"dx": "dW"})
    # By the Karhunen-Loève expansion, that variance has the law of Σ Z_k² / (k π)².
    squares = np.random.default_rng(1).standard_normal((100_000, 50)) ** 2
    weights = 1 / (np.pi * np.arange(1, 51)) ** 2
    truth = np.sqrt(squares @ weights + 1 / 6 - weights.sum()).mean()
    text = "E=? [ sqrt(integral(x^2, 1) - integral(x, 1)^2) ]"
    assert not assert_right(model, text, truth, 0.003).warnings


def test_a_drift_that_is_flat_in_the_middle_gets_cells_that_keep_it_stable():
    # From one long cell, a path near 0 steps far out and overflows. The density is exp(-x⁴ / 2).
    model = build(initial={"x": 0}, equations={"dx": "-x^3 * dt + dW"})
    truth = math.sqrt(2) * math.gamma(0.75) / math.gamma(0.25)
    assert not assert_right(model, "E=? [ final(x^2, 500) ]", truth, 0.02).warnings
