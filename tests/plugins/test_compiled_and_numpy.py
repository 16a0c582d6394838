"""A compiled component and the same one in plain NumPy give the same paths, through every event."""

import numpy as np
import pytest

from hybrid_models import batched, build
from mlmc_plugins import Coupled, check, hookimpl, simulate


def machine(drift="(2 - x) * dt + 0.5 * x * dW"):
    return build(
        initial={"mode": "up", "x": "uniform(0.5, 1)", "clock": 0},
        modes={
            "up": {"dx": drift, "dclock": "dt"},
            "down": {"dx": "-x * dt + 0.3 * dW", "dclock": "(1 + x^2) * dt"},
        },
        transitions=[
            {
                "from": "up",
                "to": {"down": 0.7, "up": 0.3},
                "when": "x >= 1.3",
                "reset": {"x": "uniform(1, 1.2)"},
            },
            {"from": "down", "to": "up", "rate": "1 + x^2"},
            {"when": "clock >= 0.4", "reset": {"clock": 0, "x": "x * 0.9"}},
        ],
    )


def noise_term(step, *place):
    return (step.diffusion(*place) * step.dW).sum(axis=1)


class Euler:
    traceable = False
    stable = False

    def step(self, step):
        return step.x + step.drift() * step.dt + noise_term(step)


class RungeKutta:
    """On this model the noise is linear in x, so Milstein's term is a plain difference."""

    traceable = False
    stable, weak_order, noiseless_order, strong_order = False, 2, 4, 1

    def step(self, step):
        h, k1 = step.dt, step.drift()
        k2 = step.drift(step.x + k1 * h / 2, step.t + h / 2)
        middle = step.x + k2 * h / 2
        G = step.diffusion(middle)[:, 0]
        move = G * step.dW + (step.diffusion(middle + G)[:, 0] - G) * (step.dW**2 - h) / 2
        k3 = step.drift(middle + move, step.t + h / 2)
        k4 = step.drift(step.x + move + k3 * h, step.t + h)
        return step.x + move + (k1 + 2 * k2 + 2 * k3 + k4) * h / 6


def assert_same_paths(ours, theirs):
    assert {event.transition for path in ours for event in path.events} == {
        t.label for t in machine().transitions
    }
    for a, b in zip(ours, theirs, strict=True):
        assert a.mode == b.mode
        np.testing.assert_allclose(
            [a.t, *a.values.values()], [b.t, *b.values.values()], rtol=1e-7, atol=1e-9
        )


@pytest.mark.parametrize("crossing", ["bridge", "project", "sampled"])
@pytest.mark.parametrize(("name", "in_numpy"), [("euler", Euler()), ("rk4", RungeKutta())])
def test_steppers(name, in_numpy, crossing):
    options = {"horizon": 2, "paths": 40, "steps": 8, "seed": 1, "crossing": crossing}
    assert_same_paths(*(simulate(machine(), stepper=s, **options) for s in (name, in_numpy)))


def test_steps_that_follow_the_state():
    options = {"horizon": 2, "paths": 20, "seed": 1}
    assert_same_paths(*(simulate(machine(), stepper=s, **options) for s in ("rk4", RungeKutta())))


def test_a_function_that_cannot_be_compiled():
    opaque = machine(batched(lambda s: np.round(2 - s.x, 15) * s.dt + 0.5 * s.x * s.dW))
    assert opaque.warnings
    options = {"horizon": 2, "paths": 40, "steps": 8, "seed": 1, "stepper": "euler"}
    assert_same_paths(simulate(machine(), **options), simulate(opaque, **options))


class Brownian:
    traceable = False

    def couple(self, source):
        first, second = source.draw(), source.draw()
        return Coupled([(first, second)], [first.then(second)])


class Antithetic:
    traceable = False

    def couple(self, source):
        first, second = source.draw(), source.draw()
        return Coupled([(first, second), (second, first)], [first.then(second)])


class Folding:
    traceable = False

    def __init__(self, needs, first, update):
        self.needs, self._first, self._update = needs, first, update

    def start(self, first):
        return self._first * first.value

    def update(self, state, segment):
        return self._update(state, segment)

    def finish(self, state, last):
        return state


class NumPyFunctionals:
    @hookimpl
    def mlmc_functionals(self):
        return {
            "maximum": Folding({"high"}, 1, lambda state, s: np.maximum(state, s.high)),
            "minimum": Folding({"low"}, 1, lambda state, s: np.minimum(state, s.low)),
            "integral": Folding({"path"}, 0, lambda state, s: state + (s.start + s.end) * s.dt / 2),
        }


def assert_same_levels(**in_numpy):
    text = "E=? [ maximum(x, 2) - minimum(x, 1) * integral(clock, 1.5) ]"
    options = {
        "method": "fixed",
        "steps": 4,
        "samples": [300] * 3,
        "seed": 1,
        "coupling": in_numpy.pop("like", None),
    }
    ours, theirs = check(machine(), text, **options), check(machine(), text, **options | in_numpy)
    for a, b in zip(ours.levels, theirs.levels, strict=True):
        assert (b.mean, b.variance, b.cost) == pytest.approx((a.mean, a.variance, a.cost), rel=1e-7)


@pytest.mark.parametrize(
    ("name", "in_numpy"), [("brownian", Brownian()), ("antithetic", Antithetic())]
)
def test_couplings(name, in_numpy):
    assert_same_levels(like=name, coupling=in_numpy)


def test_functionals():
    assert_same_levels(plugins=[NumPyFunctionals()])
