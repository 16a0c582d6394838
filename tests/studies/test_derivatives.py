"""Pathwise derivatives, the timing of jumps in a difference, and rough values."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy.stats import norm

from hybrid_models import build
from mlmc_plugins import sensitivity
from mlmc_plugins.api.session import Session
from mlmc_plugins.studies.study import Study
from mlmc_plugins.studies.tangent import tangent_of
from mlmc_plugins.studies.widths import Pilot

QUICK = {"seed": 1, "workers": 1}
E = math.exp(-1)
MARKET = build(
    parameters={"spot": 100, "r": 0.05, "variance": 0.04, "sigma": "sqrt(variance)", "K": 100},
    initial={"S": "spot"},
    equations={"dS": "r * S * dt + sigma * S * dW"},
)
CALL = "exp(-r) * max(final(S, 1) - K, 0)"
OU = build(parameters={"k": 1, "s": 1}, initial={"x": 0}, equations={"dx": "-k * x * dt + s * dW"})
SHOCKS = build(
    parameters={"a": 0.5},
    initial={"x": "a * normal(0, 1)"},
    transitions=[{"rate": 2, "reset": {"x": "x + a * exponential(1)"}}],
)
BREAKING = build(
    parameters={"speed": 3},
    initial={"mode": "up", "x": 0},
    modes={"up": {"dx": "speed^2 * dt"}, "down": {}},
    transitions=[{"from": "up", "to": "down", "rate": 1}],
)
UNITS = build(
    indices={"i": 6},
    parameters={"a": 0.5},
    initial={"x[i]": "a * normal(0, 1)", "n[i]": 0},
    transitions=[{"rate": 1, "reset": {"n[i]": "n[i] + 1"}}],
)


def assert_right(found, truth):
    assert found.status == "converged"
    assert found.estimate == pytest.approx(truth, abs=4 * found.rmse)


@pytest.mark.parametrize(
    ("model", "payoff", "parameter", "truth"),
    [
        (MARKET, CALL, "spot", norm.cdf(0.35)),
        (MARKET, CALL, "sigma", 100 * norm.pdf(0.35)),
        (MARKET, CALL, "variance", 100 * norm.pdf(0.35) / 0.4),
        (MARKET, CALL, "r", 100 * math.exp(-0.05) * norm.cdf(0.15)),
        (MARKET, "min(final(S, 1), K)", "K", norm.cdf(0.15)),
        (MARKET, "average(S, 1, 2)", "spot", (math.exp(0.025) + math.exp(0.05)) / 2),
        (OU, "final(x^2, 1)", "k", E * E - (1 - E * E) / 2),
        (OU, "integral(x^2, 1)", "s", (1 + E * E) / 2),
        (OU, "abs(final(x, 1))", "s", math.sqrt((1 - E * E) / math.pi)),
        (SHOCKS, "final(x^2, 1)", "a", 1 + 8),
        (BREAKING, "final(x, 1)", "speed", 6 * (1 - E)),
        (UNITS, "integral(sum(n[i] * x[i]^2 for i), 1)", "a", 3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_pathwise_derivative(model, payoff, parameter, truth):
    (found,) = sensitivity(model, f"E=? [ {payoff} ]", of=parameter, eps=abs(truth) / 200, **QUICK)
    assert found.delta is None
    assert_right(found, truth)


def test_paths_that_lie_on_the_kink_give_the_mean_of_its_slopes():
    """With the chance 1 / e the count is 0, and otherwise it is above the kink."""
    model = build(
        parameters={"p": 0}, initial={"n": 0}, transitions=[{"rate": 1, "reset": {"n": "n + 1"}}]
    )
    (found,) = sensitivity(model, "E=? [ max(final(n, 1) + p, 0) ]", eps=0.003, **QUICK)
    assert found.delta is None
    assert_right(found, 1 - E / 2)


def model_with(drift="-p * x", p=1, **more):
    tables = {"initial": {"x": 0, "y": 1}, "equations": {"dx": f"({drift}) * dt + dW"}} | more
    return build(parameters={"p": p}, **tables)


@pytest.mark.parametrize(
    ("model", "payoff"),
    [
        *(
            (model_with(), payoff)
            for payoff in [
                "final(x, 1) > 1 ? 1 : 0",
                "final(x * (x > 1), 1)",
                "floor(final(x, 1))",
                "final(x, 1) * (F<=1 x > 1 ? 1 : 0)",
                "tanh(1e6 * final(x, 1))",
                "clip(1e6 * final(x, 1), 0, 1)",
                "max(final(x, 1), 0) - final(max(x - 1e-6, 0), 1)",
                "min(exp(1e6 * final(x, 1)), 1)",
                "final(x / sqrt(x^2 + 1e-12), 1)",
                "final(1 / x, 1)",
                "maximum(x, 1)",
                "((final(x, 1)^4)^4)^4",
                "final(x, p)",
                "final(x, 1 + 1e-12 * p)",
                "at_hit(x, t >= 1)",
            ]
        ),
        *(
            (model, "final(x, 1)")
            for model in [
                model_with("p + x - x^3"),
                model_with("x > 0 ? -p : p"),
                model_with("t < p ? 1 : 0"),
                model_with("abs(p)", p=0),
                model_with("sqrt(p)", p=0),
                model_with("floor(p) + p"),
                model_with(initial={"x": "bernoulli(p / 2)"}),
                model_with(walls={"x": {"low": 0}}),
                model_with(transitions=[{"when": "x >= 1", "reset": {"x": 0}}]),
                model_with(transitions=[{"rate": "p", "reset": {"x": "x + 1"}}]),
                model_with("p + y", transitions=[{"rate": "x^2", "reset": {"y": 0}}]),
                model_with(equations={"dx": "p * dt + y * dt + dW", "dy": "-y^3 * x * dt"}),
                model_with("p * f(t)", tables={"f": {"x": [0, 1], "y": [0, "p"]}}),
            ]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_form_that_proves_nothing_gets_no_tangent(model, payoff):
    session = Session(model, {}, [])
    assert tangent_of(session, session.read(f"E=? [ {payoff} ]"), "p") is None


@pytest.mark.parametrize("payoff", ["final(x > 0 ? 1 : 0, 1)", "clip(1e9 * final(x, 1), 0, 1)"])
def test_a_step_whose_paths_all_have_the_slope_0(payoff):
    (found,) = sensitivity(model_with("p", p=0), f"E=? [ {payoff} ]", eps=0.02, **QUICK)
    assert_right(found, norm.pdf(0))


def test_workers_and_checkpoints_do_not_change_a_pathwise_derivative(tmp_path):
    def estimates(**more):
        return [r.estimate for r in sensitivity(OU, "E=? [ final(x^2, 1) ]", **more)]

    alone, path = estimates(**QUICK), tmp_path / "run.json"
    with ThreadPoolExecutor(2) as executor:
        assert estimates(seed=1, executor=executor, checkpoint=path) == alone
    assert estimates(checkpoint=path) == alone


def test_failures_are_timed_from_the_last_inspection():
    """If they were timed from 0, this budget would be too small."""
    standby = build(
        parameters={"period": 0.93},
        initial={"down": 0, "c": 0},
        equations={"dc": "dt"},
        transitions=[
            {"rate": 0.2, "reset": {"down": 1}},
            {"when": "c >= period", "reset": {"c": 0, "down": 0}},
        ],
    )
    (found,) = sensitivity(standby, "E=? [ integral(down, 20) ]", eps=0.05, max_cost=3e7, **QUICK)
    assert_right(found, 21 * (math.exp(-0.2 * (20 - 21 * 0.93)) - math.exp(-0.2 * 0.93)))


@pytest.mark.parametrize("stage", [(Pilot, "stencil"), (Study, "ask")], ids=["pilots", "runs"])
def test_every_parameter_has_a_rough_value_before_any_is_refined(stage, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(*stage, interrupt)
    model = build(
        parameters={"a": 2, "rate": 3},
        initial={"x": 0},
        transitions=[{"rate": "rate", "reset": {"x": "x + a"}}],
    )
    found = sensitivity(model, "E=? [ final(x, 1) ]", max_seconds=1000, **QUICK)
    for result, truth in zip(found, (3, 2), strict=True):
        assert (result.status, result.interval) == ("interrupted", (-math.inf, math.inf))
        assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)
        assert result.errors.sampling < 0.1 * truth
    assert "rough value" in found.warnings[0]
