"""Splitting and importance sampling give the exact answers of rare events."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from generated import rare
from known import RARE, reaches, single_mode
from quick import some_quick
from sampling.sampling_helpers import sampler_of, statistics

from hybrid_models import ModelError
from mlmc_plugins import Functional, Result, Stepper, UsageError, check, hookimpl, simulate
from mlmc_plugins.drivers.rare import TreeDriver
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.sampling.learning import learn_splitting
from mlmc_plugins.sampling.tree_sampler import TreeSampler
from mlmc_plugins.splitting import PilotProgress

QUICK = {"seed": 1, "workers": 1}
WIENER = single_mode({"x": 0}, dx="dW")
FAR = "P=? [ F<=1 x >= 5.5 ]"
FAR_TRUTH = reaches(5.5, 1)


def assert_near(result, truth, rel_eps=0.1):
    assert result.status == "converged", result.warnings
    assert result.estimate == pytest.approx(truth, rel=4 * rel_eps, abs=0)


@pytest.mark.parametrize("case", some_quick(RARE, (2, 12)), ids=lambda case: case.name)
def test_an_event_with_a_known_probability(case):
    assert_near(check(case.model(), case.text, rel_eps=0.1, **QUICK), case.truth)


@pytest.mark.parametrize("seed", some_quick(range(2 * len(rare.FAMILIES)), [6]))
def test_a_random_model_with_a_known_probability(seed):
    question = rare.question_of(seed)
    assert_near(check(question.built(), question.text, rel_eps=0.1, **QUICK), question.truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1109, 1141, 2069, 2141, 3101])
def test_a_route_that_opens_late_is_not_passed_over(seed):
    """The late route is far likelier than the one that is open all along."""
    question = rare.question_of(seed)
    result = check(question.built(), question.text, rel_eps=0.1, max_cost=5e7, seed=seed, workers=1)
    assert result.interval[0] <= question.truth <= result.interval[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_jump_does_not_hide_a_likelier_way_by_the_noise(seed):
    question = rare.question_of(3022)
    result = check(question.built(), question.text, rel_eps=0.1, seed=seed, workers=1)
    assert_near(result, question.truth)


@pytest.mark.slow
def test_an_early_failure_that_is_read_at_the_horizon():
    question = rare.question_of(1097)
    assert_near(check(question.built(), question.text, rel_eps=0.1, **QUICK), question.truth)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [33, 900441])
def test_paths_that_have_only_just_met_the_event_are_kept_until_the_horizon(seed):
    """Those paths carry a third of the answer. A score that takes them for near misses loses
    that."""
    question = rare.question_of(900441)
    result = check(question.built(), question.text, rel_eps=0.1, seed=seed, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(question.truth, abs=4 * result.rmse)


@pytest.mark.parametrize(
    ("text", "limit", "verdict"),
    [
        ("P<=1e-6 [ F<=1 theta > limit ]", 20.7, "fails"),
        pytest.param("P<=1e-6 [ F<=1 theta > limit ]", 22, "holds", marks=pytest.mark.slow),
        pytest.param("P>=0.999999 [ G<=1 theta <= limit ]", 20.8, "holds", marks=pytest.mark.slow),
    ],
)
def test_a_verdict_on_a_small_bound(text, limit, verdict):
    assert check("thermostat", text, parameters={"limit": limit}, **QUICK).verdict == verdict


@pytest.mark.slow
def test_a_value_near_1_is_found_from_its_complement():
    result = check(WIENER, "P=? [ G<=1 x < 7 ]", eps=3e-13, **QUICK)
    assert 1 - result.estimate == pytest.approx(reaches(7, 1), abs=4 * 3e-13)
    assert result.rare["complement"]
    assert "estimate  1 − " in str(result)
    assert Result.from_dict(result.to_dict()) == result


@pytest.mark.parametrize("score", ["-x", "log(x)"])
@pytest.mark.slow
def test_a_bad_score_does_not_bias_the_answer(score):
    assert_near(check(WIENER, FAR, rel_eps=0.1, score=score, **QUICK), FAR_TRUTH)


def test_splitting_can_be_forbidden_and_a_score_is_checked():
    result = check(WIENER, FAR, rel_eps=0.1, rare="off", max_cost=1e7, **QUICK)
    assert (result.status, result.rare) == ("budget", None)
    with pytest.raises(ModelError, match="score 'y'"):
        check(WIENER, FAR, score="y")
    with pytest.raises(UsageError, match="rare off"):
        check(WIENER, FAR, score="x", rare="off")


@pytest.mark.slow
def test_an_impossible_event_is_only_bounded():
    result = check(WIENER, "P=? [ F<=1 sin(x) > 2 ]", rel_eps=0.1, max_cost=2e7, **QUICK)
    assert (result.status, result.estimate, result.interval[0]) == ("budget", 0, 0)
    assert any("found no path" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_rare_transition_with_a_huge_cost():
    model = single_mode({"cost": "uniform(0, 1)"}, {"rate": 1e-9, "reset": {"cost": 1e9}})
    result = check(model, "E=? [ final(cost, 1) ]", eps=0.02, **QUICK)
    assert result.estimate == pytest.approx(1.5, abs=0.08)


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (single_mode({"u": "uniform(0, 1)"}), "P=? [ final(u, 1) > 1 - 1e-8 ]", 1e-8),
        (
            single_mode({"n": 0}, {"rate": 20, "reset": {"n": 1}}),
            "P=? [ G<=1 n == 0 ]",
            math.exp(-20),
        ),
        (
            single_mode(
                {"n": 0}, {"rate": "abs(t - 0.51) < 1e-4 ? 1e-4 : 1e-9", "reset": {"n": 1}}
            ),
            "P=? [ F<=1 n > 0 ]",
            2.1e-8,
        ),
        (
            WIENER,
            "E=? [ 2 + final(x, 1) + 1e8 * (maximum(x, 1) > 5.3) ]",
            2 + 1e8 * reaches(5.3, 1),
        ),
    ],
    ids=["upper tail", "nothing happens", "brief hazard", "penalty"],
)
@pytest.mark.slow
def test_other_kinds_of_rarity(model, text, truth):
    assert_near(check(model, text, rel_eps=0.1, **QUICK), truth)


@pytest.mark.slow
def test_a_brief_overshoot_after_a_switch():
    """The drift turns at 1, and then noise has a two-hundredth of the horizon to climb in."""
    turn = {"when": "x >= 1 & drift > 0", "reset": {"drift": -2}}
    model = single_mode({"x": 0.5, "drift": 0.4}, turn, dx="drift * dt + 0.1 * dW")
    result = check(model, "P=? [ F<=5 x >= 1.05 ]", rel_eps=0.1, max_cost=1e8, **QUICK)
    assert_near(result, math.exp(-2 * 2 * 0.05 / 0.1**2))


@pytest.mark.slow
def test_workers_and_checkpoints_change_nothing(tmp_path):
    options = {"rel_eps": 0.05, "seed": 1}
    whole, file = check(WIENER, FAR, workers=1, **options), tmp_path / "run.json"
    with ThreadPoolExecutor(2) as executor:
        assert check(WIENER, FAR, executor=executor, **options).estimate == whole.estimate
    first = check(WIENER, FAR, checkpoint=file, **options)
    again = check(WIENER, FAR, checkpoint=file, **options)
    assert again.estimate == first.estimate == whole.estimate
    tighter = check(WIENER, FAR, checkpoint=file, rel_eps=0.03)
    assert_near(tighter, FAR_TRUTH, 0.03)
    assert tighter.rare == whole.rare


class PlainEuler(Stepper):
    def step(self, step):
        return step.x + step.drift() * step.dt + np.einsum("dmn,mn->dn", step.diffusion(), step.dW)


class Top(Functional):
    needs = frozenset({"path", "high"})

    def start(self, first):
        return first.value.copy()

    def update(self, state, segment):
        return np.maximum(state, segment.high)

    def finish(self, state, last):
        return state


class Plugin:
    @hookimpl
    def mlmc_functionals(self):
        return {"top": Top()}


@pytest.mark.slow
def test_splitting_with_a_stepper_and_a_functional_in_numpy():
    options = {"stepper": PlainEuler(), "plugins": [Plugin()], **QUICK}
    assert_near(check(WIENER, "P=? [ top(x, 1) >= 5.5 ]", rel_eps=0.1, **options), FAR_TRUTH)


JUMPY = single_mode(
    {"x": 0, "n": 0},
    {"rate": "3 + x^2", "reset": {"x": "x + normal(0, 0.3)", "n": "n + 1"}},
    {"rate": 0.01, "reset": {"x": "x + 1"}},
    dx="-2 * x * dt + dW",
)


@pytest.mark.parametrize("coupling", ["brownian", "antithetic"])
@pytest.mark.slow
def test_trees_have_the_mean_of_plain_paths_and_telescope(coupling):
    """Euler's bias is large here, so it would show if the coarse paths had the wrong law."""
    plain = sampler_of(JUMPY, "P=? [ F<=1 x > 2 ]", stepper="euler", coupling=coupling)
    tuning = learn_splitting(plain.job, PilotProgress(), Budget())
    trees = TreeSampler(replace(plain.job, tuning=replace(tuning, coarsest=2)))
    single, pair = (
        statistics(trees, kind, level, 3) for kind, level in (("single", 0), ("pair", 1))
    )
    fine, truth = statistics(trees, "single", 6).term, statistics(plain, "single", 5, 10).term
    for a, b in ((single.term, pair.coarse), (fine, truth)):
        error = math.sqrt(a.variance() / a.count + b.variance() / b.count)
        assert a.mean() == pytest.approx(b.mean(), abs=4 * error)


def test_samples_that_fall_far_short_of_the_pilots_do_not_converge(monkeypatch):
    def misled(self, problem, *others):
        splitting = replace(problem.tuning.splitting, estimates=(10 * FAR_TRUTH,) * 3)
        honest(self, replace(problem, tuning=replace(problem.tuning, splitting=splitting)), *others)

    honest = TreeDriver.__init__
    monkeypatch.setattr(TreeDriver, "__init__", misled)
    result = check(WIENER, FAR, rel_eps=0.1, **QUICK)
    assert (result.status, result.interval[1]) == ("budget", 1)
    assert "pilot runs" in result.warnings[-1]


def test_one_lucky_violation_does_not_rule_out_splitting(monkeypatch):
    module = sys.modules[simulate.__module__]
    monkeypatch.setattr(module, "_violations_seem_rare", lambda *arguments: False)
    monkeypatch.setattr(module, "_SEARCH_COST", 1e5)
    found = simulate(WIENER, "P=? [ final(x, 1) < 6 ]", violating=True, paths=3, seed=1)
    assert [path.values["x"][-1] >= 6 for path in found] == [True] * 3


def test_typical_paths_to_a_rare_failure():
    """Given its end, the path is a Brownian bridge, whose middle has the standard deviation 0.5."""
    found = simulate(WIENER, "P=? [ final(x, 1) < 6 ]", violating=True, paths=8, seed=1)
    assert len(found) == 8
    for path in found:
        x = path.values["x"]
        assert (x[0], path.failure.t, x[-1] >= 6) == (0, 1, True)
        assert np.all(np.diff(path.t) >= 0)
        assert np.interp(0.5, path.t, x) == pytest.approx(x[-1] / 2, abs=4 * 0.5)
