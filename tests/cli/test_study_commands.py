"""These tests cover the commands ``sweep``, ``sensitivity`` and ``solve``."""

import csv
from pathlib import Path

import pytest
from cli.cli_helpers import QUICK, mlmc

from mlmc_plugins import load_results

SOLVE = "solve thermostat 'P>=0.9 [ G<=1 theta <= limit ]'"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "keys"),
    [
        ("sweep thermostat --vary limit=20.3,20.4", {"point": {"limit": 20.3}}),
        (
            "sweep gbm 'P>0.5 [ final(S, 1) > 100 ]' --vary r=0,0.1 --vary sigma=0.1,0.5",
            {"point": {"r": 0, "sigma": 0.1}},
        ),
        ("sensitivity thermostat --of power,C", {"parameter": "power"}),
        (f"{SOLVE} --for limit=20.25:21", {"parameter": "limit", "holds": "above"}),
    ],
)
def test_json_plot_and_report(line, keys):
    done = mlmc(f"{line} {QUICK} --json --plot a.png --report a.html")
    first, usual = done.json["results"][0], mlmc(f"check gbm {QUICK} --json").json["results"][0]
    assert first.items() >= keys.items()
    assert first.keys() >= usual.keys()
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert f"mlmc {line.split()[0]} " in Path("a.html").read_text("utf-8")
    Path("a.json").write_text(done.out)
    assert load_results("a.json")[0].to_dict() == first


def test_the_table_and_its_csv():
    done = mlmc(f"sweep thermostat --vary limit=20.3:20.5 --points 3 {QUICK} --csv a.csv")
    assert [line.split()[0] for line in done.out.splitlines()[1:5]] == [
        "limit",
        "20.3",
        "20.4",
        "20.5",
    ]
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert float(rows[0]["low"]) < 0.7212604 < float(rows[0]["high"])


@pytest.mark.slow
def test_a_bound_that_is_met_nowhere_fails():
    done = mlmc(f"{SOLVE} --for limit=20:20.2 {QUICK}")
    assert done.status == 1
    assert "nowhere in the range" in done.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep thermostat --vary limt=1,2", "Did you mean 'limit'"),
        ("sweep thermostat --vary theta=1,2", "is a variable"),
        ("sweep thermostat --vary limit", "a parameter and its values"),
        ("sweep thermostat --vary limit=1:2:3", "two different ends"),
        ("sweep thermostat --vary limit=1,x", "finite numbers"),
        ("sweep thermostat --vary limit=1,2 --points 3", "no effect"),
        ("sweep thermostat --vary limit=1:2 --points 1e9", "at most"),
        ("sweep thermostat --vary R=1 --vary C=1 --vary power=1", "one or two"),
        ("sensitivity thermostat --of limit,nothing", "no parameter 'nothing'"),
        ("solve thermostat --for limit=20:21", "needs a bound"),
        (f"{SOLVE} --for limit=20", "two different ends"),
    ],
)
def test_refusal(line, message):
    done = mlmc(line)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
