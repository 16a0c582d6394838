"""These tests need a real process, to see its imports, signals, pipes and encodings."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cli.cli_helpers import QUICK

MLMC = [sys.executable, "-m", "mlmc_plugins"]
HEAVY = {"matplotlib", "sdeint", "tqdm", "loky", "scipy.linalg", "scipy.special"}


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", {"llvmlite", "numpy"}),
        ("models", {"llvmlite", *HEAVY}),
        ("check gbm --eps 0.003 --seed 1 --workers 1", HEAVY),
    ],
)
def test_start_up_imports_only_what_it_needs(line, unwanted):
    code = "import sys, mlmc_plugins.cli as c; assert c.main() == 0; print(*sys.modules)"
    command = [sys.executable, "-c", code, *line.split()]
    modules = subprocess.check_output(command, text=True).splitlines()[-1].split()
    assert "click" in modules
    assert unwanted.isdisjoint(modules)


def test_a_closed_pipe_changes_nothing():
    reader, writer = os.pipe()
    os.close(reader)
    command = [*MLMC, "check", "gbm", "digital", "digital", *QUICK.split()]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_output_that_is_only_ascii():
    Path("m.toml").write_text('[initial]\n"θ" = 0\n[modes.m]\n"dθ" = "dW"', encoding="utf-8")
    command = [*MLMC, "check", "m.toml", "E=? [ final(θ, 1) ]", *QUICK.split()]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb" \xb1 " in out
    assert rb"final(\u03b8, 1)" in out


def test_ctrl_c_gives_the_best_estimate_so_far():
    line = "check gbm digital E=?[final(S,2)] --eps 1e-5 --seed 1 --workers 1 --json"
    line += " --checkpoint run.json"
    with subprocess.Popen(
        [*MLMC, *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and saved_cost() < 1e6:
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 130
    assert "Traceback" not in err
    (result,) = json.loads(out)["results"]
    assert result["status"] == "interrupted"
    assert abs(result["estimate"] - 0.5596177) < 4 * result["rmse"] < 0.1


def saved_cost():
    path = Path("run.json")
    return (
        json.loads(path.read_text())["content"]["runs"][0]["ledger"]["cost"] if path.exists() else 0
    )
