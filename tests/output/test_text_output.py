"""These tests cover printed numbers, summaries, HTML, the list of plugins and CSV."""

import csv
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from mlmc_plugins import Smoother, Stepper, cdf, check, diagnose, hookimpl, simulate
from mlmc_plugins.display.numbers import measured
from mlmc_plugins.output import progress
from mlmc_plugins.output.csv import paths_csv
from mlmc_plugins.output.listing import listing_text
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.results.simulation import Event, SamplePath

QUICK = {"seed": 1, "workers": 1}


class Plain(Stepper):
    def step(self, step):
        noise = np.einsum("ijp,jp->ip", step.diffusion(), step.dW)
        return step.x + step.drift() * step.dt + noise


class Ramp(Smoother):
    def smooth(self, u):
        return (1 - u) / 2


class Mine:
    @hookimpl
    def mlmc_steppers(self):
        return {"euler": Plain()}


class Ramps:
    @hookimpl
    def mlmc_smoothers(self):
        return {"ramp": Ramp()}


@pytest.mark.parametrize(
    ("estimate", "interval", "expected"),
    [
        (0.72126, (0.71921, 0.72334), ("0.7213 ± 0.0021", "[0.7192, 0.7234]")),
        (
            0.9999998,
            (0.99999965, 0.9999999),
            ("1 − 2e-7 ± 75%", "[1 − 3.5e-7, 1 − 1e-7]"),
        ),
        (1.0, (0.9985, 1.0), ("1.0000 ± 0.0015", "[0.9985, 1.0000]")),
        (1.2342e-6, (1.213e-6, 1.256e-6), ("1.23e-6 ± 1.8%", "[1.213e-6, 1.256e-6]")),
        (1234567.0, (1232467.0, 1236667.0), ("1.2346e6 ± 0.0021e6", "[1.2324e6, 1.2367e6]")),
        (1e6, (1e6 - 0.25, 1e6 + 0.25), ("1000000.00 ± 0.25", "[999999.75, 1000000.25]")),
        (-1e-9, (-0.5, 0.5), ("0.00 ± 0.50", "[-0.50, 0.50]")),
        (3.0, (3.0, 3.0), ("3 ± 0", "[3, 3]")),
        (2.5, (-inf, inf), ("2.5, error unbounded", "[-inf, inf]")),
        (None, (-inf, inf), ("none", "[-inf, inf]")),
        (None, (0.0, 1.0), ("none", "[0.0, 1.0]")),
    ],
)
def test_digits_match_the_error(estimate, interval, expected):
    assert measured(estimate, interval) == expected


def facts_of(result):
    return dict(line.split(maxsplit=1) for line in str(result).splitlines()[1:])


def test_an_exact_model_prints_no_bias_smoothing_or_levels():
    result = check("brownian", "P=? [ F<=1 x >= 1 ]", eps=0.01, **QUICK)
    facts = facts_of(result)
    assert facts["error"] == f"rmse {result.rmse:.2g}, all from sampling"
    assert facts["samples"] == f"{result.levels[0].samples:,}, with no error from the time step"
    assert "levels" not in facts
    assert "smoothing" not in result._repr_html_()


def test_smoothing_is_printed_only_where_it_was_used():
    fixed = {"method": "fixed", "steps": 1, "samples": 100, **QUICK}
    plain, smoothed = (facts_of(check("gbm", delta=delta, **fixed)) for delta in (None, 1))
    assert plain["error"].startswith("bias unknown, sampling")
    assert plain["samples"] == "100 of 1 step"
    assert smoothed["error"].startswith("smoothing unknown, bias unknown, sampling")


@pytest.mark.parametrize("eps", [None, 0.0])
def test_a_run_with_no_estimate_prints_no_interval_error_or_target(eps):
    facts = facts_of(replace(check("gbm", max_cost=1, **QUICK), eps=eps))
    assert facts.keys().isdisjoint({"interval", "error", "levels", "samples"})
    assert facts["status"].startswith("budget")
    assert "eps" not in facts["status"]


def test_a_diagnosis_prints_only_the_columns_and_rates_that_it_has():
    text = str(diagnose("gbm", levels=2, samples=100, **QUICK))
    assert "correction" in text
    assert "mismatch" not in text
    assert "alpha" not in text


def test_a_component_that_shadows_a_built_in_shows():
    assert "stepper Mine:euler" in str(
        check("gbm", eps=0.05, stepper="euler", plugins=[Mine()], **QUICK)
    )
    listing = listing_text(Registry({"a": Mine(), "b": Ramps(), "c": Ramps()}).listing())
    for note in (
        "Shadows builtin:euler",
        "Shadowed by a:euler",
        "Clashes with c:ramp: write b:ramp",
    ):
        assert note in listing


def test_users_text_stays_text():
    text = "<b>\x1b[2J\u202e\x9b"
    result = replace(check("gbm", eps=0.05, **QUICK), property=text, warnings=(text,))
    diagnosis = replace(
        diagnose("gbm", levels=2, samples=9, **QUICK), property=text, warnings=(text,)
    )
    distribution = cdf("gbm", "final(S, 1)", at=100, eps=0.05, **QUICK)
    for shown in (result, diagnosis, replace(distribution, functional=text, results=(result,))):
        assert str(shown).count(r"<b>\x1b[2J\u202e\x9b") == 2
        assert shown._repr_html_().count(r"&lt;b&gt;\x1b[2J\u202e\x9b") == 2


def test_csv_cells_are_not_formulas():
    modes = ("=1+1", "-a,b")
    path = SamplePath(np.zeros(2), modes, {"path": np.array([-1.5, -2e-9])}, (Event(0, " @x", 1),))
    simulation = replace(simulate("gbm", paths=1, steps=1), modes=modes, paths=[path])
    assert list(csv.reader("\n".join(paths_csv(simulation, ["path"])).splitlines())) == [
        ["path_", "t", "mode", "path", "event"],
        ["1", "0.0", "'=1+1", "-1.5", ""],
        ["1", "0.0", "'-a,b", "-2e-09", "'@x"],
    ]


@pytest.mark.parametrize("shown", [True, False])
def test_progress_goes_to_standard_error_if_asked_for(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    check("gbm", eps=0.05, progress=shown, **QUICK)
    out, err = capsys.readouterr()
    assert (out, "±" in err) == ("", shown)
