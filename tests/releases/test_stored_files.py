"""The first release's checkpoints give the answers that it gave, and its results can be read."""

import json
import runpy
import sys

import pytest
from cli.cli_helpers import mlmc
from releases.release_helpers import (
    COMMANDS,
    RELEASE,
    arguments,
    assert_same_answers,
    holds_all_of,
    restore,
)

from mlmc_plugins import load_results


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", COMMANDS["built-in"])
def test_the_same_command_gives_the_same_answer(name, tmp_path):
    restore(name, tmp_path)
    done = mlmc("", *arguments(COMMANDS["built-in"][name], name))
    assert done.status in (0, 3), done.err
    assert_same_answers(done.json, name)


@pytest.mark.parametrize(
    "name",
    [
        "program",
        pytest.param(
            "uncompiled",
            marks=pytest.mark.skipif(
                sys.version_info[:2] != (3, 11), reason="it is known by Python 3.11's bytecode"
            ),
        ),
    ],
)
def test_the_same_program_gives_the_same_answer(name, tmp_path, capsys):
    restore(name, tmp_path)
    runpy.run_path(f"{name}.py")
    assert_same_answers(json.loads(capsys.readouterr().out), name)


@pytest.mark.parametrize("file", sorted((RELEASE / "answers").iterdir()), ids=lambda f: f.stem)
def test_results_are_read_back_whole(file):
    stored = json.loads(file.read_text())["results"]
    for result, then in zip(load_results(file), stored, strict=True):
        assert holds_all_of(result.to_dict(), then)
        assert result.property in str(result)
