"""Stopping, going on, and refusing to mix samples of different laws."""

import json
import signal
import sys

import pytest
from execution.held_stepper import HeldOnceSaved
from execution.process_helpers import TESTS, running, saved_cost
from known import reaches, single_mode

from mlmc_plugins import UsageError, check
from mlmc_plugins.api import fingerprints
from mlmc_plugins.monitors.payoff import Payoff


def run(file, model="thermostat", text=None, **options):
    return check(model, text, **{"eps": 0.01, "seed": 1, "checkpoint": file, **options})


HELD = """
import pathlib, sys
from execution.held_stepper import HeldOnceSaved
from mlmc_plugins import check

file = pathlib.Path(sys.argv[1])
print(check("thermostat", eps=0.003, seed=1, checkpoint=file, stepper=HeldOnceSaved(file)).status)
"""


@pytest.mark.parametrize(
    ("stop", "printed"), [(signal.SIGKILL, ""), (signal.SIGINT, "interrupted\n")]
)
def test_a_stopped_run_resumes_to_exactly_the_undisturbed_result(tmp_path, stop, printed):
    file = tmp_path / "run.json"
    with running("", file, program=[sys.executable, "-c", HELD], PYTHONPATH=TESTS) as job:
        job.wait_until(lambda: saved_cost(file))
        job.signal_all(stop)
        assert job.finish()[1] == printed
    undisturbed = run(None, eps=0.003, stepper=HeldOnceSaved(), workers=1)
    assert 0 < saved_cost(file) < undisturbed.cost
    resumed = run(file, eps=0.003, stepper=HeldOnceSaved(), seed=None)
    assert (resumed.levels, resumed.cost, resumed.seed) == (undisturbed.levels, undisturbed.cost, 1)


def test_a_tighter_eps_keeps_the_samples(tmp_path):
    file = tmp_path / "run.json"
    loose = run(file)
    assert run(file).levels == loose.levels
    tight = run(file, eps=0.003)
    assert tight.estimate == pytest.approx(0.7212604, abs=4 * 0.003)
    assert tight.cost > loose.cost
    assert run(file).rmse == tight.rmse <= 0.003


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"model": "relay"}, "another model"),
        ({"parameters": {"sigma_on": 0.3}}, "other parameter values"),
        ({"text": "P=? [ G<=2 theta <= limit ]"}, "another property"),
        ({"stepper": "milstein"}, "made with stepper"),
        ({"crossing": "project"}, "made with crossing"),
        ({"seed": 2}, "seed 1"),
    ],
)
def test_another_question_is_refused(tmp_path, change, reason):
    file = tmp_path / "run.json"
    run(file, eps=0.1)
    before = file.read_bytes()
    with pytest.raises(UsageError, match=reason):
        run(file, **change)
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: text.replace('"rounds": ', '"rounds": 1'), "checksum"),
        (lambda text: text.replace('"format": 3', '"format": 4'), "later version"),
        (lambda text: "[]", "not a checkpoint"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage, reason):
    file = tmp_path / "run.json"
    run(file, eps=0.1)
    file.write_text(damaged := damage(file.read_text()))
    with pytest.raises(UsageError, match=reason):
        run(file)
    assert file.read_text() == damaged


def test_after_a_change_of_law_it_gives_its_result_or_starts_afresh(tmp_path, monkeypatch):
    file = tmp_path / "run.json"
    old, before = run(file), file.read_bytes()
    monkeypatch.setattr(fingerprints, "REVISION", fingerprints.REVISION + 1)
    assert (run(file).estimate, run(file).status) == (old.estimate, "converged")
    tighter = run(file, eps=0.001)
    assert (tighter.status, tighter.estimate) == ("converged", run(None, eps=0.001).estimate)
    assert "started afresh in" in tighter.warnings[0]
    again = run(file, eps=0.001)
    assert (again.estimate, again.cost, again.warnings) == (tighter.estimate, tighter.cost, ())
    assert file.read_bytes() == before


def test_each_change_of_law_keeps_the_samples_from_before_it(tmp_path, monkeypatch):
    file = tmp_path / "run.json"
    kept = {}
    for eps in (0.05, 0.01, 0.002):
        monkeypatch.setattr(fingerprints, "REVISION", fingerprints.REVISION + 1)
        result = run(file, eps=eps)
        assert {path: path.read_bytes() for path in kept} == kept
        kept = {path: path.read_bytes() for path in tmp_path.glob("run*.json")}
    assert len(kept) == 3
    assert run(file, eps=0.002).levels == result.levels


def test_a_rare_events_pilot_goes_on_where_it_was_stopped(tmp_path):
    model, text = single_mode({"x": 0}, dx="dW"), "P=? [ F<=1 x >= 5.5 ]"
    options = {"rel_eps": 0.1, "seed": 1, "workers": 1, "checkpoint": tmp_path / "run.json"}
    stopped = check(model, text, max_cost=1.7e6, **options)
    assert "while learning where to split" in stopped.warnings[-1]
    (stored,) = json.loads(options["checkpoint"].read_text())["content"]["runs"]
    assert stored["ledger"]["pilot"]["layout"] is not None
    assert stored["ledger"]["pilot"]["splitting"] is not None
    resumed = check(model, text, **options)
    assert resumed.status == "converged"
    assert resumed.estimate == pytest.approx(reaches(5.5, 1), rel=0.4)
    assert check(model, text, **options).estimate == resumed.estimate


def test_earlier_samples_that_new_paths_contradict_are_not_trusted(tmp_path, monkeypatch):
    """The earlier version is made to give every path one more than its value."""
    model, text = single_mode({"x": 0}, dx="dW"), "E=? [ final(x, 1) ]"
    options = {"eps": 0.05, "seed": 1, "workers": 1, "checkpoint": tmp_path / "run.json"}
    with monkeypatch.context() as earlier:
        columns = Payoff.columns
        earlier.setattr(Payoff, "columns", lambda *arguments: columns(*arguments) + 1)
        earlier.setattr(fingerprints, "REVISION", fingerprints.REVISION - 1)
        assert check(model, text, **options).estimate == pytest.approx(1, abs=0.2)
    assert check(model, text, **options).estimate == pytest.approx(0, abs=0.2)
