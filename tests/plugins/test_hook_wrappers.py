"""A plugin may use either of pluggy's styles of hook wrapper."""

from types import SimpleNamespace

import pytest

from mlmc_plugins import UsageError, hookimpl
from mlmc_plugins.plugins.registry import Registry


class Ramp:
    def smooth(self, u):
        return (1 - u) / 2


def new_style(change):
    @hookimpl(wrapper=True, specname="mlmc_smoothers")
    def wrapper():
        return change((yield))

    return wrapper


def old_style(change):
    @hookimpl(hookwrapper=True, specname="mlmc_smoothers")
    def wrapper():
        outcome = yield
        if outcome.exception is None:
            outcome.force_result(change(outcome.get_result()))

    return wrapper


def offered(wrapper, **hooks):
    plugin = SimpleNamespace(wrapper=wrapper, **{k: hookimpl(f) for k, f in hooks.items()})
    components = Registry({"mine": plugin}, third_party=False).listing().to_dict()["components"]
    return {each["name"] for each in components if each["origin"]["plugin"] == "mine"}


pytestmark = pytest.mark.parametrize("style", [new_style, old_style])


@pytest.mark.parametrize(
    ("change", "names"),
    [
        (lambda results: results, {"ramp"}),
        (lambda results: [*results, {"added": Ramp()}], {"ramp", "added"}),
        (lambda results: [{"renamed": results[0]["ramp"]}], {"renamed"}),
    ],
)
def test_a_wrapper_may_pass_on_add_to_or_replace_the_results(style, change, names):
    assert offered(style(change), mlmc_smoothers=lambda: {"ramp": Ramp()}) == names


def test_a_wrapper_may_be_the_only_hook(style):
    assert offered(style(lambda results: [*results, {"added": Ramp()}])) == {"added"}


def test_a_wrapper_that_can_have_no_effect_is_told_why(style):
    with pytest.raises(UsageError, match="sees the results of its own plugin alone"):
        offered(style(lambda results: results))


@pytest.mark.parametrize("change", [lambda results: None, lambda results: results[0]])
def test_a_wrappers_bad_result_is_blamed_on_it(style, change):
    with pytest.raises(UsageError, match="a wrapper of mlmc_smoothers must give back a list"):
        offered(style(change), mlmc_smoothers=lambda: {"ramp": Ramp()})


def test_a_wrapper_does_not_hide_a_hook_that_returns_nothing(style):
    with pytest.raises(UsageError, match=r"must return a mapping .* not NoneType"):
        offered(style(lambda results: [*results, {"added": Ramp()}]), mlmc_smoothers=lambda: None)
