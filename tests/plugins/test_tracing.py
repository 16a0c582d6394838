"""A component in NumPy is compiled only where that gives the numbers that calling it gives."""

import dataclasses
import functools
import math
import time

import numpy as np
import pytest
import sdeint
from plugins.plugin_models import twisted
from plugins.test_compiled_and_numpy import Antithetic, Folding
from plugins.test_sdeint import NAMES, built_in, midpoint, norm_tamed

from hybrid_models import build
from mlmc_plugins import Step, check, hookimpl, sdeint_stepper
from mlmc_plugins.api.options import CheckOptions
from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import Tuning
from mlmc_plugins.paths.recipe import compiled
from mlmc_plugins.plugins.purity import is_pure

TEXT = "E=? [ final(x * y, 1) ]"
OPTIONS = {"method": "fixed", "steps": 2, "samples": [20, 20], "seed": 1}


def calls_python(model, text=TEXT, **options):
    session = Session(model, options, CheckOptions.__annotations__)
    quantity = session.quantity(session.read(text))
    job = session.sampler(quantity, session.stepper, Tuning(2, uniform=True)).job
    return compiled(job.recipe)[2].waits


def means(model, text=TEXT, **options):
    return pytest.approx([level.mean for level in check(model, text, **OPTIONS | options).levels])


class Called:
    """Another stepper, which may not be traced."""

    traceable = False

    def __init__(self, stepper):
        self.step = stepper.step
        self.needs = getattr(stepper, "needs", frozenset())
        self.calculus = getattr(stepper, "calculus", "ito")


@dataclasses.dataclass(frozen=True)
class Plain:
    function: object

    def step(self, step):
        return self.function(step)


def heun(step):
    ends = np.zeros((2, *step.x.shape))
    ends[0] = step.x + step.drift() * step.dt + np.einsum("ijp,jp->ip", step.diffusion(), step.dW)
    ends[1] = step.x + step.drift(ends[0], step.t + step.dt) * step.dt + step.noise_term()
    return ends.sum(axis=0) / 2


def damped(step):
    rates = np.abs(np.einsum("iip->ip", step.jacobian()))
    return step.x + np.where(rates > 1, 1 / rates, 1) * step.drift() * step.dt + step.noise_term()


def euler_formula(s):
    return s.x + s.drift * s.dt + s.diffusion @ s.dW


def clipped_formula(step):
    return np.maximum(step.compiled(euler_formula), 0.3)


def allocating(f, G, y0, tspan, dW):
    y = np.zeros((len(tspan), len(y0)))
    y[0], h = y0, tspan[1] - tspan[0]
    y[1] = y[0] + f(y[0], tspan[0]) * h / (1 + math.sqrt(h)) + G(y[0], tspan[0]).dot(dW[0])
    return y


TRACED = {
    **{name: built_in(name) for name in NAMES},
    **{f.__name__: Plain(f) for f in (heun, damped, clipped_formula)},
    **{f.__name__: sdeint_stepper(f, calculus="ito") for f in (midpoint, norm_tamed, allocating)},
}


@pytest.mark.parametrize("name", TRACED)
def test_a_traced_stepper_takes_the_steps_of_the_called_one(name):
    stepper = TRACED[name]
    assert not calls_python(twisted(), stepper=stepper)
    assert means(twisted(), stepper=stepper).expected == means(twisted(), stepper=Called(stepper))


def mixing(step):
    return step.x + step.drift() * step.dt / (1 + abs(step.x).max()) + step.noise_term()


def branching(step):
    end = step.x + step.drift() * step.dt + step.noise_term()
    return np.maximum(end, -50) if (end < -50).any() else end


def hiding_a_branch(step):
    try:
        return branching(step)
    except Exception:
        return step.x + step.drift() * step.dt + step.noise_term()


def drawing(step):
    return step.x + np.random.default_rng().standard_normal(step.x.shape) * step.dt


@pytest.mark.parametrize("function", [mixing, branching, hiding_a_branch, drawing])
def test_a_stepper_whose_trace_could_differ_is_called(function):
    assert calls_python(twisted(), stepper=Plain(function))


def test_a_stepper_that_wrongly_declares_itself_traceable_gets_a_warning():
    stepper = type("Claims", (Plain,), {"traceable": True})(branching)
    warnings = check(twisted(), TEXT, stepper=stepper, **OPTIONS).warnings
    assert any("'if' on a value" in warning for warning in warnings)


class Counting(Plain):
    seen = []  # noqa: RUF012

    def step(self, step):
        self.seen.append(step.dt)
        return super().step(step)


class Inheriting(Counting):
    def step(self, step):
        return super().step(step)


class Assigning:
    def step(self, step):
        self.last = step


def counting_in_a_closure():
    calls = 0

    def function(step):
        nonlocal calls
        calls += 1

    return function


@pytest.mark.parametrize(
    "stepper",
    [
        Counting(heun),
        Inheriting(heun),
        Assigning(),
        Plain(counting_in_a_closure()),
        Plain(lambda step: print(step)),
        Plain(lambda step: time.sleep(0)),
        Plain(functools.partial(lambda log, step: log.append(step), [])),
        Plain(functools.partial(lambda calls, step: np.add(calls, 1, out=calls), np.zeros(1))),
    ],
)
def test_a_side_effect_is_found(stepper):
    assert not is_pure(stepper, ["step"])


def test_a_called_stepper_sees_each_new_value_of_a_parameter():
    @dataclasses.dataclass(frozen=True)
    class Cacheable:
        cacheable, traceable = True, False

        def step(self, step: Step):
            return heun(step)

    model = build(parameters={"k": 1}, initial={"x": 0}, equations={"dx": "k * dt"})
    for k in (1, 2, 1):
        found = check(model, "E=? [ final(x, 1) ]", stepper=Cacheable(), parameters={"k": k})
        assert found.estimate == pytest.approx(k)


@pytest.mark.slow
def test_sdeint_is_traced_on_a_large_model():
    model = build(indices={"i": 150}, initial={"x[i]": 1}, equations={"dx[i]": "x[i] * dW[i]"})
    stepper = sdeint_stepper(sdeint.itoEuler)
    assert not calls_python(model, "E=? [ final(x[1], 1) ]", stepper=stepper)


def undeclared(cls):
    """Return a class with the same methods, which does not say whether it is traceable."""
    return type("Undeclared", (), {k: v for k, v in vars(cls).items() if callable(v)})


def test_an_undeclared_coupling_is_traced():
    coupling = undeclared(Antithetic)()
    assert not calls_python(twisted(), coupling=coupling)
    assert means(twisted(), coupling=coupling).expected == means(twisted(), coupling=Antithetic())


@pytest.mark.parametrize(
    ("update", "is_called"),
    [
        (lambda state, s: np.where(s.end > state, s.end, state), False),
        (lambda state, s: np.maximum(state, s.end.max()), True),
        (lambda state, s: np.maximum(state, np.nan_to_num(s.end)), True),
    ],
)
def test_an_undeclared_functional_is_traced_unless_its_trace_could_differ(update, is_called):
    def offering(kind):
        functionals = {"peak": kind(frozenset({"path"}), 1, update)}
        return [type("Plugin", (), {"mlmc_functionals": hookimpl(lambda self: functionals)})()]

    plugins, text = offering(undeclared(Folding)), "E=? [ peak(x, 1) ]"
    assert calls_python(twisted(), text, plugins=plugins) == is_called
    called = means(twisted(), text, plugins=offering(Folding))
    assert means(twisted(), text, plugins=plugins).expected == called
