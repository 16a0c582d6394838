"""Timers that are served from a queue give the paths that they give when written out."""

import numpy as np
import pytest
from sampling.sampling_helpers import sampler_of

from hybrid_models import build
from mlmc_plugins.paths.batches import Paths
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.paths.recipe import _compiled
from mlmc_plugins.simulation.failure import PathFailure
from mlmc_plugins.simulation.tabulation import Tabulation

OUT = "sum(!unit[i].up for i)"


def workshop(life, repair, *others, call="true", units=8, **tables):
    return build(
        indices={"i": units, "j": units},
        components={"unit[i]": ["up", "waiting", "down"], "crew": ["idle", "busy"]},
        definitions={"out": OUT, "weighed": "sum((i + 1) * unit[i].down for i)"},
        transitions=[
            {"from": "unit[i].up", "to": "unit[i].waiting", "after": life},
            {"from": "unit[i].waiting & crew.idle", "to": "unit[i].down & crew.busy", "when": call},
            {"from": "unit[i].down", "to": "unit[i].up & crew.idle", "after": repair},
            *others,
        ],
        **tables,
    )


@pytest.fixture
def run(monkeypatch):
    """Gives a function that runs whole paths, with their guards in a queue or written out."""

    def run(model, text, is_queued):
        monkeypatch.setattr(Tabulation, "cost_of_a_guard", 1e9 if is_queued else 0)
        _compiled.cache_clear()
        sampler = sampler_of(model, text)
        paths = Paths(sampler.job.recipe)
        assert (paths.path_program.transitions.queue is not None) == is_queued
        return paths.run(sampler.batch("lone", 0, 50), Budget())

    yield run
    _compiled.cache_clear()


SHOCK = {"from": "unit[0].up", "to": "unit[0].waiting", "rate": 2}
TICK = {"every": 0.3, "from": "unit[i].waiting", "to": {"unit[i].up": 0.2, "unit[i].waiting": 0.8}}
TANK = {"initial": {"x": 0}, "equations": {"dx": "(1 + (out >= 4)) * dt"}}
CASES = {
    "random times, and a rate": lambda: workshop("weibull(1.5, 1 + i)", "uniform(0, 1)", SHOCK),
    "ties within rounding": lambda: workshop("0.1 * (8 - i)", "0.1 + 0.2 * bernoulli(0.5)", TICK),
    "ties with a guard that is written out": lambda: workshop(
        "0.1 * (i + 1)",
        "0.1 + 0.1 * bernoulli(0.5)",
        {"when": "x >= 0.7", "to": "unit[6].up & crew.idle", "reset": {"x": 0}},
        **TANK,
    ),
    "a delayed condition": lambda: workshop(
        "exponential(1)",
        "0.2",
        {"when": "calls(t - 0.5) >= i + 1", "from": "unit[i].waiting", "to": "unit[i].up"},
        {"rate": 2, "reset": {"calls": "bernoulli(0.5) * 4"}},
        initial={"calls": 0},
    ),
    "a shared count": lambda: workshop(
        "exponential(1)", "0.2", call="sum(unit[j].waiting for j) >= 3"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_paths_are_those_of_guards_that_are_written_out(run, case):
    text = "E=? [ integral(out, 6) + integral(weighed, 6) + (F[1,6] out >= 7) ]"
    queued, written_out = (run(CASES[case](), text, is_queued) for is_queued in (True, False))
    assert len(np.unique(queued.values[0])) > 10
    assert np.array_equal(queued.firings, written_out.firings)
    assert queued.values == pytest.approx(written_out.values, rel=1e-12)
    assert bool(queued.rounding.close_calls) == bool(written_out.rounding.close_calls)


@pytest.mark.parametrize(("lead", "is_close"), [(6e-15, True), (1e-11, False)])
def test_a_race_that_is_nearly_a_tie_goes_to_the_earlier_timer(run, lead, is_close):
    """Unit 1 fails just before unit 0, and takes the crew. Rounding might have undone that."""
    lives = [1 + lead, 1, *range(3, 9)]
    model = workshop("life[i]", "5", parameters={"life": lives})
    for is_queued in (True, False):
        result = run(model, "E=? [ final(weighed, 2) ]", is_queued)
        assert (result.values == 2).all()
        assert bool(result.rounding.close_calls) == is_close


def test_timers_that_let_no_time_pass_are_refused(run):
    model = workshop("life[i]", "0", parameters={"life": [*range(8)]})
    with pytest.raises(PathFailure, match="fires endlessly"):
        run(model, "E=? [ final(out, 2) ]", is_queued=True)


def test_a_close_call_names_its_own_transition_and_counts_only_the_copies(run):
    """The last transition has helpers, which come before all the others' guards."""
    model = workshop("life[i]", "5", TICK, parameters={"life": [1 + 6e-15, 1, *range(3, 9)]})
    (subject,) = run(model, "E=? [ final(weighed, 1.1) ]", is_queued=True).rounding.close_calls
    assert subject.startswith("transition 1 (i = 0, ")
    assert subject.endswith(" or one of the 7 like it")
