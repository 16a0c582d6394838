"""Find what each release stored, and compare today's answers with its own."""

import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from mlmc_plugins import load_results

FOLDER = Path(__file__).parent
RELEASES = sorted(path.name for path in FOLDER.glob("[0-9]*"))


def commands(release, group):
    """Return a release's stored commands by name. The group is built-in or with-plugin."""
    return tomllib.loads((FOLDER / release / "commands.toml").read_text())[group]


def every_command(group):
    return [(release, name) for release in RELEASES for name in commands(release, group)]


def stored_checkpoint(release, name):
    return FOLDER / release / "checkpoints" / f"{name}.json"


def stored_results(release, name):
    return load_results(FOLDER / release / "answers" / f"{name}.json")


def restore(release, name, folder):
    """Copy a checkpoint and the user's files to a folder."""
    shutil.copy(stored_checkpoint(release, name), folder)
    for file in (FOLDER / release).iterdir():
        if file.is_file():
            shutil.copy(file, folder)


def arguments(command, name):
    return shlex.split(f"{command} --seed 1 --workers 1 --json --checkpoint {name}.json")


def assert_same_answers(printed, release, name):
    """The samples and the estimate are those that were stored, and today's rules judge them."""
    for now, then in zip(printed["results"], stored_results(release, name), strict=True):
        assert now["property"] == then.property
        assert [level["samples"] for level in now["levels"]] == [k.samples for k in then.levels]
        assert now["estimate"] == pytest.approx(then.estimate, rel=1e-9)
        assert now["verdict"] in (then.verdict, "undecided")


def holds_all_of(now, then):
    """Return whether the two are equal, but for keys that have been added."""
    if isinstance(then, dict):
        return all(key in now and holds_all_of(now[key], then[key]) for key in then)
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds_all_of, now, then))
    return now == then
