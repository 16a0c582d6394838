"""What a step can pass over: a small region on a path's way, or a short pulse."""

import math

from generated.wording import Question, Units, magnitude, one_mode, pick
from known import Phi
from scipy.integrate import quad


def fly_by(random):
    """Along x, at a random miss distance y. Each region reaches as far as |y| = r."""
    r, ratio, units = (
        magnitude(random, -4, -1),
        magnitude(random, -0.5, 0.7),
        Units(random, ["x", "y"]),
    )
    speed = pick(random, 2, "2 * (1 - x)", "3 + sin(x)", "6 * t^2 + 0.2")
    jitter = pick(random, 0, 0, r * magnitude(random, -4, 0))
    start = units.start(
        x=pick(random, -random.uniform(0.6, 1.4), "uniform(-1.4, -0.6)"),
        y=f"normal(0, {ratio * r})",
    )
    model = one_mode(start, units.equation("x", speed, dW=jitter))
    margin = pick(
        random,
        f"x^2 + y^2 - {r}^2",
        f"sqrt(x * x + y * y) - {r}",
        f"(x / {r})^4 + (y / {r})^4 - 1",
        f"abs(x) + abs(y) - {r}",
        f"max(abs(x), abs(y)) - {r}",
        f"exp(-1) - exp(-(x^2 + y^2) / {r}^2)",
        f"1 / {r}^2 - 1 / (x^2 + y^2)",
        f"log((x^2 + y^2) / {r}^2)",
    )
    if speed == 2 and not jitter and random.random() < 0.5:
        strength = magnitude(random, -0.5, 1)
        rate = units.rate(f"x^2 + y^2 < {r}^2 ? {strength / r} : 0")
        model["initial"]["hits"] = 0
        model["transitions"] = [{"rate": rate, "reset": {"hits": "hits + 1"}}]

        def hit_at(u):
            density = math.exp(-((u / ratio) ** 2) / 2) / ratio / math.sqrt(2 * math.pi)
            return density * -math.expm1(-strength * math.sqrt(1 - u * u))

        return Question(model, units.ever(model, "hits > 0", 1), quad(hit_at, -1, 1)[0])
    margin = units.plain(margin)
    return Question(model, units.ever(model, f"{margin} <= 0", 1, margin), 2 * Phi(1 / ratio) - 1)


def beacon(random):
    """Noise alone takes a path from a distance of 1 to within r of a source, on a line or in space.

    The condition is on a signal that fades with that distance, and is level far from the source.
    """
    names = pick(random, "x", "xyz")
    r, time = (
        magnitude(random, *((-4, -1) if names == "x" else (-1.5, -0.5))),
        magnitude(random, 0, 3),
    )
    units, u = Units(random, names), f"(({' + '.join(f'{v}^2' for v in names)}) / {r}^2)"
    start = units.start(**dict.fromkeys(names, 0) | {"x": 1})
    model = one_mode(start, *(units.equation(v, **{f"dW_{v}": 1}) for v in names))
    model["tables"] = {"gain": {"x": [0, 0.5, 2], "y": [3, 1.5, 0], "outside": "hold"}}
    signal = pick(
        random,
        f"1 / {u}",
        f"exp(1 - {u})",
        f"2 / (1 + {u}^3)",
        f"1 + tanh(1 - sqrt({u}))",
        f"2 * max(0, 1.5 - sqrt({u}))",
        f"gain(sqrt({u}))",
        f"gain({u})",
        f"({u} <= 1) + ({u} < 0.25)",
    )
    truth = 2 * Phi((r - 1) / math.sqrt(time)) * (1 if names == "x" else r)
    return Question(model, units.ever(model, units.plain(f"{signal} >= 1"), time), truth)


def pulse(random):
    """Of area 1, in time or in a clock, and in a drift, a noise, a rate or an integrand."""
    width, middle = magnitude(random, -6, -2), random.uniform(0.2, 0.8)
    units, clock = Units(random, ["x", "c"]), pick(random, "t", "c")
    u = f"(({clock} - {middle}) / {width})"
    beyond = (1 / middle + 1 / (1 - middle)) * width
    shape = pick(
        random,
        f"(abs({u}) < 1 ? 0.5 : 0)",
        f"(({u} > -1) & ({u} < 1)) / 2",
        f"({u}^2 <= 1) / 2",
        f"({u}^4 < 1) / 2",
        f"exp(-{u}^2) / sqrt(pi)",
        f"2^(-{u} * {u}) * sqrt(log(2) / pi)",
        f"exp(-abs({u})) / 2",
        f"1 / (1 + {u}^2) / {math.pi - beyond}",
        f"max(0, 1 - abs({u}))",
        f"max(0, 1 - {u}^2) * 0.75",
        f"max(0, 1 - {u}^2)^2 * 15 / 16",
        f"(1 - tanh({u})^2) / 2",
        f"(tanh({u} + 1) - tanh({u} - 1)) / 4",
        f"(1 + cos(pi * min(abs({u}), 1))) / 2",
    )
    height, until, ticks = f"({shape}) / {width}", units.horizon(1), units.equation("c", 1)
    start, x, noise = units.start(x=0, c=0), units.plain("x"), magnitude(random, -3, -0.5)
    match pick(random, "drift", "decay", "noise", "rate", "integrand"):
        case "drift":
            model = one_mode(start, ticks, units.equation("x", height, dW=noise))
            return Question(model, f"P=? [ final({x}, {until}) > {1 - noise} ]", Phi(1))
        case "decay":
            model = one_mode(start, ticks, units.equation("x", f"{height} * (1 - x)", dW=noise))
            return Question(model, f"E=? [ final({x}, {until}) ]", 1 - 1 / math.e)
        case "noise":
            model = one_mode(start, ticks, units.equation("x", dW=f"sqrt(abs({height}))"))
            return Question(model, units.ever(model, units.at_least("x", 1), 1), 2 * Phi(-1))
        case "rate":
            kick = {"rate": units.rate(f"abs({height})"), "reset": {"x": units.value("x", 1)}}
            model = one_mode(start, ticks, transitions=[kick])
            return Question(model, units.ever(model, f"{x} > 0.5", 1), 1 - 1 / math.e)
    model = one_mode(start, ticks, units.equation("x", dW=noise))
    return Question(model, f"E=? [ integral({units.rate(f'{height} * (1 + x)')}, {until}) ]", 1)
