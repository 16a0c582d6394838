"""Checkpoints on real disks: shared, full, read-only and linked."""

import ctypes
import errno
import fcntl
import os
import resource
import signal
import stat
import sys

import pytest
from cli.cli_helpers import QUICK, mlmc
from execution.process_helpers import ENDLESS, running, saved_cost

from mlmc_plugins import UsageError, check

LINE = f"check thermostat {QUICK} --json --checkpoint"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.json"


def run(file, eps=0.02, **options):
    return check("thermostat", **{"eps": eps, "seed": 1, "checkpoint": file, **options})


def test_a_second_run_is_refused_until_the_first_is_killed(file):
    link = file.with_name("link.json")
    link.symlink_to(file)
    shorter = ENDLESS.replace("2e9", "100").replace("1e13", "1")
    with running(ENDLESS, "--workers=1", "--checkpoint", file) as job:
        job.wait_until(lambda: saved_cost(file))
        for name in (file, link):
            refused = mlmc(shorter, "--checkpoint", name)
            assert (refused.status, refused.out) == (2, "")
            assert "is in use by another run" in refused.err
        job.signal_all(signal.SIGKILL)
        job.finish()
    cost = saved_cost(file)
    assert mlmc(shorter, "--checkpoint", file).json["results"][0]["cost"] == cost


def test_a_refusal_frees_the_file(file):
    first = run(file)
    with pytest.raises(UsageError, match="seed 1") as _kept_with_its_frames:
        run(file, seed=2)
    assert run(file).estimate == first.estimate


def test_without_locks_it_warns_and_saves(file, monkeypatch):
    def flock(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(fcntl, "flock", flock)
    result = run(file)
    assert any("without locks" in warning for warning in result.warnings)
    assert saved_cost(file) == result.cost


@pytest.mark.parametrize("existing", [False, True])
def test_a_failed_write_does_not_cost_the_answer(file, existing):
    def limit_files():
        room = 800  # For the warning on standard error, but for no checkpoint.
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    if existing:
        run(file, eps=0.1, max_cost=1000)
    before = saved_cost(file)
    with running(LINE, file, prepare=limit_files, PYTHONDONTWRITEBYTECODE="1") as job:
        result = job.result(status=0)
        assert job.errors.count("warning: cannot write the checkpoint") == 1
    assert result["status"] == "converged"
    assert any("cannot write the checkpoint" in warning for warning in result["warnings"])
    assert saved_cost(file) == before
    assert not list(file.parent.glob("*.tmp"))


def test_saving_resumes_when_there_is_room_again(file, monkeypatch):
    failures, fsync = [OSError(errno.ENOSPC, "No space left on device")], os.fsync

    def full_once(descriptor):
        if failures:
            raise failures.pop()
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", full_once)
    result = run(file)
    assert not failures
    assert (saved_cost(file), result.warnings) == (result.cost, ())


def obey_permissions():
    """Root writes anywhere, unless it gives up the capability to."""
    if os.geteuid() == 0 and sys.platform == "linux":
        pr_capbset_drop, cap_dac_override = 24, 1
        assert ctypes.CDLL(None).prctl(pr_capbset_drop, cap_dac_override, 0, 0, 0) == 0


@pytest.mark.slow
@pytest.mark.parametrize("protected", ["file", "folder"])
def test_a_read_only_checkpoint_is_read_and_left_as_it_is(tmp_path, file, protected):
    finished = run(file)
    for hidden in tmp_path.glob(".*"):  # As in a copy of the checkpoint alone.
        hidden.unlink()
    before = file.read_bytes(), file.stat().st_ino
    (file if protected == "file" else tmp_path).chmod(0o555)
    with running(LINE, file, prepare=obey_permissions) as job:
        assert (job.result(status=0)["estimate"], job.errors) == (finished.estimate, "")
    tighter = LINE.replace("--eps 0.02", f"--eps {finished.rmse / 2}")
    with running(tighter, file, prepare=obey_permissions) as job:
        assert job.result(status=0)["cost"] > finished.cost
        assert "Permission denied" in job.errors
    assert (file.read_bytes(), file.stat().st_ino) == before


def test_a_link_is_followed_and_permissions_are_kept(tmp_path, file):
    (tmp_path / "scratch").mkdir()
    target = tmp_path / "scratch" / "kept.json"
    file.symlink_to("scratch/kept.json")
    loose = run(file)
    target.chmod(0o600)
    tight = run(file, eps=loose.rmse / 2)
    assert file.is_symlink()
    assert saved_cost(target) == tight.cost > loose.cost
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("name", "reason"),
    [("typo/run.json", "No such file"), ("folder", "not a plain file"), ("loop", "cannot be read")],
)
def test_a_wrong_path_is_refused_at_once(tmp_path, name, reason):
    (tmp_path / "folder").mkdir()
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(UsageError, match=reason):
        run(tmp_path / name)
    assert not (tmp_path / "typo").exists()
    assert (tmp_path / "loop").is_symlink()
