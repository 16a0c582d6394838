"""Machine code is reused where it can be, and a faulty cache changes no result."""

import json
import os
import subprocess
import sys

import pytest

from mlmc_plugins import check
from mlmc_plugins.compiler import machine, native, store
from mlmc_plugins.paths import batches, recipe


def test_a_new_value_of_a_parameter_compiles_nothing():
    options = {"method": "fixed", "steps": 4, "samples": [2000, 2000], "seed": 1}
    first = check("thermostat", **options)
    compiled = native.native.cache_info().misses
    second = check("thermostat", parameters={"limit": 20.4, "sigma_on": 0.3, "C": 9}, **options)
    assert native.native.cache_info().misses == compiled
    assert second.estimate != first.estimate


def test_a_long_run_compiles_only_the_quick_substep_anew(monkeypatch):
    passes = []

    def link(*modules, **options):
        passes.append({module for module in modules if "define i64 @pass" in module})
        return native.native(*modules, **options)

    monkeypatch.setattr(machine, "native", link)
    monkeypatch.setattr(batches, "_STEPS_BEFORE_A_QUICK_VERSION", 1000)
    recipe._compiled.cache_clear()
    check("thermostat", eps=0.05, seed=1, workers=1)
    first, quick = passes
    assert first < quick
    assert len(quick - first) == 1


@pytest.mark.slow
def test_a_shared_damaged_or_unwritable_store_changes_no_result(tmp_path):
    def start(store):
        line = "check gbm --method fixed --steps 2 --samples 1000,1000 --seed 1 --json"
        command = [sys.executable, "-m", "mlmc_plugins", *line.split()]
        environment = os.environ | {"MLMC_CACHE_DIR": str(store)}
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)

    def levels(*runs):
        return [json.loads(run.communicate()[0])["results"][0]["levels"] for run in runs]

    store = tmp_path / "store"
    found = levels(start(store), start(store))
    files = sorted(store.iterdir())
    for i, file in enumerate(files):
        content = file.read_bytes()
        file.write_bytes([b"", content[:-9], content[:-9] + b"overwrite"][i % 3])
    found += levels(start(store), start(files[0] / "under a file"))
    assert found == [found[0]] * 4


@pytest.mark.parametrize("folder", [RuntimeError("no home"), KeyError("uid"), "~/.cache"])
def test_with_no_home_folder_nothing_is_stored_and_the_run_goes_on(folder, monkeypatch, tmp_path):
    def user_cache_dir(name):
        if isinstance(folder, Exception):
            raise folder
        return folder

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLMC_CACHE_DIR", raising=False)
    monkeypatch.setattr(store.platformdirs, "user_cache_dir", user_cache_dir)
    for cached in recipe._compiled, native.native, native._object_code:
        cached.cache_clear()
    assert check("brownian", eps=0.01, seed=1, workers=1).estimate == pytest.approx(
        0.5817, abs=0.04
    )
    assert not list(tmp_path.iterdir())


def test_another_version_does_not_load_this_ones_code(monkeypatch, tmp_path):
    monkeypatch.setenv("MLMC_CACHE_DIR", str(tmp_path))
    store.keep("module", b"code")
    assert (store.fetch("module"), store.fetch("module with another constant")) == (b"code", None)
    monkeypatch.setattr(store, "__version__", "next")
    assert store.fetch("module") is None


def test_numba_is_not_used():
    script = "import sys; sys.modules['numba'] = None\n"
    script += "from mlmc_plugins.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", script, "check", "relay", "--eps", "0.05"], check=True)
