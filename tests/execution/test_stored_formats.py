"""Files of every format still open. Never remake them: they stand for what users have kept."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from cli.cli_helpers import mlmc
from releases.release_helpers import holds_all_of

from mlmc_plugins import check, load_results
from mlmc_plugins.execution import ledger_json

STORED = Path(__file__).with_name("stored")
FORMAT_3 = STORED / "format-3"
COMMANDS = tomllib.loads((FORMAT_3 / "commands.toml").read_text())


def reopened(name, stored, folder):
    """Ask the stored question again, with no budget for further samples."""
    file = shutil.copy(STORED / name, folder)
    return check("thermostat", eps=0.01, seed=1, checkpoint=file, max_cost=stored.cost)


def test_format_1_opens(tmp_path):
    (stored,) = load_results(STORED / "results-1.json")
    result = reopened("checkpoint-1.json", stored, tmp_path)
    assert result.cost == stored.cost
    assert result.estimate == pytest.approx(stored.estimate, abs=stored.rmse)


def test_format_2_opens_with_the_stepper_that_it_was_made_with(tmp_path):
    (stored,) = load_results(STORED / "checkpoint-2-answer.json")
    result = reopened("checkpoint-2.json", stored, tmp_path)
    assert (result.cost, result.components["stepper"]["name"]) == (stored.cost, "milstein")
    assert result.estimate == pytest.approx(stored.estimate, abs=stored.rmse)


@pytest.mark.parametrize("name", ["probability", "expectation", "unbounded", "rare"])
def test_format_3_opens(name, tmp_path):
    (stored,) = load_results(FORMAT_3 / f"{name}-answer.json")
    file = shutil.copy(FORMAT_3 / f"{name}.json", tmp_path)
    done = mlmc(COMMANDS[name], "--json", "--checkpoint", file, "--max-cost", stored.cost)
    (result,) = done.json["results"]
    assert [level["samples"] for level in result["levels"]] == [k.samples for k in stored.levels]
    assert result["estimate"] == pytest.approx(stored.estimate, rel=1e-9)


@pytest.mark.parametrize("name", COMMANDS)
def test_every_field_of_format_3_is_read_and_written_under_its_name(name):
    (run,) = json.loads((FORMAT_3 / f"{name}.json").read_text())["content"]["runs"]
    written = json.dumps(ledger_json.dump(ledger_json.parse(run["ledger"])))
    assert holds_all_of(json.loads(written), run["ledger"])
