"""Each release's checkpoints give the answers that it gave, and its results can be read."""

import json
import math
import runpy
import sys
from pathlib import Path

import pytest
from cli.cli_helpers import mlmc
from releases.release_helpers import (
    FOLDER,
    arguments,
    assert_same_answers,
    commands,
    every_command,
    holds_all_of,
    restore,
    stored_checkpoint,
    stored_results,
)

from mlmc_plugins import UsageError, check, load_results

PROGRAMS = sorted((file.parent.name, file.stem) for file in FOLDER.glob("[0-9]*/*.py"))
READ_DIFFERENTLY = {("0.1.0", "uncompiled"), ("0.2.0", "inexact")}
if sys.version_info[:2] != (3, 11):  # Its checkpoint knows it by the bytecode of Python 3.11.
    READ_DIFFERENTLY.add(("0.2.0", "uncompiled"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed_by(program, capsys):
    runpy.run_path(f"{program}.py")
    return json.loads(capsys.readouterr().out)


def assert_untouched(release, name):
    assert Path(f"{name}.json").read_bytes() == stored_checkpoint(release, name).read_bytes()


@pytest.mark.parametrize(("release", "name"), every_command("built-in"))
def test_the_same_command_gives_the_same_answer(release, name, tmp_path):
    restore(release, name, tmp_path)
    done = mlmc("", *arguments(commands(release, "built-in")[name], name))
    assert done.status in (0, 3), done.err
    assert_same_answers(done.json, release, name)
    assert not any("afresh" in line for each in done.json["results"] for line in each["warnings"])
    assert_untouched(release, name)


@pytest.mark.parametrize(("release", "name"), [p for p in PROGRAMS if p not in READ_DIFFERENTLY])
def test_the_same_program_gives_the_same_answer(release, name, tmp_path, capsys):
    restore(release, name, tmp_path)
    assert_same_answers(printed_by(name, capsys), release, name)
    assert not list(tmp_path.glob("*.continued*"))
    assert_untouched(release, name)


@pytest.mark.parametrize(("release", "name"), sorted(READ_DIFFERENTLY))
def test_a_model_that_is_read_differently_reports_its_samples_and_starts_afresh(
    release, name, tmp_path, capsys
):
    restore(release, name, tmp_path)
    (then,) = stored_results(release, name)
    (now,) = printed_by(name, capsys)["results"]
    (new_file,) = tmp_path.glob(f"{name}.continued-*.json")
    (note,) = (line for line in now["warnings"] if new_file.name in line)
    count = sum(level.samples for level in then.levels)
    assert f"{count:,} samples give {then.estimate:.6g}" in note
    standard_error = math.hypot(then.errors.sampling, now["errors"]["sampling"])
    assert now["estimate"] == pytest.approx(then.estimate, abs=4 * standard_error)
    (again,) = printed_by(name, capsys)["results"]
    assert (again["estimate"], again["warnings"]) == (now["estimate"], now["warnings"])
    assert_untouched(release, name)


def test_samples_of_other_parameters_are_not_used_and_stay_available(tmp_path):
    """The mean is exp(-rate). The change is too small for a comparison with new paths to show."""
    name = "derived-parameter"
    restore("0.2.0", name, tmp_path)
    options = {"eps": 0.01, "checkpoint": f"{name}.json"}
    other = check("decay.toml", parameters={"loss": 0.11}, **options)
    assert other.levels == check("decay.toml", parameters={"loss": 0.11}, eps=0.01, seed=1).levels
    assert "are not used" in other.warnings[0]
    (then,) = stored_results("0.2.0", name)
    assert check("decay.toml", **options).estimate == pytest.approx(then.estimate, rel=1e-9)
    assert_untouched("0.2.0", name)


def test_a_checkpoint_of_another_question_is_refused(tmp_path):
    restore("0.2.0", "walls", tmp_path)
    with pytest.raises(UsageError, match="another property"):
        check("thermostat", checkpoint="walls.json")
    assert not list(tmp_path.glob("*.continued*"))


def test_new_points_of_a_study_go_to_another_file(tmp_path):
    restore("0.2.0", "solve", tmp_path)
    command = commands("0.2.0", "built-in")["solve"].replace("--eps 0.05", "--eps 0.02")
    (first,) = mlmc("", *arguments(command, "solve")).json["results"]
    assert first["status"] == "converged"
    assert (tmp_path / "solve.continued.json").exists()
    assert_untouched("0.2.0", "solve")


@pytest.mark.parametrize(
    "file",
    sorted(FOLDER.glob("[0-9]*/answers/*.json")),
    ids=lambda file: f"{file.parts[-3]}-{file.stem}",
)
def test_results_are_read_back_whole(file):
    stored = json.loads(file.read_text())["results"]
    for result, then in zip(load_results(file), stored, strict=True):
        assert holds_all_of(result.to_dict(), then)
        assert result.property in str(result)
