"""These tests cover sample paths and counterexamples, from the command line and from Python."""

import csv
import io
import math

import numpy as np
import pytest
from cli.cli_helpers import mlmc

from hybrid_models import build
from mlmc_plugins import UsageError, plots, simulate

TIMER = build(
    initial={"x": 0},
    modes={"m": {"dx": "dt"}},
    transitions=[{"when": "x >= 0.3", "reset": {"x": 0}}],
)


def test_csv_has_the_modes_and_switches_of_the_thermostat():
    done = mlmc("simulate thermostat --horizon 3 --paths 2 --steps 64 --seed 1")
    assert (done.status, done.err) == (0, "")
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert list(rows[0]) == ["path", "t", "mode", "theta", "event"]
    for number in "12":
        path = [row for row in rows if row["path"] == number]
        times = [float(row["t"]) for row in path]
        assert (times[0], times[-1], times) == (0, 3, sorted(times))
        switches = [i for i in range(1, len(path)) if path[i]["mode"] != path[i - 1]["mode"]]
        assert switches == [i for i, row in enumerate(path) if row["event"]] != []
        for i in switches:
            assert times[i] == times[i - 1]
            guard = {"on": 20.25, "off": 19.75}[path[i]["mode"]]
            assert float(path[i]["theta"]) == pytest.approx(guard)


def test_a_fresh_seed_is_reported_and_repeats_the_paths():
    first = mlmc("simulate gbm --steps 4")
    assert mlmc(f"simulate gbm --steps 4 --{first.err}").out == first.out


def test_event_times_are_exact():
    (path,) = simulate(TIMER, horizon=1, paths=1, steps=7)
    assert [event.t for event in path.events] == pytest.approx([0.3, 0.6, 0.9])
    for event in path.events:
        assert path.values["x"][event.row - 1 : event.row + 1] == pytest.approx([0.3, 0])


def test_a_model_without_properties_needs_a_horizon():
    with pytest.raises(UsageError, match="give a horizon"):
        simulate(TIMER)


@pytest.mark.parametrize("text", ["comfort", "P=? [ maximum(theta, 1) <= limit ]"])
def test_counterexamples_violate_and_are_as_common_as_they_should_be(text):
    found = simulate("thermostat", text, violating=True, paths=300, steps=64, seed=1)
    assert len(found) == 300
    assert all(path.values["theta"].max() >= 20.3 - 1e-9 and path.t[-1] == 1 for path in found)
    p = 1 - 0.7212604
    assert abs(found.tried - 300 / p) < 4 * math.sqrt(300 * (1 - p)) / p


def test_counterexamples_to_a_functional():
    found = simulate("gbm", violating=True, paths=40, steps=8, seed=1)
    assert [path.values["S"][-1] <= 100 for path in found] == [True] * 40


def test_finding_no_counterexample_is_status_3():
    done = mlmc("simulate thermostat --set limit=30 --violating --steps 8 --max-cost 1e4 --seed 1")
    assert (done.status, done.out) == (3, "path,t,mode,theta,event\n")
    assert "only 0 of" in done.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("P=? [ G<=1 abs(x) < 2 ]", {("unsafe", 2, 1), ("unsafe", -2, -1)}),
        ("P=? [ x > -1 U<=1 2 * x >= 1 + t ]", {("unsafe", -1, -1), ("target", 1, 1)}),
        ("P=? [ F<=1 1 < x < 2 ]", {("target", 1, 0), ("target", 2, 0)}),
        ("P=? [ minimum(x, 1) > -sigma ]", {("unsafe", -1, -1)}),
        ("P=? [ final(x, 1) > 3 ]", {("threshold", 3, 0)}),
        ("P=? [ G<=1 x^2 < 2 ]", set()),
    ],
)
def test_boundaries(text, expected):
    found = simulate("brownian", text, paths=1, steps=1).boundaries
    assert {(b.kind, np.round(b.value[-1], 9), b.side) for b in found} == expected


def test_a_model_without_variables_draws_its_modes():
    model = build(
        initial={"mode": "up"},
        modes={"up": {}, "down": {}},
        transitions=[{"from": "up", "to": "down", "rate": 1}],
    )
    ax = plots.paths(simulate(model, horizon=3, seed=1))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["up", "down"]


def test_definitions_can_be_shown(tmp_path):
    (model := tmp_path / "loop.toml").write_text(
        """
        parameters = { gain = 3 }
        initial = { x = 1, mode = "auto" }
        definitions.u = "mode == auto ? clip(-gain * x, -1, 1) : t"
        definitions.late = "t > 0.5"
        definitions.k = "gain"
        equations.dx = "u * dt + dW"
        modes = { auto = {}, manual = {} }
        transitions = [{ from = "auto", to = "manual", when = "t >= 0.75" }]
        """
    )
    done = mlmc(f"simulate {model} --horizon 1 --steps 16 --seed 1 --variables x,u,late,k")
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert {row["mode"] for row in rows} == {"auto", "manual"}
    for row in rows:
        t, x, u, late, k = (float(row[key]) for key in ("t", "x", "u", "late", "k"))
        assert (u, late, k) == (np.clip(-3 * x, -1, 1) if row["mode"] == "auto" else t, t > 0.5, 3)
