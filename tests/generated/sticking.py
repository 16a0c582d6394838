"""Paths that live on a boundary: friction, a sliding mode, and noise that dies out at 0."""

import math

from generated.wording import Question, Units, magnitude, one_mode, pick
from known import Phi
from scipy.stats import gamma, ncx2


def friction(random):
    """A block on a slope slides to a stop, and stays."""
    slope, units = random.uniform(-0.7, 0.7), Units(random, ["x", "v"], offsets=False)
    sign = pick(random, "((v > 0) - (v < 0))", "(v >= 0 ? 1 : -1)", "(2 * (v > 0) - 1)")
    model = one_mode(
        units.start(x=0, v="uniform(0, 1)"),
        units.equation("x", "v"),
        units.equation("v", f"{slope} - {sign}"),
    )
    braking, u, x, v = 1 - slope, random.uniform(0.1, 0.9), units.plain("x"), units.plain("v")
    later, during = units.horizon(magnitude(random, 0, 1.5) / braking), units.horizon(u / braking)
    text, truth = pick(
        random,
        (f"P=? [ final({x}, {later}) < {u * u / 2 / braking} ]", u),
        (f"P=? [ final({v}, {during}) == 0 ]", u),
        (f"P=? [ final({v}, {during}) > 0 ]", 1 - u),
        (f"P=? [ G<={later} {v} >= {-pick(random, 0, magnitude(random, -8, -2))} ]", 1),
        (f"E=? [ integral({v} > 1e-5, {later}) * {braking / units.time} ]", 0.5),
    )
    return Question(model, text, truth)


def sliding_mode(random):
    """A relay drives a double integrator to the line v = -k x, along which x decays."""
    k, units = magnitude(random, -0.5, 0.5), Units(random, ["x", "v"])
    force, spread, z = (
        k * k * magnitude(random, 0.3, 2),
        magnitude(random, -3, -1),
        random.uniform(-2, 2),
    )
    model = one_mode(
        units.start(x=f"normal(1, {spread})", v=0),
        units.equation("x", "v"),
        units.equation("v", f"v + {k} * x > 0 ? -{force} : {force}"),
    )
    start = 1 + spread * z
    arrival = (math.sqrt(1 + 2 * k * k * start / force) - 1) / k
    horizon = arrival + random.uniform(1, 3) / k
    level = (start - force * arrival**2 / 2) * math.exp(-k * (horizon - arrival))
    return Question(
        model, f"P=? [ final({units.plain('x')}, {units.horizon(horizon)}) < {level} ]", Phi(z)
    )


def square_root(random):
    """Cox, Ingersoll and Ross's rate at a time, on either side of Feller's condition."""
    k, dimension, start = (
        magnitude(random, -0.5, 0.7),
        magnitude(random, -0.1, 1),
        magnitude(random, -0.5, 0.5),
    )
    sigma, units = math.sqrt(4 * k / dimension), Units(random, ["r"], offsets=False)
    root = pick(random, "sqrt(max(r, 0))", "sqrt(abs(r))", "max(r, 0)^0.5", "(r > 0 ? sqrt(r) : 0)")
    model = one_mode(
        units.start(r=start), units.equation("r", f"{k} * (1 - r)", dW=f"{sigma} * {root}")
    )
    scale, chance = sigma**2 * -math.expm1(-k) / (4 * k), random.uniform(0.15, 0.9)
    level = float(scale * ncx2(dimension, start * math.exp(-k) / scale).ppf(chance))
    return Question(
        model, f"P=? [ final({units.plain('r')}, {units.horizon(1)}) <= {level} ]", chance
    )


def extinction(random):
    """A price with a constant elasticity of variance, which comes to 0 and stays there."""
    power, chance = random.uniform(0.3, 0.65), random.uniform(0.05, 0.8)
    horizon = 1 / (2 * (1 - power) ** 2 * float(gamma(0.5 / (1 - power)).isf(chance)))
    units = Units(random, ["x"], offsets=False)
    model = {
        "initial": {"mode": "alive", **units.start(x=1)},
        "modes": {"alive": units.equation("x", dW=f"max(x, 0)^{power}"), "gone": {}},
        "transitions": [{"from": "alive", "to": "gone", "when": "x <= 0"}],
    }
    return Question(model, units.ever(model, "mode == gone", horizon), chance)
