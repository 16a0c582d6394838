"""The example plugin, installed by pip into a folder of its own and used from the command line."""

import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[2] / "docs" / "example-plugin"
BROKEN = """
[project]
name = "mlmc-broken"
version = "0.3"
entry-points.mlmc_plugins.broken = "mlmc_broken"
"""


def python(*arguments, path=(), status=0, **environment):
    folders = [*map(str, path), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {"PYTHONPATH": os.pathsep.join(folders), "MLMC_NO_PLUGINS": "", **environment}
    command = [sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done


def install(source):
    target = source.with_name("site")
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"
    python("pip", "install", *offline, "--target", target, source)
    return target


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return install(shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("example") / "source"))


@pytest.fixture(scope="module")
def broken(tmp_path_factory):
    source = tmp_path_factory.mktemp("broken") / "source"
    source.mkdir()
    (source / "pyproject.toml").write_text(BROKEN)
    (source / "mlmc_broken.py").write_text("import a_missing_dependency\n")
    return install(source)


def check(model, text, *options, path):
    arguments = "check", model, text, *options, "--seed=1", "--workers=1", "--json"
    (result,) = json.loads(python("mlmc_plugins", *arguments, path=path).stdout)["results"]
    return result


def test_the_examples_components_are_used_by_name(example):
    """The expression is a Brownian motion, whose mean drawdown is √(π/2)."""
    text = "E=? [ drawdown((log(S) - (r - sigma^2 / 2) * t) / sigma, 1) ]"
    options = "--stepper=trapezoid(weight=1)", "--coupling=example:mirror", "--eps=0.005"
    result = check("gbm", text, *options, path=[example])
    assert abs(result["estimate"] - math.sqrt(math.pi / 2)) < 4 * 0.005
    stepper = result["components"]["stepper"]
    assert (stepper["distribution"], stepper["options"]) == ("mlmc-example", {"weight": 1.0})


def test_the_example_works_beside_a_broken_plugin(example, broken):
    """By Lévy's theorem, the drawdown of W has the law of the maximum of |W|."""
    listing = python("mlmc_plugins", "plugins", path=[broken, example]).stdout
    for word in ("drawdown", "mlmc-example", "mlmc-broken", "a_missing_dependency"):
        assert word in listing
    text = "P=? [ example:drawdown((log(S) - (r - sigma^2 / 2) * t) / sigma, 1) <= 1 ]"
    result = check("gbm", text, "--smoother=sine", "--eps=0.005", path=[broken, example])
    terms = ((-1) ** (k // 2) / k * math.exp(-((k * math.pi) ** 2) / 8) for k in (1, 3, 5))
    assert abs(result["estimate"] - 4 / math.pi * sum(terms)) < 4 * 0.005


def test_the_example_can_be_switched_off(example):
    arguments = "mlmc_plugins", "check", "gbm", "--stepper=trapezoid"
    assert (
        "switched off" in python(*arguments, path=[example], status=2, MLMC_NO_PLUGINS="1").stderr
    )


def test_the_examples_own_tests_pass(example):
    tests = example.with_name("source") / "tests"
    assert "5 passed" in python("pytest", "-q", tests, path=[example]).stdout
