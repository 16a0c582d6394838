"""What the built-ins promise beyond their protocols."""

from dataclasses import replace

import numpy as np
import pytest
from plugins.plugin_models import one_mode, uneven_step

from mlmc_plugins.builtin.functionals.exit_time import ExitTime
from mlmc_plugins.builtin.steppers.euler import Euler
from mlmc_plugins.builtin.steppers.milstein import Milstein
from mlmc_plugins.builtin.steppers.tamed import Tamed
from mlmc_plugins.plugins.registry import Registry
from mlmc_plugins.records import Instant, Segment


def test_milstein_is_the_textbook_formula_on_a_hundred_diagonal_noises():
    names = [f"x{i}" for i in range(100)]
    equations = {f"d{x}": f"-{x} * dt + sin({x}) * dW{i + 1}" for i, x in enumerate(names)}
    model = one_mode(dict.fromkeys(names, 1), **equations)
    step = uneven_step(model)
    x, dt = step.x, step.dt
    dW = step.dW[[model.noises.index(f"dW{i + 1}") for i in range(100)]]
    expected = x - x * dt + np.sin(x) * dW + np.sin(x) * np.cos(x) * (dW**2 - dt) / 2
    np.testing.assert_allclose(Milstein().step(step), expected, atol=1e-13)


def after(count, stepper, step):
    for _ in range(count):
        step = replace(step, x=stepper.step(step))
    return step.x


@pytest.mark.parametrize(
    "equations",
    [
        {"dx": "-x^3 * dt"},
        {"dx": "(1 - exp(x)) * dt"},
        {"dx": "v * dt", "dv": "(-x^3 - v^3) * dt"},
    ],
)
def test_tamed_comes_back_from_where_euler_explodes(equations):
    step = uneven_step(one_mode({"x": 0, "v": 0}, **equations), n=2)
    step = replace(step, x=np.full((2, 2), 30.0) * [[1], ["dv" in equations]])
    assert not (np.abs(after(400, Euler(), step)[:, 1]) < 1e6).all()
    assert (np.abs(after(400, Tamed(), step)[:, 1]) < 3).all()


def test_tamed_is_the_same_in_any_units():
    """The second model has X = 1000 x + 273, V = v / 10, and its time runs 60 times as far."""
    step = uneven_step(one_mode({"x": 0, "v": 0}, dx="(v - x^3) * dt", dv="-x^3 * dt"))
    cube = "((X - 273) / 1000)^3"
    other = one_mode(
        {"X": 0, "V": 0}, dX=f"1000 * (10 * V - {cube}) / 60 * dt", dV=f"-{cube} / 600 * dt"
    )

    def convert(state):
        return state * [[1000], [0.1]] + [[273], [0]]

    converted = replace(uneven_step(other), x=convert(step.x), dt=60 * step.dt)
    np.testing.assert_allclose(Tamed().step(converted), convert(Tamed().step(step)), rtol=1e-12)


def test_tamed_leaves_a_point_of_infinite_slope():
    step = uneven_step(one_mode({"h": 0}, dh="(1 - sqrt(h)) * dt"))
    np.testing.assert_allclose(Tamed().step(replace(step, x=0 * step.x))[0], step.dt)


def one_segment(functional, values, dt, horizon):
    start, end = np.array(values, dtype=float)[:, None]
    state = functional.start(Instant(0.0, start, horizon, ()))
    high, low = np.maximum(start, end), np.minimum(start, end)
    segment = Segment(np.zeros(1), np.array([dt]), start, end, high, low, horizon, ())
    return functional.finish(functional.update(state, segment), Instant(horizon, end, horizon, ()))


@pytest.mark.parametrize("dt", np.nextafter(0.3, [0, 1]))
def test_no_exit_gives_exactly_the_horizon(dt):
    assert one_segment(ExitTime(), [1, 1], dt, 0.3) == 0.3


@pytest.mark.parametrize("name", ["final", "maximum", "minimum", "integral", "exit_time"])
def test_a_nan_reaches_the_result(name):
    functional = Registry().default("functional", name).component
    assert np.isnan(one_segment(functional, [1, np.nan], 1.0, 1.0))
