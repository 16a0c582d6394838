"""A run says which criterion sets its steps, and a criterion can be added in one file."""

import sys
from pathlib import Path

import pytest
from known import single_mode

from mlmc_plugins import UsageError, check, diagnose
from mlmc_plugins.stepsize import criteria

OPTIONS = {"seed": 1, "workers": 1, "stepper": "rk4"}
FAST_AND_NOISY = single_mode({"x": 0, "y": 0}, dx="-x * dt + dW1", dy="-5000 * y * dt + dW2")
TEXT = "E=? [ final(x + y, 1) ]"


def chief_limit(model, text):
    return diagnose(model, text, levels=2, samples=50, **OPTIONS).step_limits[0]


def test_diagnose_names_the_criterion_and_the_expression():
    report = diagnose(FAST_AND_NOISY, TEXT, levels=2, samples=50, **OPTIONS)
    assert [(each["criterion"], each["subject"]) for each in report.step_limits] == [
        ("stability", "the drift of y")
    ]
    assert "stability, at the drift of y (100% of the steps)" in str(report)


def test_a_short_stay_in_a_mode_is_several_steps():
    """The stay lasts 0.001, and the horizon is 1, so that takes log2(1 / 0.004) halvings."""
    stop = {"when": "x >= 0.001 & done == 0", "reset": {"done": 1}}
    model = single_mode({"x": 0, "done": 0}, stop, dx="(1 + x^2 / 100) * dt")
    limit = chief_limit(model, "E=? [ final(x, 1) ]")
    assert limit["criterion"] == "time between events"
    assert limit["share"] == pytest.approx(8 / 10)


@pytest.mark.parametrize("max_cost", [1e4, 1e6], ids=["in the pilot", "while sampling"])
def test_a_run_that_ends_at_its_budget_says_why_its_steps_are_short(max_cost):
    result = check(FAST_AND_NOISY, TEXT, eps=0.001, max_cost=max_cost, **OPTIONS)
    assert result.status == "budget"
    assert "kept short by stability, at the drift of y" in result.warnings[-1]


def test_diagnose_says_so_too_if_its_pilot_runs_out():
    with pytest.raises(UsageError, match="kept short by stability, at the drift of y"):
        diagnose(FAST_AND_NOISY, TEXT, max_cost=1e4, **OPTIONS)


def test_the_criterion_in_the_manual_works(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "steps.md").read_text("utf-8")
    code = (
        page.partition("## Adding a criterion")[2].partition("```python\n")[2].partition("```")[0]
    )
    (tmp_path / "relative_change.py").write_text(code, "utf-8")
    monkeypatch.setattr(criteria, "__path__", [*criteria.__path__, str(tmp_path)])
    criteria.criteria.cache_clear()
    try:
        limit = chief_limit(single_mode({"x": 1}, dx="0.9137 * x * dt"), "E=? [ final(x, 1) ]")
    finally:
        del sys.modules[f"{criteria.__name__}.relative_change"]
        criteria.criteria.cache_clear()
    assert (limit["criterion"], limit["subject"]) == ("the relative change", "the drift of x")
