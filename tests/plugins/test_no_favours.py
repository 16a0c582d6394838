"""A third party's copy of a built-in, under another name, is treated as the built-in is."""

import dataclasses
import re

import numpy as np
import pytest
from cli.cli_helpers import mlmc

from hybrid_models import ModelError, build
from mlmc_plugins import UsageError, cdf, check, hookimpl, simulate, sweep
from mlmc_plugins.api import monotone
from mlmc_plugins.paths import recipe
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.simulation.crossing import RULES
from mlmc_plugins.testing import check_functional

BUILT_INS = Registry(third_party=False)
FUNCTIONALS = [e.name for e in BUILT_INS.listing().components if e.kind == "functional"]


def copy_of(kind, name, **declarations):
    """Return an instance of a new class that has the built-in's code and declarations."""
    original = type(BUILT_INS.default(kind, name).component)
    return dataclasses.dataclass(frozen=True)(type("Copy", (original,), declarations))()


class Offering:
    """A plugin that offers these functionals."""

    def __init__(self, **functionals):
        self._functionals = functionals

    @hookimpl
    def mlmc_functionals(self):
        return self._functionals


COPIES = Offering(**{f"my_{name}": copy_of("functional", name) for name in FUNCTIONALS})


def renamed(text):
    return re.sub(rf"\b({'|'.join(FUNCTIONALS)})\(", r"my_\1(", text)


def drawn_boundaries(simulation):
    return [(b.kind, b.side, b.t[0], b.t[-1], b.value[-1]) for b in simulation.boundaries]


def test_properties_share_paths_as_they_do_with_the_built_in():
    texts = ["E=? [ final(x, 1) ]", "E=? [ final(x^2, 1) ]"]
    options = {"eps": 0.05, "seed": 1, "workers": 1, "plugins": [COPIES]}
    ours = check("brownian", texts, **options)
    theirs = check("brownian", [*map(renamed, texts)], **options)
    assert [(r.estimate, r.cost) for r in theirs] == [(r.estimate, r.cost) for r in ours]
    assert theirs[0].cost == theirs[1].cost


@pytest.mark.parametrize(
    "text",
    [
        "P=? [ final(x, 1) > 3 ]",
        "P=? [ maximum(x, 1) < 0.5 ]",
        "P=? [ minimum(x, 1) > -0.5 ]",
        "E=? [ exit_time(x < 2, 1) ]",
        "E=? [ hitting_time(abs(x) >= 0.5) ]",
        "E=? [ at_hit(x, abs(x) >= 0.5) ]",
        "E=? [ longest(x > 0.5, 1) ]",
    ],
)
def test_a_picture_shows_the_same_boundaries_and_paths(text):
    options = {"paths": 1, "seed": 1, "plugins": [COPIES]}
    ours, theirs = (simulate("brownian", each, **options) for each in (text, renamed(text)))
    assert drawn_boundaries(theirs) == drawn_boundaries(ours) != []
    np.testing.assert_array_equal(theirs.paths[0].values["x"], ours.paths[0].values["x"])


@pytest.mark.parametrize(
    "text",
    [
        "E=? [ integral(x <= c, 1) ]",
        "E=? [ count(sin(9 * t) > 0.5, c) ]",
        "E=? [ longest(sin(t) > 0.5, c) ]",
    ],
)
def test_a_curve_has_the_same_samples_and_is_made_monotone(text, monkeypatch):
    fitted = []
    monkeypatch.setattr(monotone, "never_falling", lambda found, _: fitted.append(found) or found)
    options = {"vary": {"c": [1, 2, 3, 4]}, "eps": 0.1, "seed": 1, "workers": 1}
    ours, theirs = (
        [(r.estimate, r.cost) for r in sweep("brownian", each, plugins=[COPIES], **options)]
        for each in (text, renamed(text))
    )
    assert theirs == ours
    assert len(fitted) == 2


def test_a_false_integrates_fails_the_conformance_check():
    with pytest.raises(AssertionError, match="negative on a positive path"):
        check_functional(copy_of("functional", "integral", finish=lambda _, state, last: -state))
    with pytest.raises(AssertionError, match="declares integrates, so it must need"):
        check_functional(copy_of("functional", "maximum", integrates=True))


def test_an_exit_time_cannot_be_compared_with_its_horizon():
    with pytest.raises(UsageError, match="my_exit_time stops at its horizon 1"):
        check("brownian", "P=? [ my_exit_time(x < 1, 1) <= 1 ]", plugins=[COPIES])


@pytest.mark.parametrize("prefix", ["", "my_"])
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ("final(x)", UsageError, r"write \w*final\(expression, horizon\)"),
        ("maximum(1, x)", ModelError, "The expression of the state comes first"),
        ("maximum(x, 0)", ModelError, "must be positive"),
    ],
)
def test_faulty_arguments_get_the_same_error(prefix, call, error, message):
    for command in (check, simulate):
        with pytest.raises(error, match=message):
            command("brownian", f"P=? [ {prefix}{call} < 1 ]", plugins=[COPIES])


def test_a_built_in_name_brings_no_treatment_with_it():
    """This ``exit_time`` is in hundredths, so values beyond its horizon have a meaning."""

    def finish(self, state, last):
        return 100 * state

    hundredths = copy_of("functional", "exit_time", finish=finish, value_is=None)
    model = build(initial={"x": "uniform(0.2, 0.8)"}, modes={"only": {"dx": "dt"}})
    options = {"plugins": [Offering(exit_time=hundredths)], "eps": 0.02, "seed": 1, "workers": 1}
    result = check(model, "P=? [ exit_time(x < 1, 1) <= 50 ]", **options)
    assert abs(result.estimate - 0.5) < 4 * result.rmse
    assert max(cdf(model, "exit_time(x < 1, 1)", **options).points) > 70


def test_a_false_value_is_fails_the_conformance_check():
    with pytest.raises(AssertionError, match="value_is = 'last', but gives another value"):
        check_functional(copy_of("functional", "maximum", value_is="last"))
    with pytest.raises(AssertionError, match="needs must include 'low'"):
        check_functional(copy_of("functional", "maximum", value_is="low"))


class NumPyEuler:
    cacheable = True

    def step(self, step):
        return step.x + step.drift() * step.dt


class CalledEuler(NumPyEuler):
    traceable = False


@pytest.mark.parametrize(
    ("stepper", "is_reused"),
    [
        (copy_of("stepper", "euler"), True),
        (copy_of("stepper", "euler", cacheable=False), False),
        (NumPyEuler(), True),
        (CalledEuler(), False),  # A program that calls it holds the parameters' values.
    ],
)
def test_a_program_is_reused_if_its_components_allow_it(stepper, is_reused):
    model = build(parameters={"v": 1}, initial={"x": 0}, modes={"only": {"dx": "v * dt"}})
    options = {"stepper": stepper, "horizon": 1, "steps": 1, "paths": 1}
    simulate(model, **options)
    compiled = recipe._compiled.cache_info().misses
    (path,) = simulate(model, parameters={"v": 2}, **options)
    assert path.values["x"][-1] == 2
    assert (recipe._compiled.cache_info().misses == compiled) is is_reused


def test_the_help_names_every_crossing_rule():
    """The help lists them itself, since importing the rules would make it slow."""
    text = mlmc("check --help").out.partition("--crossing")[2].partition(" --")[0]
    assert [name for name in RULES if name not in text] == []
