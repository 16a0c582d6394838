"""The sdeint steppers against sdeint itself, and steppers made from other functions."""

import functools

import numpy as np
import pytest
import sdeint
from plugins.plugin_models import one_mode, twisted, uneven_step

from mlmc_plugins.builtin.steppers.adaptor.wrapper import sdeint_stepper
from mlmc_plugins.errors import UsageError
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.testing import check_stepper

NAMES = ["itoEuler", "itoSRI2", "stratHeun", "stratSRS2"]


def G(state, t):
    x, y = state
    return np.array([[np.cos(y), 0.3 * np.sin(x + t)], [0.2, np.sin(x)]])


def ito_drift(state, t):
    x, y = state
    return np.array([np.sin(y) - x, np.cos(t) - x * y / 2])


def stratonovich_drift(state, t):
    x, y = state
    push = 0.3 * np.sin(x + t)
    correction = [-0.2 * np.sin(y) + 0.3 * np.cos(x + t) * push, np.cos(x) * push]
    return ito_drift(state, t) - np.array(correction) / 2


def direct(function, f, step, integrals=None):
    """The twisted model, written by hand, with one call a path."""
    after = step.x.copy()
    for p in np.flatnonzero(step.dt):
        t, h, dW = step.t[p], step.dt[p], step.dW[:, p]
        J = np.outer(dW, dW) / 2 + step.area[:, :, p]
        noise = {"I": {"I": (J - h * np.eye(2) / 2)[None]}, "J": {"J": J[None]}, None: {}}
        span = np.array([t, t + h])
        after[:, p] = function(f, G, step.x[:, p], span, dW=dW[None], **noise[integrals])[-1]
    return after


def built_in(name):
    return Registry().default("stepper", f"sdeint.{name}").component


def assert_same(a, b):
    np.testing.assert_allclose(a, b, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "f", "integrals"),
    [
        ("itoEuler", ito_drift, None),
        ("itoSRI2", ito_drift, "I"),
        ("stratHeun", stratonovich_drift, None),
        ("stratSRS2", stratonovich_drift, "J"),
    ],
)
def test_a_batch_equals_one_call_a_path(name, f, integrals):
    stepper = built_in(name)
    step = uneven_step(twisted(), stepper.calculus, n=50)
    assert_same(stepper.step(step), direct(getattr(sdeint, name), f, step, integrals))


@pytest.mark.parametrize("name", NAMES)
def test_sdeint_is_called_once_for_a_batch(name, monkeypatch):
    real, calls = getattr(sdeint, name), []
    monkeypatch.setattr(sdeint, name, lambda *a, **k: calls.append(name) or real(*a, **k))
    built_in(name).step(uneven_step(twisted(), built_in(name).calculus, n=4096))
    assert calls == [name]


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_too_large_for_one_call_gives_the_same(name, monkeypatch):
    step = uneven_step(twisted(), built_in(name).calculus)
    whole = built_in(name).step(step)
    monkeypatch.setattr("mlmc_plugins.builtin.steppers.adaptor.calls._MOST_ENTRIES", 40)
    assert_same(built_in(name).step(step), whole)


@pytest.mark.parametrize("name", NAMES)
def test_a_model_without_noise(name):
    step = uneven_step(one_mode({"x": 1}, dx="-x * dt"), built_in(name).calculus)
    growth = 1 - step.dt + (0 if name == "itoEuler" else step.dt**2 / 2)
    assert_same(built_in(name).step(step), step.x * growth)


def test_sdeints_own_functions_give_the_built_ins():
    assert sdeint_stepper(sdeint.stratHeun) == built_in("stratHeun")
    assert sdeint_stepper(sdeint.itoint) == built_in("itoSRI2")


def norm_tamed(f, G, y0, tspan, dW=None):
    """Wrong if it is handed a whole batch as one state."""
    h, drift = tspan[1] - tspan[0], f(y0, tspan[0])
    move = drift * h / (1 + h * np.linalg.norm(drift)) + G(y0, tspan[0]) @ dW[0]
    return np.array([y0, y0 + move])


def midpoint(f, G, y0, tspan, dW=None):
    h = tspan[1] - tspan[0]
    half = y0 + (f(y0, tspan[0]) * h + G(y0, tspan[0]) @ dW[0]) / 2
    return np.array([y0, y0 + f(half, tspan.mean()) * h + G(half, tspan.mean()) @ dW[0]])


def test_any_function_is_called_once_a_path():
    step = uneven_step(twisted())
    after = sdeint_stepper(norm_tamed, calculus="ito").step(step)
    assert_same(after, direct(norm_tamed, ito_drift, step))


def test_a_function_that_takes_integrals_gets_them_and_their_calculus():
    stepper = sdeint_stepper(lambda *args, dW, J: sdeint.stratSRS2(*args, dW=dW, J=J))
    assert (stepper.calculus, stepper.needs) == ("stratonovich", {"area"})
    step = uneven_step(twisted(), "stratonovich")
    assert_same(stepper.step(step), built_in("stratSRS2").step(step))


def test_a_runge_kutta_scheme_can_be_batched():
    stepper = sdeint_stepper(midpoint, calculus="stratonovich", commutative_order=1, batched=True)
    step = uneven_step(twisted(), "stratonovich")
    assert_same(stepper.step(step), direct(midpoint, stratonovich_drift, step))
    check_stepper(stepper)


def test_a_false_claim_to_be_batchable_is_caught():
    with pytest.raises(ValueError, match="drop batched=True"):
        sdeint_stepper(norm_tamed, calculus="ito", batched=True).step(uneven_step(twisted()))


def test_a_function_that_draws_noise_of_its_own_is_caught():
    stepper = sdeint_stepper(lambda *args, dW: sdeint.itoSRI2(*args, dW=dW), calculus="ito")
    with pytest.raises(ValueError, match="must take all its noise from dW, I or J"):
        stepper.step(uneven_step(twisted()))


def test_a_function_that_returns_only_the_end_is_caught():
    stepper = sdeint_stepper(lambda *args, dW: midpoint(*args, dW)[-1], calculus="stratonovich")
    with pytest.raises(ValueError, match="one row for each time"):
        stepper.step(uneven_step(twisted()))


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (sdeint.stratKP2iS, {}, "never becomes implicit"),
        (functools.partial(sdeint.stratKP2iS, rtol=1e-6), {}, "never becomes implicit"),
        (sdeint.stratHeun, {"calculus": "ito"}, "solves stratonovich equations"),
        (midpoint, {}, "say which equations midpoint solves"),
        (lambda f, G, y0, tspan: None, {"calculus": "ito"}, "no parameter dW"),
        (lambda f, G, y0, tspan, dW, J: None, {"batched": True}, "cannot be batched"),
        ("itoEuler", {}, "takes a function"),
    ],
)
def test_what_cannot_be_wrapped_is_refused(function, options, message):
    with pytest.raises(UsageError, match=message):
        sdeint_stepper(function, **options)
