"""A path that escapes is given up with a proved bound, and nothing false is ever proved."""

import math

import numpy as np
import pytest
from known import assert_right
from scipy import integrate, optimize, stats

from hybrid_models import batched, build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import ONE, TIME, ZERO, apply, name, node
from mlmc_plugins import check, sweep
from mlmc_plugins.equations.dynamics import MODE
from mlmc_plugins.escape.boxes import Box
from mlmc_plugins.escape.form import Form
from mlmc_plugins.escape.generator import Gap
from mlmc_plugins.escape.goals import return_bounds
from mlmc_plugins.escape.jumps import cumulant_of
from mlmc_plugins.escape.polynomials import Expansion
from mlmc_plugins.escape.search import certificates_of

RUIN = "P=? [ F x < 0 ]"
CLAIM = {"rate": 1, "reset": {"x": "x - exponential(1)"}}


def reserve(dx="1.2 * dt", *more, claim=CLAIM, x=5, **tables):
    return build(initial={"x": x}, equations={"dx": dx}, transitions=[claim, *more], **tables)


def diffusion(dx, x=1):
    return build(initial={"x": x}, equations={"dx": dx})


def chain(births, deaths, x=2, **tables):
    steps = [{"rate": r, "reset": {"x": f"x + {k}"}} for r, k in ((births, 1), (deaths, -1))]
    return build(initial={"x": x}, transitions=steps, **tables)


def lundberg(premium=1.2, x=5):
    """The chance of ruin by claims that have the rate 1 and an exponential size with the mean 1."""
    return math.exp(-(1 - 1 / premium) * x) / premium


def two_regimes(good, bad, rate=1):
    return build(
        initial={"x": 1, "mode": "good"},
        modes={"good": {"dx": good}, "bad": {"dx": bad}},
        transitions=[
            {"from": "good", "to": "bad", "rate": rate},
            {"from": "bad", "to": "good", "rate": 1},
        ],
    )


def theta_of(model, gap=Gap((("x", 1.0),), 0.0)):  # noqa: B008
    return certificates_of(Form(model), gap)[0].proof.theta


def assert_is_the_root(theta, function, share=0.97):
    """The function is negative from 0 to its root. A proof must come near that, and not pass it."""
    assert function(theta) <= 0 < function(theta / share)


@pytest.mark.parametrize(
    ("claim", "law"),
    [
        ("exponential(2)", stats.expon(scale=0.5)),
        ("uniform(0, 2)", stats.uniform(0, 2)),
        ("gamma(2, 0.5)", stats.gamma(2, scale=0.5)),
        ("normal(1, 0.5)", stats.norm(1, 0.5)),
        ("laplace(1, 0.3)", stats.laplace(1, 0.3)),
        ("poisson(1)", stats.poisson(1)),
        ("binomial(4, 0.25)", stats.binom(4, 0.25)),
        ("2 * bernoulli(0.5)", stats.rv_discrete(values=([0, 2], [0.5, 0.5]))),
        ("(uniform(0, 1) < 0.25 ? 3 : 0)", stats.rv_discrete(values=([0, 3], [0.75, 0.25]))),
        ("1", stats.randint(1, 2)),
        ("beta(2, 3)", stats.beta(2, 3)),
        ("weibull(2, 1)", stats.weibull_min(2)),
        ("truncated(normal(0, 1), 0, 1e300)", stats.halfnorm()),
        ("truncated(exponential(1), 0, 4)", stats.truncexpon(4)),
    ],
)
def test_theta_is_the_adjustment_coefficient(claim, law):
    theta = theta_of(reserve("1.5 * dt", claim={"rate": 1, "reset": {"x": f"x - {claim}"}}))
    ends = {"lb": max(law.support()[0], -30), "ub": min(law.support()[1], 100)}
    assert_is_the_root(theta, lambda s: law.expect(lambda y: np.exp(s * y), **ends) - 1 - 1.5 * s)


def test_a_capped_heavy_tail_has_a_bound():
    model = reserve("2 * dt", claim={"rate": 1, "reset": {"x": "x - min(lognormal(0, 1), 5)"}})
    law = stats.lognorm(1)

    def growth(s):
        mean = law.expect(lambda y: np.exp(s * y), ub=5) + law.sf(5) * math.exp(5 * s)
        return mean - 1 - 2 * s

    assert_is_the_root(theta_of(model), growth)


def test_theta_allows_for_a_diffusion_beside_the_jumps():
    theta = theta_of(reserve("1.2 * dt + 0.8 * dW"))
    assert_is_the_root(theta, lambda s: s / (1 - s) - 1.2 * s + 0.32 * s**2)


def test_regimes_are_weighted():
    def growth(s):
        own = np.diag([-2 * s + s**2 / 2, s + s**2 / 2])
        return np.linalg.eigvalsh(own + np.array([[-1, 1], [1, -1]])).max()

    assert_is_the_root(theta_of(two_regimes("2 * dt + dW", "-dt + dW")), growth)
    with_a_component = build(
        components={"market": ["good", "bad"]},
        initial={"x": 1},
        equations={"dx": "(market.good ? 2 : -1) * dt + dW"},
        transitions=[
            {"from": "market.good", "to": "market.bad", "rate": 1},
            {"from": "market.bad", "to": "market.good", "rate": 1},
        ],
    )
    assert_is_the_root(theta_of(with_a_component), growth)


def with_interest(rate, premium, x):
    """Segerdahl's formula, for the claims of ``lundberg``."""

    def tail(start):
        return integrate.quad(
            lambda y: math.exp(-y) * (1 + rate * y / premium) ** (1 / rate - 1), start, np.inf
        )[0]

    return tail(x) / (premium + tail(0))


def with_waits(transform, premium=1.5, x=3):
    """Sparre Andersen's formula for exponential claims, given E exp(−s T) for the waits T."""
    theta = optimize.brentq(lambda s: transform(premium * s) - (1 - s), 1e-3, 1)
    return (1 - theta) * math.exp(-theta * x)


def timed(**timer):
    return reserve("1.5 * dt", claim={**timer, "reset": CLAIM["reset"]}, x=3)


def walk(step):
    return build(initial={"x": 2}, transitions=[{"every": 1, "reset": {"x": step}}])


ANSWERS = {
    "safety": (reserve, "P=? [ G x >= 0 ]", 1 - lundberg()),
    "a line that moves away": (lambda: diffusion("dW", 0), "P=? [ F x > 1 + t / 2 ]", 1 / math.e),
    "until": (lambda: diffusion("0.5 * dt + dW"), "P=? [ x > -5 U x < 0 ]", 1 / math.e),
    "gbm": (lambda: diffusion("0.2 * x * dt + 0.4 * x * dW"), "P=? [ F x < 0.5 ]", 0.5**1.5),
    "falling gbm": (lambda: diffusion("0.5 * x * dW"), "P=? [ F log(x) > 1 ]", 1 / math.e),
    "branching": (lambda: chain("1.5 * x", "x"), "P=? [ F x == 0 ]", 1 / 1.5**2),
    "queue": (lambda: chain(3, "min(x, 2)", 1), "P=? [ F x == 0 ]", 0.5),
    "walk": (lambda: walk("bernoulli(0.6) > 0 ? x + 1 : x - 1"), "P=? [ F x <= 0 ]", 1 / 1.5**2),
    "generations": (
        lambda: walk("binomial(2 * x, 0.75)"),
        "P=? [ F x == 0 ]",
        (1 / 9) ** 2,
    ),
    "interest": (lambda: reserve("(0.9 + 0.1 * x) * dt", x=3), RUIN, with_interest(0.1, 0.9, 3)),
    "every": (lambda: timed(every=1), RUIN, with_waits(lambda s: math.exp(-s))),
    "after": (lambda: timed(after="gamma(2, 0.5)"), RUIN, with_waits(lambda s: (1 + s / 2) ** -2)),
    "after, in a mode": (
        lambda: build(
            initial={"x": 3, "mode": "open"},
            modes={"open": {"dx": "1.5 * dt"}, "ruined": {}},
            transitions=[
                {"from": "open", "after": 1, "reset": CLAIM["reset"]},
                {"from": "open", "to": "ruined", "when": "x < 0"},
            ],
        ),
        "P=? [ F mode == ruined ]",
        with_waits(lambda s: math.exp(-s)),
    ),
    "a late rise": (lambda: diffusion("t < 3 ? 0 : 0.5 * dt + dW"), RUIN, 1 / math.e),
    "either": (
        lambda: build(
            initial={"x": 1, "y": 0}, equations={"dx": "0.5 * dt + dW1", "dy": "-dt + dW2"}
        ),
        "P=? [ F (x < 0 | y > 1) ]",
        1 - (1 - math.exp(-1)) * (1 - math.exp(-2)),
    ),
    "a mode": (
        lambda: build(
            initial={"x": 5, "mode": "open"},
            modes={"open": {"dx": "1.2 * dt"}, "ruined": {}},
            transitions=[
                {"from": "open", **CLAIM},
                {"from": "open", "to": "ruined", "when": "x < 0"},
            ],
        ),
        "P=? [ F mode == ruined ]",
        lundberg(),
    ),
}


@pytest.mark.parametrize(("model", "text", "truth"), ANSWERS.values(), ids=ANSWERS)
def test_escapes_are_answered(model, text, truth):
    assert_right(model(), text, truth, 0.01, max_cost=3e7)


@pytest.mark.parametrize("key", ["interest", "every", "after", "a late rise"])
def test_the_bound_is_not_below_the_chance(key):
    model, _, truth = ANSWERS[key]
    model = model()
    bounds = return_bounds(model, ((0, name("x") < 0),))
    given = {name(key): value for key, value in bounds.numbers.items()}
    given |= {name(key): 1.0 for key in model.all_variables}
    given |= {name("x"): model.initial["x"].value, TIME: 4.0 if key == "a late rise" else 0.0}
    assert truth <= math.exp(evaluate([bounds.logarithms[0][1]], given)[0]) <= 1


def test_a_premium_that_saturates_has_a_bound():
    assert 0.3 < theta_of(reserve("2 * x / (1 + x) * dt")) < 0.5


def test_a_run_with_escapes_is_resumed(tmp_path):
    first = assert_right(reserve(), RUIN, lundberg(), 0.02, checkpoint=tmp_path / "run.json")
    second = assert_right(reserve(), RUIN, lundberg(), 0.005, checkpoint=tmp_path / "run.json")
    assert second.cost > first.cost


@pytest.mark.slow
def test_a_rare_return_is_found_by_splitting():
    result = check(diffusion("dt + dW", 8), RUIN, rel_eps=0.1, seed=1, workers=1)
    assert result.status == "converged"
    assert abs(result.estimate / math.exp(-16) - 1) <= 0.4


def test_a_verdict_and_a_sweep():
    model = reserve("c * dt", parameters={"c": 1.2})
    assert check(model, "P<=0.4 [ F x < 0 ]", seed=1, workers=1).verdict == "holds"
    premiums = [2, 1.3, 0.8]
    found = sweep(model, RUIN, vary={"c": premiums}, eps=0.01, seed=1, workers=1)
    for result, truth in zip(found.results, [lundberg(2), lundberg(1.3), 1], strict=True):
        assert result.status == "converged"
        assert abs(result.estimate - truth) <= 0.04


def seldom(**transition):
    return reserve("1.2 * dt", {"rate": 1e-12, **transition})


@batched
def unreadable(s):
    return np.where(s.x < 1e9, 1.2, -1.2) * s.dt


NO_PROOF = {
    "a failure": lambda: seldom(reset={"x": -1}),
    "a share is lost": lambda: seldom(reset={"x": "x / 1000"}),
    "a heavy tail": lambda: seldom(reset={"x": "x - lognormal(0, 1)"}),
    "a stretched tail": lambda: seldom(reset={"x": "x - weibull(0.9, 1)"}),
    "a choice of failure": lambda: seldom(reset={"x": "uniform(0, 1) < 1e-9 ? -1 : x"}),
    "a turn at large x": lambda: reserve("(1.2 - 1e-30 * x) * dt"),
    "a step at large x": lambda: reserve("(x < 1e100 ? 1.2 : 0) * dt"),
    "a late turn": lambda: reserve("(t < 1e100 ? 1.2 : 0) * dt"),
    "claims that grow": lambda: reserve(claim={**CLAIM, "rate": "1 + 1e-20 * t"}),
    "noise that grows": lambda: diffusion("dt + (1 + 2 * abs(x)) * dW + sqrt(t) * x * dW2"),
    "a wall": lambda: reserve(walls={"x": {"high": 1e9}}),
    "a reset": lambda: reserve("1.2 * dt", {"when": "x > 1e100", "reset": {"x": 1}}),
    "a timed reset": lambda: reserve("1.2 * dt", {"every": 1e15, "reset": {"x": 1}}),
    "a delay": lambda: reserve("(1.2 - 1e-9 * x(t - 1)) * dt"),
    "no drift": lambda: diffusion("dW"),
    "a bad regime": lambda: two_regimes("dt + dW", "-2 * dt + dW"),
    "a decline": lambda: build(
        initial={"x": 5, "mode": "good"},
        modes={"good": {"dx": "dt + dW"}, "bad": {"dx": "-1e-9 * dt"}},
        transitions=[{"from": "good", "to": "bad", "rate": 1e-12}],
    ),
    "a premium that is cut": lambda: build(
        initial={"x": 5, "c": 1.2},
        equations={"dx": "c * dt"},
        transitions=[CLAIM, {"rate": 1e-12, "reset": {"c": 0}}],
    ),
    "a critical chain": lambda: chain("x", "x"),
    "dwindling generations": lambda: walk("poisson(0.999 * x)"),
    "crowding": lambda: chain("2 * x", "x + 1e-15 * x^2"),
    "costly timed claims": lambda: timed(every=0.6),
    "deposits that stop": lambda: build(
        initial={"x": 5, "mode": "paid"},
        modes={"paid": {}, "unpaid": {}},
        transitions=[
            CLAIM,
            {"from": "paid", "after": 1, "reset": {"x": "x + 2"}},
            {"from": "paid", "to": "unpaid", "rate": 1e-12},
        ],
    ),
    "a function": lambda: reserve(unreadable),
    "deposits that the mode puts off": lambda: build(
        initial={"x": 20, "n": 0, "mode": "a"},
        modes={"a": {"dx": "-0.5 * dt"}, "b": {"dx": "-0.5 * dt"}},
        transitions=[
            {"from": "a", "to": "b", "rate": 0.05},
            {"when": "t >= n + (mode == a ? 1 : 1e30)", "reset": {"x": "x + 1", "n": "n + 1"}},
        ],
    ),
    "a sign that alternates": lambda: build(
        initial={"x": 5, "n": "1 + binomial(2, 0.5)"}, equations={"dx": "-(-1)^n * dt"}
    ),
    "a rate that turns negative": lambda: reserve("-dt", claim={**CLAIM, "rate": "10 - x"}),
}


@pytest.mark.parametrize("model", NO_PROOF.values(), ids=NO_PROOF)
def test_nothing_is_proved_where_paths_may_return(model):
    bounds = return_bounds(model(), ((0, name("x") < 0.5),))
    given = {name(key): value for key, value in bounds.numbers.items()}
    given |= {name("x"): 1e6, name("n"): 1e6, TIME: 1e6, MODE: 0}
    assert all(value > -1e-6 for value in evaluate([e for _, e in bounds.logarithms], given))


def decay(new="x", **tables):
    """It could reach 10 only by way of a negative value."""
    transitions = [{"rate": 0.01, "reset": {"x": new}}, {"when": "x < -0.5", "reset": {"x": 20}}]
    return build(initial={"x": 1}, equations={"dx": "-x * dt"}, transitions=transitions, **tables)


@pytest.mark.parametrize(
    ("model", "is_proved"),
    [
        (lambda: decay("min(2 * x, 5)"), True),
        (lambda: decay("min(x, -1)"), False),
        (lambda: decay(walls={"x": {"high": 30}}), True),
        (lambda: decay(walls={"x": {"high": "30 * cos(t / 1000)"}}), False),
    ],
)
def test_a_logarithm_serves_only_if_its_variable_cannot_pass_zero(model, is_proved):
    gap = Gap((("x", -1.0),), math.log(10), is_logarithmic=True)
    assert any(certificates_of(Form(model()), gap)) == is_proved


def test_a_lognormal_draw_and_its_logarithm_are_not_independent():
    draw = node("draw", [ZERO, ONE], ("lognormal", 0))
    cumulant = cumulant_of(apply("log", draw) + apply("min", draw, 5), Expansion(Box({})))
    truth = stats.norm.expect(lambda z: np.exp(z + min(np.exp(z), 5)), lb=-12, ub=12)
    assert cumulant(1.0) >= math.log(truth)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (NO_PROOF["a failure"], RUIN),
        (reserve, "P=? [ F (x < 0 | t > 1e15) ]"),
        (reserve, "P=? [ (F x < 0) | (F x > 1e15) ]"),
    ],
)
def test_the_interval_stays_open_without_a_proof(model, text):
    result = check(model(), text, eps=0.01, max_cost=2e7, seed=1, workers=1)
    assert result.status == "budget"
    assert result.interval[1] == 1
    assert "still open" in result.warnings[0]


def test_the_error_covers_the_returns_that_are_cut_off():
    result = assert_right(diffusion("-dt", 0), "P=? [ F x > 1 ]", 0, 0.01)
    assert result.interval[1] < 1e-9
    result = assert_right(reserve(), RUIN, lundberg(), 0.01)
    assert 0 < result.errors.bias < 0.01 / 20
