"""These nested, combined, unbounded and conditional questions have known answers."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from known import Phi, assert_right, parameters_of, reaches, rows_of, single_mode

from hybrid_models import build, load
from mlmc_plugins import Functional, UsageError, cdf, check, diagnose, hookimpl, simulate
from mlmc_plugins.testing import check_functional

QUICK = {"seed": 1, "workers": 1}
WIENER = single_mode({"x": 0}, dx="dW")


@pytest.mark.parametrize("row", rows_of("logic.tsv"), ids=lambda row: row["property"])
@pytest.mark.parametrize("factor", [3, pytest.param(1, marks=pytest.mark.slow)])
def test_each_property_gives_its_known_answer(row, factor):
    model = load(row["model"], parameters_of(row))
    assert_right(model, row["property"], float(row["value"]), factor * float(row["eps"]))


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("E=? [ at_maximum(t, 1, x) ]", 0.5),
        ("P=? [ at_maximum(t, 1, x) < 0.25 ]", 1 / 3),  # The arcsine law.
        ("E=? [ at_maximum(x, 1, x) ]", math.sqrt(2 / math.pi)),
        ("P=? [ longest(x > 0, 2) >= 1 ]", 1 / math.pi),
        ("E=? [ average(x^2, 1, 4) ]", 5 / 8),
        ("E=? [ average(x, 1, 2)^2 ]", 5 / 8),
        ("E=? [ at_hit(x, x >= 1 | x <= -0.5) ]", 0),
        ("E=? [ final(x, 1) given final(x, 1) > 0 ]", math.sqrt(2 / math.pi)),
    ],
)
def test_functionals_of_brownian_motion(text, truth):
    assert_right(WIENER, text, truth, 0.005)


@pytest.mark.parametrize(
    ("model", "text", "truth"),
    [
        (load("brownian"), "P=? [ F x^3 <= -1 ]", math.exp(-0.6)),
        (load("double_well"), "P=? [ F x >= 1 ]", 1),
        (WIENER, "E=? [ hitting_time(x >= 1) ]", math.inf),
    ],
)
def test_open_paths_widen_the_interval(model, text, truth):
    result = check(model, text, max_cost=3e8, **QUICK)
    assert result.status == "budget"
    assert result.interval[0] <= truth <= result.interval[1]
    assert any("still open" in w or "may be infinite" in w for w in result.warnings)


def test_a_chain_that_is_absorbed_is_settled():
    transitions = [
        {"from": "up", "to": mode, "rate": rate} for mode, rate in (("lost", 1), ("safe", 3))
    ]
    chain = build(
        initial={"mode": "up", "x": 0},
        modes={"up": {}, "lost": {}, "safe": {}},
        transitions=transitions,
    )
    assert_right(chain, "P=? [ F mode == lost ]", 0.25, 0.003)
    assert_right(chain, "E=? [ hitting_time(mode == lost) given F mode == lost ]", 0.25, 0.003)


def test_a_condition_that_never_occurs():
    result = check(WIENER, "P=? [ F<=1 x > 1 given final(x^2, 1) < 0 ]", max_cost=1e8, **QUICK)
    assert (result.estimate, result.interval, result.status) == (None, (0, 1), "budget")
    assert "too seldom" in result.warnings[0]


def test_thresholds_share_their_paths(tmp_path):
    levels = np.linspace(0.5, 2, 10).tolist()
    texts = [f"P=? [ F<=1 x >= {level} ]" for level in levels]
    options = {"eps": 0.003, **QUICK}
    results = check(WIENER, texts, checkpoint=tmp_path / "run.json", **options)
    estimates = [result.estimate for result in results]
    assert estimates == pytest.approx([reaches(level, 1) for level in levels], abs=0.012)
    costliest = max(check(WIENER, text, **options).cost for text in texts)
    assert sum(result.cost for result in results) < 2 * costliest
    again = check(WIENER, texts, checkpoint=tmp_path / "run.json", **options)
    assert [result.estimate for result in again] == estimates


def test_results_carry_their_names():
    results = check(
        load("thermostat"), ["comfort", "E=? [ final(t, 1) ]"], parameters={"limit": 30}, eps=0.01
    )
    assert [(r.name, r.estimate) for r in results] == [("comfort", 1), (None, 1)]


RECOVERS = "P=? [ G<=1 (x > 0.5 => F<=0.2 x < 0.3) ]"
DECIDES = "E=? [ hitting_time(abs(x) >= 1) given x > -1 U x >= 1 ]"


@pytest.mark.parametrize("text", [RECOVERS, DECIDES])
def test_workers_and_checkpoints_change_nothing(text, tmp_path):
    options = {"eps": 0.01, "seed": 1}
    alone = check("ou", text, workers=1, **options)
    check("ou", text, workers=1, checkpoint=tmp_path / "run.json", **options)
    assert check("ou", text, checkpoint=tmp_path / "run.json", **options).estimate == alone.estimate
    assert check("ou", text, workers=2, **options).estimate == alone.estimate


@pytest.mark.parametrize("text", [RECOVERS, DECIDES])
def test_the_levels_telescope(text):
    assert diagnose("ou", text, levels=3, samples=20_000, **QUICK).consistent


def test_verdicts():
    assert check(WIENER, "P>=0.3 [ F<=1 G<=1 x > 0 ]", **QUICK).verdict == "holds"
    assert check(WIENER, "E<0.9 [ hitting_time(abs(x) >= 1) ]", **QUICK).verdict == "fails"


def test_the_distribution_of_a_hitting_time():
    found = cdf(load("brownian"), "hitting_time(x >= 1)", at=[1, 3], eps=0.005, **QUICK)
    truths = [reaches(1, time, 0.3) for time in (1, 3)]
    assert [r.estimate for r in found.results] == pytest.approx(truths, abs=0.02)


def test_a_conditional_distribution():
    found = cdf(WIENER, "final(x, 1) given final(x, 1) > 0", at=[1], eps=0.005, **QUICK)
    assert found.results[0].estimate == pytest.approx(2 * Phi(1) - 1, abs=0.02)


def test_a_violating_path_says_when_and_which_part_failed():
    for path in simulate(WIENER, "P=? [ (G<=1 x < 1) & (G<=1 x > -1) ]", violating=True, seed=1):
        (x, *_) = path.values["x"][path.t == path.failure.t]
        assert (x, path.failure.part) in [(1, "G<=1 x < 1"), (-1, "G<=1 x > -1")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("E=? [ at_maximum(x, 1) ]", "horizon, peaking"),
        ("E=? [ hitting_time(x) ]", "must be a condition"),
        ("E=? [ average(x, 1, 2.5) ]", "whole number"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(UsageError, match=message):
        check(WIENER, text)


@dataclass(frozen=True)
class Passes(Functional):
    """This is 1 once the value has passed the level. A fickle one goes on changing after that."""

    fickle: bool = False
    needs = frozenset({"path", "high"})
    arguments = ("level",)

    def start(self, first):
        return 1.0 * (first.value > first.args[0])

    def update(self, state, segment):
        is_past = segment.high > segment.args[0]
        return state + is_past * segment.dt if self.fickle else np.maximum(state, is_past)

    def is_settled(self, state):
        return state > 0

    def finish(self, state, last):
        return state


class Plugin:
    @hookimpl
    def mlmc_functionals(self):
        return {"passes": Passes()}


def test_a_functional_can_end_its_path():
    options = {"method": "fixed", "steps": 100, "samples": 20_000, **QUICK}
    result = check(WIENER, "E=? [ passes(x, 1, 0.2) ]", plugins=[Plugin()], **options)
    assert result.estimate == pytest.approx(reaches(0.2, 1), abs=4 * result.errors.sampling)
    assert result.cost < 0.5 * 100 * 20_000
    check_functional(Passes(), args=[1.2])
    with pytest.raises(AssertionError, match="settled"):
        check_functional(Passes(fickle=True), args=[1.2])


@pytest.mark.parametrize("text", ["hitting_time(x <= 1)", "exit_time(x > 1, 10)"])
def test_a_condition_that_is_met_at_the_start(text):
    result = check("ou", f"E=? [ {text} ]", rel_eps=0.02, seed=1, workers=1)
    assert result.estimate == 0
    assert result.cost < 1e6
    assert "settled by its start values" in result.warnings[0]


def test_paths_that_take_no_step_still_use_up_the_budget():
    drawn = build(initial={"x": "normal(0, 1)"}, equations={"dx": "dW"})
    result = check(drawn, "E=? [ at_hit(x, x < 99) ]", eps=1e-9, max_cost=1e5, seed=1, workers=1)
    assert result.status == "budget"
    assert sum(level.samples for level in result.levels) <= 1e5
