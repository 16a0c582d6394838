"""Paths, tables, plots and messages show components and timers as their author wrote them."""

import csv
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from cli.cli_helpers import mlmc
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from hybrid_models import build, load
from mlmc_plugins import SimulationError, UsageError, plots, simulate
from mlmc_plugins.output import figures

pytestmark = pytest.mark.filterwarnings("error")
PLANT = Path(__file__).parent / "models" / "plant.toml"

SIGNALS = build(
    components={"lamp": ["dark", "red", "green"], "alarm": ["quiet", "ringing"]},
    initial={"x": 0},
    definitions={"age": "since(alarm)"},
    equations={"dx": "dt"},
    transitions=[
        {
            "name": "flash",
            "from": "lamp.dark",
            "to": {"lamp.red": 0.5, "lamp.green": 0.5},
            "every": 1,
        },
        {"from": ["lamp.red", "lamp.green"], "to": "lamp.dark", "after": 1.5},
        {
            "name": "ring",
            "from": "alarm.quiet",
            "to": "alarm.ringing",
            "when": "x > 0.5",
            "after": 0.25,
        },
    ],
)
"""The alarm's timer starts at 0.5. At the time 2 a period ends while the lamp is still lit."""


@pytest.fixture(scope="module")
def signals():
    return simulate(SIGNALS, horizon=3.5, paths=2, steps=1, seed=1)


def bars(ax, mode):
    """Return the row, the start and the end of each bar of a mode."""
    (drawn,) = (
        c for c in ax.collections if isinstance(c, PolyCollection) and c.get_label() == mode
    )
    corners = [path.vertices for path in drawn.get_paths()]
    return [(round(c[:4, 1].mean()), c[:, 0].min(), c[:, 0].max()) for c in corners]


def test_each_firing_of_a_written_transition_is_one_event(signals):
    path, darkens = signals[0], "transition 2 (lamp.red, lamp.green -> lamp.dark, after 1.5)"
    assert [event.transition for event in path.events] == ["ring", "flash", darkens, "flash"]
    assert [event.t for event in path.events] == pytest.approx([0.75, 1, 2.5, 3])
    repeated = np.flatnonzero(np.diff(path.t) == 0) + 1
    assert repeated.tolist() == [event.row for event in path.events]
    flash = path.events[1].row
    assert path.components["lamp"][flash - 1 : flash + 1] in [("dark", "red"), ("dark", "green")]


def test_only_declared_names_are_shown(signals):
    assert SIGNALS.variables == signals.variables == tuple(signals[0].values) == ("x",)
    assert signals.components == {"lamp": ("dark", "red", "green"), "alarm": ("quiet", "ringing")}
    assert [(b.variable, b.value[0]) for b in signals.boundaries] == [("x", 0.5)]
    assert repr(SIGNALS).endswith("1 variables, 2 components, 1 modes, 3 transitions>")


def test_a_definition_may_read_what_is_hidden(signals):
    path = pickle.loads(pickle.dumps(signals))[0]
    rings = np.array(path.components["alarm"]) == "ringing"
    assert path.values["age"] == pytest.approx(path.t - 0.75 * rings)
    with pytest.raises(KeyError):
        path.values["entry time of alarm"]


def test_the_bars_are_the_stays(signals):
    level, timeline = figures.of_simulation(signals).axes
    assert level.get_ylabel() == "x"
    labels = [label.get_text() for label in timeline.get_yticklabels()]
    assert labels == ["path 1", "lamp", "alarm", "path 2", "lamp", "alarm"]
    assert np.allclose(bars(timeline, "ringing"), [(2, 0.75, 3.5), (5, 0.75, 3.5)])
    assert np.allclose(bars(timeline, "dark"), [(1, 0, 1), (1, 2.5, 3), (4, 0, 1), (4, 2.5, 3)])
    assert np.allclose(
        bars(plots.paths(signals, "alarm", ax=Figure().subplots()), "quiet")[0][2], 0.75
    )
    with pytest.raises(UsageError, match="it has x, lamp, alarm"):
        plots.paths(signals, "bell")
    with pytest.raises(UsageError, match="has lamp, alarm"):
        plots.components(signals, ["x"])


def test_csv_has_a_column_of_names_for_each_component():
    line = "simulate --horizon 5000 --paths 1 --steps 1 --seed 1"
    rows = list(csv.DictReader(io.StringIO(mlmc(line, PLANT).out)))
    units = ["unit[pump]", "unit[fan]", "unit[valve]"]
    assert list(rows[0]) == ["path", "t", "mode", *units, "event"]
    assert {row["unit[fan]"] for row in rows} == {"up", "down"}
    assert {row["unit[fan]"] for row in rows if row["event"] == "failure[fan]"} == {"down"}
    assert mlmc(f"{line} --variables unit[fan]", PLANT).out.startswith(
        "path,t,mode,unit[fan],event"
    )
    assert "due time" not in mlmc(f"{line} --variables transition", PLANT).err


def test_a_counterexample_of_components_alone():
    text = "P=? [ G<=1000 unit[fan].up ]"
    found = simulate(load(PLANT), text, violating=True, paths=1, steps=1, seed=1)
    (ax,) = figures.of_simulation(found).axes
    fails = found[0].failure.t
    assert next(start for row, start, _ in bars(ax, "down") if row == 2) == fails
    assert ax.collections[-1].get_segments()[0][:, 0].tolist() == [fails, fails]


def test_many_components_are_drawn_for_one_path():
    model = build(
        indices={"i": 100}, components={"unit[i]": ["up", "down"], "crew": ["idle", "busy"]}
    )
    figure = figures.of_simulation(simulate(model, horizon=1, steps=1, seed=1))
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert (labels[0], labels[-1]) == ("path 1 of 5", "crew")
    assert len(labels) <= 40
    assert len(bars(figure.axes[0], "up")) == 100


def test_a_fault_is_explained_without_hidden_names():
    model = build(
        components={"lamp": ["dark", "lit"]},
        initial={"x": 0},
        transitions=[{"from": "lamp.dark", "after": 1, "reset": {"x": "sqrt(-since(lamp))"}}],
    )
    with pytest.raises(SimulationError, match=r"lamp\.dark") as raised:
        simulate(model, horizon=2, steps=1)
    assert "entry time" not in str(raised.value)


@pytest.mark.parametrize("part", ["G<=9000 unit[fan].up", "G<=9000 all(unit[i].up for i)"])
def test_a_counterexample_blames_a_part_that_has_subscripts(part):
    text = f"P=? [ ({part}) & (F<=1 unit[pump].up) ]"
    found = simulate(load(PLANT), text, violating=True, paths=1, steps=1, seed=1)
    (ax,) = figures.of_simulation(found).axes
    assert found[0].failure.part == part
    assert ax.get_legend().get_texts()[-1].get_text().split() == ["fails", *part.split()]
