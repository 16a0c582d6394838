"""Each criterion by itself: the longest step that it allows at the start of a path.

No path is run. The expected lengths are worked out from the formulas in docs/steps.md.
"""

import math

import numpy as np
import pytest
from known import single_mode

from hybrid_models import build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, name, walk
from mlmc_plugins.api.session import Session
from mlmc_plugins.equations.dynamics import MODE, dynamics_of
from mlmc_plugins.equations.precision import HORIZON
from mlmc_plugins.equations.start import typical_start
from mlmc_plugins.monitors.watched_surfaces import watched_surfaces_of
from mlmc_plugins.simulation.path import Path
from mlmc_plugins.simulation.scheme import Scheme
from mlmc_plugins.stepsize.criteria.bridge import ValidityOfTheBridge
from mlmc_plugins.stepsize.criteria.damping import DampingByAStableStepper
from mlmc_plugins.stepsize.criteria.layers import ThinLayers
from mlmc_plugins.stepsize.criteria.noise_jumps import JumpInTheNoise
from mlmc_plugins.stepsize.criteria.stability import Stability
from mlmc_plugins.stepsize.criteria.variation import VariationWithinReach
from mlmc_plugins.stepsize.criterion import CELL, LENGTH, LEVEL_FACTOR, TIME_TO_BREAKPOINT, Setting

LENGTHS = np.geomspace(1e-10, 1, 2001)
FINAL = "E=? [ final(x, 1) ]"


def setting_of(model, text=FINAL, stability="explicit"):
    session, dynamics = Session(model, {}, []), dynamics_of(model)
    watched = watched_surfaces_of(dynamics, session.quantity(session.read(text)))
    scheme = Scheme(session.registry.select("stepper", "rk4"), "bridge", False, stability)
    return Setting(Path(dynamics), scheme, watched, ())


def at_the_start(setting, expressions, length=LENGTHS, level=0):
    """Any variable of the program that is not named here, such as a monitor's hit, is infinite."""
    given = {n: math.inf for n in walk(expressions) if n.op == "name"}
    given |= dict(zip(setting.dynamics.x, typical_start(setting.dynamics), strict=True))
    given |= {TIME: 0.0, MODE: 0.0, HORIZON: 1.0, CELL: 1.0, TIME_TO_BREAKPOINT: 1.0}
    return evaluate(expressions, given | {LENGTH: length, LEVEL_FACTOR: 2.0**level})


def longest_step(criterion, model, text=FINAL, stability="explicit", level=0):
    """Return the least h to which the criterion objects, or infinity if there is none up to 1."""
    setting = setting_of(model, text, stability)
    conditions = [limit.is_exceeded for limit in criterion(setting).limits()]
    objects = sum(at_the_start(setting, conditions, level=level), np.zeros(len(LENGTHS))) > 0
    return LENGTHS[objects].min(initial=math.inf)


def about(length):
    """Neighbouring lengths differ by 1.2%."""
    return pytest.approx(length, rel=0.013)


def test_the_reach_is_the_course_of_the_drift_widened_by_the_noise():
    setting = setting_of(single_mode({"x": 1}, dx="2 * dt + 3 * dW"))
    box = at_the_start(setting, setting.reach.box(name("x"))[name("x")], length=0.04)
    assert box == pytest.approx([1 - 0.6, 1 + 0.08 + 0.6])


def test_the_reach_ends_at_a_wall_and_at_a_threshold():
    model = build(initial={"x": 1}, equations={"dx": "10 * dW"}, walls={"x": {"low": 0}})
    setting = setting_of(model, "P=? [ F<=1 x >= 3 ]")
    assert at_the_start(setting, setting.reach.box(name("x"))[name("x")], length=1.0) == [0, 3]


def test_noise_reaches_a_position_through_its_velocity():
    setting = setting_of(single_mode({"x": 0, "v": 0}, dx="v * dt", dv="dW"))
    box = at_the_start(setting, setting.reach.box(name("x"))[name("x")], length=0.04)
    assert box == pytest.approx([-(0.04**1.5), 0.04**1.5])


@pytest.mark.parametrize(
    ("equations", "stability", "expected"),
    [
        ({"dx": "-1000 * x * dt"}, "explicit", 1.5 / 1000),
        ({"dx": "-1000 * x * dt"}, "stable", math.inf),
        ({"dx": "-1000 * x * dt + dW"}, "stable", 1.5 / 1000),
        ({"dx": "y * dt", "dy": "-400 * x * dt"}, "stable", 1.5 / 20),
        ({"dx": "10 * x * dW"}, "explicit", 1.5 / 100),
    ],
)
def test_stability(equations, stability, expected):
    model = single_mode({"x": 1, "y": 0}, **equations)
    assert longest_step(Stability, model, stability=stability) == about(expected)


@pytest.mark.parametrize(("read", "is_limited"), [("x - y", True), ("x + y", False)])
def test_damping_keeps_a_lag_only_if_it_is_read(read, is_limited):
    model = single_mode({"x": 0, "y": 0}, dx="dW", dy="1e4 * (x - y) * dt")
    longest = longest_step(DampingByAStableStepper, model, f"P=? [ F<=1 {read} > 1 ]", "stable")
    assert (longest < 1e-3) == is_limited


def test_variation_follows_an_angle():
    assert longest_step(
        VariationWithinReach, single_mode({"x": 0}, dx="sin(50 * t) * dt")
    ) == about(2 / 50)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        ("x > 0.1 & x < 0.101 ? 0.05 : 1", 0.1**2),
        ("1 - 0.9 * max(0, 1 - abs(x - 0.1) / 0.001)", 0.0991**2),
        ("1 + abs(x - 0.1)", math.inf),
        ("1 + x^2", math.inf),
    ],
)
def test_a_step_stops_short_of_a_layer_and_not_of_a_kink(noise, expected):
    assert longest_step(ThinLayers, single_mode({"x": 0}, dx=f"({noise}) * dW")) == about(expected)


@pytest.mark.parametrize(("height", "expected"), [(1, math.inf), (50, 2 / 50), (1e6, 0.1**2)])
def test_variation_limits_the_hazard_that_a_rise_in_a_rate_may_add(height, expected):
    sink = {"rate": f"{height} * (abs(x - 0.1) < 1e-6)", "reset": {"n": 1}}
    model = single_mode({"x": 0, "n": 0}, sink, dx="dW")
    assert longest_step(VariationWithinReach, model) == about(expected)


def test_variation_lets_a_weibull_hazard_leave_its_root():
    model = single_mode({"x": 0}, {"rate": "0.001 * t^0.2", "reset": {"x": 1}})
    assert longest_step(VariationWithinReach, model) == math.inf


def test_variation_sees_a_signal_that_is_level_where_the_path_is():
    text = "P=? [ F<=1 exp(1 - (x / 0.001)^2) >= 1 ]"
    assert longest_step(VariationWithinReach, single_mode({"x": 0.5}, dx="dW"), text) == about(
        0.499**2
    )


@pytest.mark.parametrize(
    ("condition", "expected"), [("x >= 0.1", math.inf), ("x >= 0.1 | y >= 0.2", 2 * 0.2**2)]
)
def test_the_bridge_knows_of_one_direction(condition, expected):
    plane = single_mode({"x": 0, "y": 0}, dx="dW1", dy="dW2")
    assert longest_step(ValidityOfTheBridge, plane, f"P=? [ F<=1 {condition} ]") == about(expected)


def test_the_bridge_follows_an_excursion_against_the_drift():
    model = single_mode({"x": 0.1}, dx="10 * dt + dW")
    longest = longest_step(ValidityOfTheBridge, model, "E=? [ integral(x < 0, 1) ]")
    assert longest == about(4 * (0.1 / 10 + 1 / 10**2))


@pytest.mark.parametrize("level", [0, 2])
def test_steps_by_a_jump_in_the_noise_are_quartered_from_level_to_level(level):
    model = single_mode({"x": 1e-9}, dx="(x > 0 ? 1 : 3) * dW")
    assert longest_step(JumpInTheNoise, model, level=level) == about(1 / 16 / 2**level)
