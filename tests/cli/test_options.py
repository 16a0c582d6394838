"""These tests cover options that are repeated, and paths that start with a tilde."""

import click
import pytest
from cli.cli_helpers import QUICK, mlmc

from hybrid_models import build
from mlmc_plugins import check, cli, load_results
from mlmc_plugins.compiler import store

LISTS = {"--at", "--quantiles", "--of", "--variables", "--set", "--vary"}
SINGLE = [
    (name, option.opts[0])
    for name, command in cli.mlmc.commands.items()
    for option in command.params
    if isinstance(option, click.Option) and not option.is_flag and option.opts[0] not in LISTS
]
SOLVE = "solve thermostat 'P>=0.9 [ G<=1 theta <= limit ]'"


def test_no_option_keeps_only_its_last_value():
    assert ("solve", "--for") in SINGLE
    for command, option in SINGLE:
        done = mlmc(f"{command} gbm {option} 1 {option} 2")
        assert done.status == 2
        assert f"{option} is given 2 times" in done.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("check gbm --set 'k[0,1]=1' --set 'k[0, 1]=2'", "two values"),
        ("sweep gbm --vary 'k[0]=1,2' --vary 'k[ 0 ]=3'", "one parameter twice"),
        ("sweep gbm --vary r=0,1 --set r=2", "--set r has no effect"),
        (f"{SOLVE} --for limit=20:21 --set limit=20", "--set limit has no effect"),
    ],
)
def test_a_parameter_is_named_once(line, message):
    done = mlmc(line)
    assert done.status == 2
    assert message in done.err


def test_lists_are_joined():
    line = "cdf gbm 'final(S, 1)' --at 90,100 --at 110 --quantiles 0.4 --quantiles 0.5 --seed 1"
    found = mlmc(f"{line} {QUICK} --json").json
    assert found["points"] == [90, 100, 110]
    assert [each["level"] for each in found["quantiles"]] == [0.4, 0.5]
    line = "sensitivity gbm 'E=? [ final(S, 1) ]' --of r --of sigma --eps 5 --seed 1 --workers 1"
    assert {each["parameter"] for each in mlmc(f"{line} --json").json["results"]} == {"r", "sigma"}
    heading = mlmc("simulate heston --variables v --variables S --steps 4").out.partition("\n")[0]
    assert {"v", "S"} <= set(heading.split(","))


def test_a_tilde_is_the_home_folder(monkeypatch, tmp_path):
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("MLMC_CACHE_DIR", "~/cache")
    store.keep("module", b"code")
    (home / "load.csv").write_text("t,y\n0,1\n1,1\n")
    load = {"file": "~/load.csv", "x": "t", "y": "y"}
    model = build(initial={"x": 0}, equations={"dx": "load(t) * dt"}, tables={"load": load})
    check(model, "E=? [ final(x, 1) ]", workers=1, checkpoint="~/python.json")
    done = mlmc(f"check gbm digital {QUICK} --json --checkpoint=~/run.json")
    (home / "out.json").write_text(done.out)
    assert load_results("~/out.json")[0].estimate == done.json["results"][0]["estimate"]
    assert {"cache", "python.json", "run.json"} <= {path.name for path in home.iterdir()}
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
