"""Choosing components: names, options, objects, and plugins given at run time."""

import json
import subprocess
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest

from mlmc_plugins.builtin.smoothers.cubic import Cubic
from mlmc_plugins.errors import ComponentError, UsageError
from mlmc_plugins.plugins.compatibility import check_combination
from mlmc_plugins.plugins.hookspecs import hookimpl
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.protocols import Smoother, Stepper


@dataclass(frozen=True)
class Ramp:
    """A ramp.

    More about it.
    """

    slope: float = 1.0
    side: str = "left"
    sharp: bool = False
    knots: tuple = ()

    def smooth(self, u):
        return np.clip((1 - self.slope * u) / 2, 0, 1)


def offering(**smoothers):
    return SimpleNamespace(mlmc_smoothers=hookimpl(lambda: smoothers))


def registry(**plugins):
    return Registry(plugins, third_party=False)


def test_a_name_gives_the_built_in_and_its_origin():
    selected = registry().select("smoother", "cubic")
    assert selected.component == Cubic()
    assert (selected.kind, selected.name, selected.spec) == ("smoother", "cubic", "builtin:cubic")
    assert selected.describe()["distribution"] == "mlmc-plugins"


def test_options_are_set_and_the_spec_selects_them_again():
    host = registry(mine=offering(ramp=Ramp()))
    selected = host.select("smoother", "ramp(slope=2, side=right, sharp=true, knots=(-1, 0.5))")
    assert selected.component == Ramp(2.0, "right", True, (-1, 0.5))
    assert host.select("smoother", selected.spec) == selected
    assert host.select("smoother", "ramp").component == Ramp()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("tamed(powr=1)", "no option 'powr'; its options are power"),
        ("euler(power=1)", "it takes none"),
        ("sdeint.stratHeun(calculus=ito)", "it takes none"),
        ("tamed(power=high)", "must be a number, not 'high'"),
        ("tamed(power=true)", "must be a number"),
        ("tamed(power=0.1)", "at least 0.5"),
        ("tamed(1)", "cannot read"),
        ("tamed(power=1", "cannot read"),
        ("tamed(power=1, power=2)", "cannot read"),
        ("tamed(power=1)(power=2)", "cannot read"),
        ("tamed(power=abs(-1))", "cannot read"),
        ("", "cannot read"),
        (
            "eulr",
            "did you mean euler. Known: euler, exponential, milstein, rk4, rosenbrock, tamed, sde",
        ),
        ("other:euler", "no stepper other:euler.*Known: builtin:euler"),
        ("stratKP2iS", "refused: .*never becomes implicit"),
        ("sdeint.stratKP2iS", "refused: .*never becomes implicit"),
    ],
)
def test_a_bad_spec_is_refused_with_the_reason(spec, message):
    with pytest.raises(UsageError, match=message):
        registry().select("stepper", spec)


@pytest.mark.parametrize("prefix", ["", "sdeint."])
@pytest.mark.parametrize(("alias", "name"), [("itoint", "itoSRI2"), ("stratint", "stratSRS2")])
def test_an_alias_is_the_component_itself(prefix, alias, name):
    host = registry()
    assert host.select("stepper", prefix + alias) == host.select("stepper", f"sdeint.{name}")


def test_a_plugin_keeps_a_name_that_it_shares_with_a_built_in():
    host = registry(mine=offering(cubic=Ramp()))
    assert host.select("smoother", "cubic").describe()["plugin"] == "mine"
    assert host.select("smoother", "builtin:cubic").component == Cubic()
    assert host.default("smoother", "cubic").component == Cubic()
    built_in, mine = (entry for entry in host.listing().components if entry.name == "cubic")
    assert (built_in.shadowed_by, mine.shadows) == (("mine:cubic",), ("builtin:cubic",))


def test_a_name_that_two_plugins_offer_needs_the_plugin():
    host = registry(a=offering(ramp=Ramp(1.0)), b=offering(ramp=Ramp(2.0)))
    with pytest.raises(UsageError, match=r"a:ramp .* or b:ramp"):
        host.select("smoother", "ramp")
    assert host.select("smoother", "b:ramp").component.slope == 2
    clashes = [entry.clashes_with for entry in host.listing().components if entry.name == "ramp"]
    assert clashes == [("b:ramp",), ("a:ramp",)]


def test_registries_share_nothing():
    registry(mine=offering(ramp=Ramp())).select("smoother", "ramp")
    with pytest.raises(UsageError, match="no smoother ramp"):
        registry().select("smoother", "ramp")


def test_plugins_in_a_sequence_are_named_after_themselves():
    class Mine:
        @hookimpl
        def mlmc_smoothers(self):
            return {"ramp": Ramp()}

    assert Registry([Mine()]).select("smoother", "ramp").spec == "Mine:ramp"
    for plugins, message in [
        ([Mine(), Mine()], "two plugins are called Mine"),
        ([Mine], r"is a class; give a module or an instance, Mine\(\)"),
        (Mine(), "must be a list"),
        ({"builtin": Mine()}, "cannot be called 'builtin'"),
        ([object()], "contributes nothing"),
    ]:
        with pytest.raises(UsageError, match=message):
            Registry(plugins)


def test_an_object_is_described_by_its_class_and_options():
    selected = registry().select("smoother", Ramp(np.inf, knots=(np.arange(2), abs, {"b", "a"})))
    described = json.loads(json.dumps(selected.describe(), allow_nan=False))
    assert described["class"].endswith("test_registry.Ramp")
    assert described["options"]["knots"] == [[0, 1], "builtins.abs", ["a", "b"]]
    assert selected.declared("order") == Smoother.order


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (Ramp, "is a class"),
        (Ramp(), r"has no method step\(\)"),
        (type("Lazy", (Stepper,), {})(), r"has no method step\(\)"),
        (SimpleNamespace(step=abs, calculus="Ito"), "must be one of 'ito', 'stratonovich'"),
        (SimpleNamespace(step=abs, needs="area"), "must be a set"),
        (SimpleNamespace(step=abs, weak_order=0), "must be a positive number"),
    ],
)
def test_an_object_of_the_wrong_form_is_refused(component, message):
    with pytest.raises(UsageError, match=message):
        registry().select("stepper", component)


def test_a_selection_travels_to_a_worker_and_blames_by_name():
    selected = registry().select("stepper", "tamed(power=1)")
    copy = cloudpickle.loads(cloudpickle.dumps(selected))
    assert copy == selected
    cause = ZeroDivisionError("oops")
    error = copy.blame(cause)
    assert isinstance(error, ComponentError)
    assert error.__cause__ is cause
    assert all(word in str(error) for word in ("tamed", "mlmc-plugins", "ZeroDivisionError: oops"))


def test_the_listing_has_summaries_options_aliases_and_refusals():
    listing = json.loads(json.dumps(registry(mine=offering(ramp=Ramp())).listing().to_dict()))
    entries = {entry["name"]: entry for entry in listing["components"]}
    assert all(entry["summary"] for entry in entries.values())
    assert entries["ramp"]["summary"] == "A ramp."
    assert entries["tamed"]["options"] == {"power": 0.5}
    assert entries["itoint"]["alias_of"] == "sdeint.itoSRI2"
    assert {refusal["name"] for refusal in listing["refused"]} == {
        "stratKP2iS",
        "sdeint.stratKP2iS",
    }


def test_listing_imports_nothing_heavy():
    code = (
        "import sys; from mlmc_plugins.plugins.registry import Registry;"
        "Registry(third_party=False).listing();"
        "print(sorted({'llvmlite', 'scipy', 'sdeint'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def combine(stepper, coupling, noise):
    host = registry()
    return check_combination(
        host.select("stepper", stepper), host.select("coupling", coupling), noise
    )


def test_a_stepper_is_refused_for_noise_wider_than_its_own():
    stepper = SimpleNamespace(step=abs, noise="commutative")
    assert combine(stepper, "brownian", "additive") == []
    with pytest.raises(UsageError, match="only for commutative noise"):
        combine(stepper, "brownian", "general")


def test_areas_are_required_of_a_coupling_only_where_they_matter():
    assert combine("sdeint.itoSRI2", "antithetic", "commutative") == []
    assert combine("sdeint.itoSRI2", "brownian", "general") == []
    with pytest.raises(UsageError, match=r"needs Lévy areas.*antithetic"):
        combine("sdeint.itoSRI2", "antithetic", "general")


def test_milstein_warns_when_it_loses_its_order():
    (warning,) = combine("milstein", "brownian", "general")
    assert "antithetic" in warning
    assert combine("milstein", "antithetic", "general") == []
    assert combine("milstein", "brownian", "commutative") == []
    assert combine("euler", "brownian", "general") == []
