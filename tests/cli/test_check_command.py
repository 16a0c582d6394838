"""These tests cover the output, statuses and errors of ``check``, ``models`` and ``plugins``."""

from pathlib import Path

import pytest
from cli.cli_helpers import QUICK, mlmc

from hybrid_models import bundled
from mlmc_plugins import __version__, check, load_results
from mlmc_plugins.api.options import Options, PathOptions, SamplingOptions
from mlmc_plugins.cli import mlmc as group

HOLDS, FAILS = "'P>=0.3 [ final(S, 1) > 100 ]'", "'P>=0.9 [ final(S, 1) > 100 ]'"
UNDECIDED = "'P>=0.5596177 [ final(S, 1) > 100 ]'"


def test_the_summary_goes_to_standard_output():
    done = mlmc(f"check thermostat {QUICK}")
    assert (done.status, done.err) == (0, "")
    facts = dict(line.split(maxsplit=1) for line in done.out.splitlines()[1:])
    assert abs(float(facts["estimate"].split(" ± ")[0]) - 0.7212604) < 4 * 0.02
    assert (facts["status"], facts["seed"]) == ("converged to eps 0.02", "1")
    assert facts["using"] == "stepper rk4"


def test_json_loads_back_as_the_result_from_python():
    done = mlmc(f"check gbm {QUICK} --json --set r=−0.01")
    assert (done.json["format"], done.json["model"]) == (1, "gbm")
    Path("out.json").write_text(done.out)
    (loaded,) = load_results("out.json")
    direct = check("gbm", eps=0.02, seed=1, workers=1, parameters={"r": -0.01})
    assert vars(loaded) == vars(direct) | {"seconds": loaded.seconds}


def test_a_run_with_no_samples_is_still_strict_json():
    done = mlmc("check gbm 'E=? [ final(S, 1) ]' --max-cost 1 --workers 1 --json")
    (result,) = done.json["results"]
    assert (done.status, result["estimate"], result["interval"]) == (3, None, [None, None])


@pytest.mark.parametrize(
    ("properties", "status", "printed"),
    [
        (HOLDS, 0, 1),
        (FAILS, 1, 1),
        (UNDECIDED, 3, 1),
        (f"{UNDECIDED} {HOLDS}", 3, 2),
        (f"{FAILS} {UNDECIDED}", 1, 2),
    ],
)
def test_exit_statuses_and_their_ranks(properties, status, printed):
    done = mlmc(f"check gbm {properties} {QUICK}")
    assert (done.status, done.out.count("estimate")) == (status, printed)
    done = mlmc(f"check gbm {properties} {QUICK} --json")
    assert (done.status, len(done.json["results"])) == (status, printed)


def test_a_later_error_keeps_the_earlier_results():
    Path("m.toml").write_text(bundled.text("gbm") + '[[transitions]]\nwhen = "t >= 2"\nreset.S = 1')
    line = f"check m.toml {FAILS} 'E=? [ final(S, 3) ]' {QUICK}"
    done = mlmc(line)
    assert (done.status, done.out.count("fails")) == (2, 1)
    assert "error: " in done.err
    assert [r["verdict"] for r in mlmc(f"{line} --json").json["results"]] == ["fails"]


def test_the_fixed_method_is_labelled_and_warns_once():
    done = mlmc("check gbm digital digital --method fixed --steps 4 --samples 1e3,200 --workers 1")
    assert done.status == 0
    assert done.out.count("sampling only") == 2
    assert "1,000 samples of 4 steps to 200 samples of 8 steps" in done.out
    assert done.err.count("warning:") == 1
    assert "warning" not in done.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Commands:"),
        ("chek gbm", "No such command"),
        ("check", "MODEL"),
        ("check thermostatt", "Did you mean 'thermostat'?"),
        ("check .", "cannot be read"),
        ("check gbm 'P=? [ G<=1 s < 1 ]'", "'S'"),
        ("check gbm --eps 0,1", "'--eps': '0,1' is not a finite number"),
        ("check gbm --eps nan", "not a finite number"),
        ("check gbm --rel-eps -1", "--rel-eps must be positive"),
        ("check gbm --seed 1.5", "not a whole number"),
        ("check gbm --seed 1e999", "not a whole number"),
        ("check gbm --set r", "NAME=VALUE"),
        ("check gbm --set r=1 --set r=2", "two values"),
        ("check gbm --set sigm=1", "Did you mean 'sigma'?"),
        ("check gbm --stepper eular", "did you mean euler?"),
        ("check gbm --stepper eular --no-plugins", "switched off"),
        ("check gbm --stepper 'tamed(x=1)'", "its options are power"),
        ("check gbm --crossing exact", "bridge, project, sampled"),
        ("check gbm --steps 4", "no effect"),
        ("check gbm --checkpoint missing/run.json", "cannot write the checkpoint"),
        ("cdf gbm 'final(S, 1)' --at 1,,2", "must be finite numbers"),
        ("cdf gbm 'final(S, 1)' --at 1 --points 5", "not both"),
        ("cdf gbm 'final(S, 1)' --points 1e6", "not 1000000"),
        ("cdf gbm 'final(S, 1)' --quantiles 95", "between 0 and 1"),
        ("diagnose population --set N=2", "overload, time_on"),
        ("diagnose gbm --levels 1e9", "at most 30"),
        ("diagnose gbm --smoother linear", "without delta"),
        ("simulate gbm --horizon 0", "horizon must be positive"),
        ("simulate gbm --variables s", "Did you mean 'S'?"),
        ("simulate gbm --paths 1e9 --steps 8", "too many"),
        ("simulate heston --violating", "no path can violate"),
        ("models gbn", "Did you mean 'gbm'?"),
    ],
)
def test_bad_input_is_explained(line, message):
    done = mlmc(line)
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_messages_do_not_pass_control_characters_on():
    done = mlmc("check gbm", "--\x1b[2J")
    assert "\x1b" not in done.err
    assert "\\x1b[2J" in done.err


@pytest.mark.parametrize(
    ("command", "keywords", "unused"),
    [
        ("check", Options, set()),
        ("cdf", Options, {"smoother", "delta", "split"}),
        ("diagnose", SamplingOptions, set()),
        ("simulate", PathOptions, set()),
    ],
)
def test_every_keyword_has_an_option(command, keywords, unused):
    renamed = {"set": "parameters", "no_plugins": "third_party"}
    options = {renamed.get(p.name, p.name) for p in group.commands[command].params}
    assert keywords.__annotations__.keys() - options - {"plugins", "executor", "progress"} == unused


def test_a_printed_model_can_be_checked():
    assert "thermostat  " in mlmc("models").out
    Path("mine.toml").write_text(mlmc("models gbm").out)
    mine, original = (mlmc(f"check {m} {QUICK} --json").json for m in ("mine.toml", "gbm"))
    assert mine["results"][0]["estimate"] == original["results"][0]["estimate"]


def test_plugins_are_listed():
    assert "sdeint.itoSRI2" in mlmc("plugins").out
    listing = mlmc("plugins --json --no-plugins").json
    assert not listing["third_party"]
    assert {"euler", "brownian", "final", "cubic"} <= {c["name"] for c in listing["components"]}


def test_version():
    assert mlmc("--version") == (0, f"mlmc-plugins {__version__}\n", "")
