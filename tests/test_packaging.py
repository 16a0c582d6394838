"""A built wheel holds all that it needs, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_the_installed_command_checks_the_thermostat(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in ("mlmc_plugins", "hybrid_models"):
        shutil.copytree(ROOT / package, source / package)
    for file in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"
    subprocess.check_call([sys.executable, "-m", "pip", "install", *offline, "-t", site, source])

    def output(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            [sys.executable, *command], cwd=site, env=environment, text=True
        )

    assert output("-c", "import hybrid_models as h; print(h.__file__)").startswith(str(site))
    line = "check thermostat --eps 0.003 --seed 1 --json"
    (result,) = json.loads(output(site / "bin" / "mlmc", *line.split()))["results"]
    assert result["estimate"] == pytest.approx(0.7212604, abs=4 * 0.003)
