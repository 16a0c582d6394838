"""The first release's stored commands, and whether they still give its answers."""

import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from mlmc_plugins import load_results

RELEASE = Path(__file__).with_name("0.1.0")
COMMANDS = tomllib.loads((RELEASE / "commands.toml").read_text())


def restore(name, folder):
    """Copy a checkpoint and the user's files to a folder."""
    for file in (f"checkpoints/{name}.json", "pump.toml", "program.py", "uncompiled.py"):
        shutil.copy(RELEASE / file, folder)


def arguments(command, name):
    return shlex.split(f"{command} --seed 1 --workers 1 --json --checkpoint {name}.json")


def assert_same_answers(printed, name):
    """The samples and the estimate are those that were stored, and today's rules judge them."""
    stored = load_results(RELEASE / "answers" / f"{name}.json")
    for now, then in zip(printed["results"], stored, strict=True):
        assert now["property"] == then.property
        assert [level["samples"] for level in now["levels"]] == [k.samples for k in then.levels]
        assert now["estimate"] == pytest.approx(then.estimate, rel=1e-9)
        assert now["verdict"] in (then.verdict, "undecided")


def holds_all_of(now, then):
    """Whether the two are equal, but for keys that have been added."""
    if isinstance(then, dict):
        return all(key in now and holds_all_of(now[key], then[key]) for key in then)
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds_all_of, now, then))
    return now == then
