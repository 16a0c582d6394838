"""A table gives a function by data, and steps miss none of its rows."""

import math

import numpy as np
import pytest
from known import Phi, assert_right
from scipy.integrate import quad

from hybrid_models import build, from_sdeint
from hybrid_models.expressions.expr import name
from hybrid_models.expressions.table import Table
from mlmc_plugins import SimulationError, check
from mlmc_plugins.compiler.kernel import Kernel

HOURS = np.arange(8761.0)


def tabled(data, initial=None, **tables):
    equations = tables.pop("equations", {})
    return build(initial=initial or {"x": 0}, equations=equations, tables={"f": data}, **tables)


@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("period", [None, 2000.0])
def test_the_compiled_lookup(holds, period):
    random = np.random.default_rng(1)
    x, y = np.cumsum(random.lognormal(-2, 2, 500)) - 7, random.normal(size=500)
    table = Table.through("f", x, y, holds=holds, period=period, is_bounded=False)
    asked = np.concatenate([x, np.nextafter(x, -np.inf), random.uniform(-3e3, 3e3, 1000)])
    (found,) = Kernel([table.of(name("x"))], [[name("x")]], {})(np.append(asked, np.nan))
    assert np.isnan(found[-1])
    assert found[:-1].tolist() == table(asked).tolist()
    if holds:
        assert found[:500].tolist() == y.tolist()
    else:
        assert found[:-1] == pytest.approx(np.interp(asked, x, y, period=period), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("between", ["line", "hold"])
def test_a_spike_of_one_row_in_a_year(between):
    spike = {"x": HOURS, "y": 1.0 * (HOURS == 5003), "between": between}
    fault = {"rate": "f(t)", "reset": {"x": 1}}
    assert_right(
        tabled(spike, transitions=[fault]), "P=? [ F<=8760 x == 1 ]", 1 - 1 / math.e, 0.005
    )
    filling = tabled(spike, equations={"dx": "f(t) * dt + 0.01 * dW"})
    assert_right(filling, "P=? [ final(x, 8760) > 0 ]", Phi(100 / math.sqrt(8760)), 0.005)
    assert_right(filling, "E=? [ maximum(f(t), 8760) ]", 1, 1e-6)
    assert_right(filling, "P=? [ F<=8760 f(t) > 0.99 ]", 1, 0.005)


def test_a_year_of_rough_data():
    y = np.random.default_rng(1).normal(size=len(HOURS))
    model = tabled({"x": HOURS, "y": y}, equations={"dx": "f(t) * dt"})
    assert_right(model, "E=? [ final(x, 8760) ]", (y[1:] + y[:-1]).sum() / 2, 1e-4)


def test_a_period_that_ends_at_the_horizon():
    tariff = {"x": [0, 7, 22], "y": [1, 3, 1], "between": "hold", "period": 24}
    assert_right(tabled(tariff), "E=? [ integral(f(t), 240) ]", 540, 1e-4)


@pytest.mark.slow
def test_a_spike_that_noise_crosses():
    """It acts as a sink of strength 1 at 0, which spares a path with the chance 2 √e Φ(-1)."""
    sink = {"x": [-1, -0.01, 0, 0.01, 1], "y": [0, 0, 100, 0, 0], "outside": "hold"}
    absorb = {"rate": "f(x)", "reset": {"n": 1}}
    model = tabled(sink, {"x": 0.5, "n": 0}, equations={"dx": "dW"}, transitions=[absorb])
    truth = 2 * Phi(-0.5) - 2 * math.exp(1) * Phi(-1.5)
    assert_right(model, "P=? [ F<=1 n == 1 ]", truth, 0.02)


def test_a_table_of_the_state():
    curve = {"x": [0, 1, 1.01, 1.02, 3], "y": [1, 2, 0.01, 2, 1]}
    model = tabled(curve, equations={"dx": "f(x) * dt"})
    time = quad(lambda x: 1 / np.interp(x, curve["x"], curve["y"]), 0, 2, points=curve["x"][:4])[0]
    assert_right(model, "E=? [ exit_time(x < 2, 10) ]", time, 1e-3)


def test_an_argument_outside_the_data():
    model = tabled({"x": [0, 2], "y": [1, 3]}, equations={"dx": "f(t) * dt + dW"})
    with pytest.raises(SimulationError, match=r"table f is asked about .* from 0 to 2.*hold"):
        check(model, "E=? [ final(x, 3) ]", seed=1)
    with pytest.raises(SimulationError, match="table f is asked about"):
        check(model, "E=? [ final(f(x), 2) ]", seed=1)
    assert check(model, "P=? [ F<=2 x > 4 ]", eps=0.02, smoother="cubic", seed=1).estimate > 0.5


def test_interp_becomes_a_table():
    model = from_sdeint(lambda y, t: np.interp(t, HOURS, HOURS == 5003), lambda y, t: 0.01, 0.0)
    assert not model.warnings
    assert_right(model, "P=? [ final(y[0], 8760) > 0 ]", Phi(100 / math.sqrt(8760)), 0.005)
