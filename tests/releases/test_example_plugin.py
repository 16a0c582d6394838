"""Each release's example plugin, installed by pip, works unchanged."""

import json
import math
import os
import shutil
import subprocess
import sys

import pytest
from releases.release_helpers import (
    FOLDER,
    RELEASES,
    arguments,
    assert_same_answers,
    commands,
    restore,
)


@pytest.fixture(scope="module", params=RELEASES)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def plugin(release, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    source = shutil.copytree(FOLDER / release / "example-plugin", folder / "source")
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"
    python(folder, "pip", "install", *offline, "--target", folder / "site", source)
    return folder


def python(folder, *command):
    path = os.pathsep.join(filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "-m", *command],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": path, "MLMC_NO_PLUGINS": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_its_checkpoints_give_the_same_answers(release, plugin):
    for name, command in commands(release, "with-plugin").items():
        restore(release, name, plugin)
        printed = python(plugin, "mlmc_plugins", *arguments(command, name))
        assert_same_answers(json.loads(printed), release, name)


def test_all_four_components_in_one_run(plugin):
    """The expression is a Wiener process W, whose drawdown has the law of the maximum of |W|."""
    text = "P=? [ drawdown((log(S) - (r - sigma^2 / 2) * t) / sigma, 1) <= 1 ]"
    options = "--stepper trapezoid --coupling mirror --smoother sine --eps 0.01 --seed 1 --json"
    printed = python(plugin, "mlmc_plugins", "check", "gbm", text, *options.split(), "--workers=1")
    (result,) = json.loads(printed)["results"]
    terms = ((-1) ** (k // 2) / k * math.exp(-((k * math.pi) ** 2) / 8) for k in (1, 3, 5))
    assert result["estimate"] == pytest.approx(4 / math.pi * sum(terms), abs=4 * 0.01)


@pytest.mark.slow
def test_its_own_tests_pass(plugin):
    assert "5 passed" in python(plugin, "pytest", "-q", plugin / "source" / "tests")
