"""Installed plugins, sound and broken, found through real entry points."""

import importlib
import sys

import pytest

from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.registry import Registry

PREAMBLE = """
from mlmc_plugins.builtin.functionals.final import Final
from mlmc_plugins.builtin.smoothers.linear import Linear
from mlmc_plugins.plugins.hookspecs import hookimpl
"""
SOUND = "@hookimpl\ndef mlmc_smoothers(): return {'ramp': Linear()}\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a distribution of one module, as an installer would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("MLMC_NO_PLUGINS", raising=False)
    modules = []

    def install(distribution, source, name=None):
        module = f"{distribution}_module"
        modules.append(module)
        (tmp_path / f"{module}.py").write_text(PREAMBLE + source)
        info = tmp_path / f"{distribution}-2.5.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Name: {distribution}\nVersion: 2.5\n")
        (info / "entry_points.txt").write_text(f"[mlmc_plugins]\n{name or distribution} = {module}")
        importlib.invalidate_caches()
        return module

    yield install
    for module in modules:
        sys.modules.pop(module, None)


def failures(registry):
    return {failure.origin.distribution: failure.reason for failure in registry.listing().failed}


def test_an_installed_component_knows_its_distribution(install):
    install("ramps", SOUND, name="my-ramps")
    selected = Registry().select("smoother", "my-ramps:ramp")
    assert selected.describe() == {
        "name": "ramp",
        "plugin": "my-ramps",
        "distribution": "ramps",
        "version": "2.5",
        "options": {},
    }
    assert "ramps 2.5" in str(selected.blame(ValueError("oops")))


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import no_such_module", "cannot import broken_module: ModuleNotFoundError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("", "contributes nothing"),
        ("@hookimpl\ndef mlmc_steppers(): return {}", "contributes nothing"),
        (SOUND + "@hookimpl\ndef mlmc_stepers(): return {}", "there is no hook mlmc_stepers"),
        (SOUND + "def mlmc_steppers(): return {}", "mlmc_steppers lacks the decorator"),
        ("@hookimpl\ndef mlmc_steppers(model): return {}", "declared wrongly"),
        ("@hookimpl\ndef mlmc_steppers(): 1 / 0", "mlmc_steppers raised ZeroDivisionError"),
        ("@hookimpl\ndef mlmc_steppers(): raise SystemExit", "SystemExit"),
        (SOUND + "@hookimpl\ndef mlmc_steppers(): pass", "must return a mapping"),
        ("@hookimpl\ndef mlmc_smoothers(): return [Linear()]", "not list"),
        ("@hookimpl\ndef mlmc_smoothers(): return {'a': Linear}", "a is a class"),
        ("@hookimpl\ndef mlmc_steppers(): return {'a': Linear()}", "a is not a stepper"),
        ("@hookimpl\ndef mlmc_smoothers(): return {'a:b': Linear()}", "'a:b' is not a name"),
        ("@hookimpl\ndef mlmc_smoothers(): return {'auto': Linear()}", "reserved"),
        ("@hookimpl\ndef mlmc_functionals(): return {'a-b': Final()}", "cannot call 'a-b'"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_rest_work(install, source, reason):
    install("broken", source)
    install("sound", SOUND)
    registry = Registry()
    assert reason in failures(registry)["broken"]
    assert registry.select("smoother", "ramp").spec == "sound:ramp"


def test_an_unknown_name_mentions_the_plugins_that_failed(install):
    install("broken", "import no_such_module")
    with pytest.raises(UsageError, match=r"Not loaded: plugin broken.*no_such_module"):
        Registry().select("smoother", "ramp")


def test_an_optional_hook_of_a_later_version_is_ignored(install):
    install("early", SOUND + "@hookimpl(optionalhook=True)\ndef mlmc_reporters(): return {}")
    assert Registry().select("smoother", "ramp").spec == "early:ramp"


def test_a_repeated_or_reserved_plugin_name_is_reported(install):
    install("first", SOUND, name="twin")
    install("second", SOUND, name="twin")
    install("third", SOUND, name="builtin")
    reasons = failures(Registry())
    assert "second" in reasons["first"]
    assert "first" in reasons["second"]
    assert "taken" in reasons["third"]


def test_a_plugin_both_installed_and_given_does_not_clash_with_itself(install):
    module = importlib.import_module(install("sound", SOUND))
    assert Registry([module]).select("smoother", "ramp").spec == "sound:ramp"


def test_what_a_plugin_prints_stays_out_of_the_results(install, capsys):
    install("chatty", SOUND + "print('hello')")
    Registry().listing()
    assert capsys.readouterr() == ("", "hello\n")


def test_defaults_import_no_plugin(install):
    module = install("sound", SOUND)
    Registry().default("stepper", "euler")
    assert module not in sys.modules


@pytest.mark.parametrize("by_environment", [False, True])
def test_plugins_can_be_switched_off(install, monkeypatch, by_environment):
    module = install("sound", SOUND)
    if by_environment:
        monkeypatch.setenv("MLMC_NO_PLUGINS", "1")
    registry = Registry(third_party=by_environment)
    with pytest.raises(UsageError, match="switched off"):
        registry.select("smoother", "ramp")
    assert module not in sys.modules


def test_a_plugin_that_is_installed_edited_or_removed_between_two_calls_is_seen(install, tmp_path):
    assert not Registry().offers("smoother", "ramp")
    module = install("ramps", SOUND)
    assert Registry().select("smoother", "ramp").origin.plugin == "ramps"
    points = tmp_path / "ramps-2.5.dist-info" / "entry_points.txt"
    points.write_text(f"[mlmc_plugins]\nrenamed = {module}")
    assert Registry().select("smoother", "ramp").origin.plugin == "renamed"
    points.unlink()
    assert not Registry().offers("smoother", "ramp")
