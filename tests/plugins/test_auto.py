"""``auto`` chooses a stepper by what it declares, and a plugin's only if the user allows that."""

import dataclasses
import math

import pytest
from plugins.plugin_models import one_mode, twisted

from mlmc_plugins import UsageError, check, hookimpl
from mlmc_plugins.builtin.steppers.euler import Euler
from mlmc_plugins.builtin.steppers.exponential import Exponential
from mlmc_plugins.builtin.steppers.rk4 import RungeKutta
from mlmc_plugins.builtin.steppers.rosenbrock import Rosenbrock
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.equations.linearity import is_linear
from mlmc_plugins.testing import check_stepper

LINEAR = one_mode({"x": 1}, dx="(t - x) * dt + 0.5 * dW")
NONLINEAR = one_mode({"x": 1}, dx="-x^3 * dt + 0.5 * x * dW")
BROWNIAN = one_mode({"x": 1}, dx="dt + dW")
ADDITIVE = one_mode({"x": 1}, dx="-sin(x) * dt + 0.5 * dW")
STIFF = one_mode({"x": 1, "y": 0}, dx="-sin(x) * dt + 0.1 * dW", dy="1e4 * (x - y) * dt")
QUESTION = "E=? [ final(x, 1) ]"


def changed(original, **declarations):
    return dataclasses.dataclass(frozen=True)(type("Mine", (original,), declarations))()


def answer(model, steppers, **options):
    """Ask the question, with a plugin ``mine`` that offers these steppers."""

    class Plugin:
        @hookimpl
        def mlmc_steppers(self):
            return steppers

    options = {"stepper": "auto(allow=mine)", "eps": 0.03, "seed": 1, "workers": 1} | options
    return check(model, options.pop("text", QUESTION), plugins={"mine": Plugin()}, **options)


def chosen(result):
    return f"{result.components['stepper']['plugin']}:{result.components['stepper']['name']}"


@pytest.mark.parametrize(
    ("model", "name", "options"),
    [
        (BROWNIAN, "euler", {}),
        (NONLINEAR, "rk4", {"time_integral": False}),
        (ADDITIVE, "rk4", {"time_integral": True}),
        (LINEAR, "exponential", {}),
        (STIFF, "rosenbrock", {}),
    ],
)
def test_renamed_copies_are_chosen_where_the_built_ins_are(model, name, options):
    originals = {"euler": Euler, "rk4": RungeKutta, "rosenbrock": Rosenbrock}
    originals["exponential"] = Exponential
    copies = {f"my_{key}": changed(original) for key, original in originals.items()}
    ours, theirs = answer(model, copies, stepper="auto"), answer(model, copies)
    assert (chosen(ours), chosen(theirs)) == (f"builtin:{name}", f"mine:my_{name}")
    assert ours.components["stepper"]["options"] == options
    assert theirs.components["stepper"]["options"] == options
    assert (theirs.estimate, theirs.rmse, theirs.cost) == (ours.estimate, ours.rmse, ours.cost)


def test_a_better_stepper_is_chosen_only_if_it_is_allowed():
    steppers = {"quick": changed(RungeKutta, step_cost=0.5), "slow": changed(Euler)}
    assert chosen(answer(NONLINEAR, steppers, stepper=None)) == "builtin:rk4"
    assert chosen(answer(NONLINEAR, steppers, stepper="auto(allow='mine:slow')")) == "builtin:rk4"
    allowed = answer(NONLINEAR, steppers)
    assert chosen(allowed) == "mine:quick"
    assert answer(NONLINEAR, steppers, stepper=allowed.settings["stepper"]).estimate == (
        allowed.estimate
    )


@pytest.mark.parametrize(
    "restriction", [{"noise": "commutative"}, {"linear_only": True}, {"positive_only": True}]
)
def test_a_stepper_is_passed_over_on_a_model_that_it_cannot_solve(restriction):
    steppers = {"narrow": changed(RungeKutta, weak_order=3, **restriction)}
    assert chosen(answer(twisted(), steppers)) == "builtin:rk4"


def test_a_stepper_for_linear_models():
    stepper = changed(RungeKutta, linear_only=True, noise="additive", step_cost=0.5)
    check_stepper(stepper)
    assert (
        chosen(answer(LINEAR, {"linear": stepper}, text="E=? [ integral(x, 1) ]")) == "mine:linear"
    )
    with pytest.raises(UsageError, match="solves only linear equations"):
        check(one_mode({"x": 1}, dx="-x^3 * dt + dW"), QUESTION, stepper=stepper)


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("(2 * t - x / 3 + 1) * dt + 0.2 * x * dW", True),
        ("-exp(k) * x * dt + dW", True),
        ("-t * x * dt + dW", False),
        ("dt / x + dW", False),
        ("(x > 0 ? -1 : 1) * dt + dW", False),
        ("-x * dt + abs(x) * dW", False),
    ],
)
def test_which_models_are_linear(equation, expected):
    """The variable k has no equation, so it is constant between transitions."""
    assert is_linear(dynamics_of(one_mode({"x": 1, "k": 0}, dx=equation))) is expected


class ExactGrowth:
    """Solves dx = x dW exactly."""

    weak_order = math.inf

    def step(self, step):
        return step.x * math.e ** (step.dW - step.dt / 2)


def test_an_exact_stepper_does_not_make_a_crossing_exact():
    """The Brownian bridge is exact for log x and not for x, so finer levels are still needed."""
    model, text = one_mode({"x": 1}, dx="x * dW"), "P=? [ F<=1 x >= 2 ]"
    result = answer(model, {"exact": ExactGrowth()}, text=text)
    assert chosen(result) == "mine:exact"
    assert len(result.levels) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepper": "auto(allow=yours)"}, "cannot allow 'yours'.*mine:own"),
        ({"stepper": "auto(alow=mine)"}, "the one option of auto is allow"),
        ({"stepper": "auto(allow=true)"}, "the one option of auto is allow"),
        ({"method": "paper"}, "does not choose a stepper"),
    ],
)
def test_faulty_requests_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        answer(LINEAR, {"own": changed(Euler)}, **options)
