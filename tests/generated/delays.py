"""Linear delay equations, whose moments follow from the fundamental solution r.

For dx = (a x + Σ b x(t - lag)) dt + σ dW + dJ, where J has jumps of the size c at the rate λ, the
mean solves the equation without noise, and the variance is (σ² + λ c²) ∫ r(s)² ds (Küchler and
Mensch, 1992).
"""

import math

import numpy as np
from generated.wording import Question, magnitude, pick
from known import Phi

STEP = 1e-3
"""Every lag and time is a whole number of these."""


def solution(a, terms, start, history, horizon, forcing=0.0):
    """The trapezoidal rule on a grid that has every jump. ``terms`` are pairs of b and a lag."""
    x = [start]

    def drift_of_the_past(k, before_a_jump):
        places = [(b, k - round(lag / STEP)) for b, lag in terms]
        return sum(b * (x[j] if j >= before_a_jump else history(j * STEP)) for b, j in places)

    for k in range(round(horizon / STEP)):
        past = (drift_of_the_past(k, False) + drift_of_the_past(k + 1, True)) / 2 + forcing
        x.append((x[k] * (1 + a * STEP / 2) + STEP * past) / (1 - a * STEP / 2))
    return np.array(x)


def unit_variance(a, terms, horizon):
    squares = solution(a, terms, 1.0, lambda t: 0.0, horizon) ** 2
    return float((squares[1:] + squares[:-1]).sum() * STEP / 2)


def linear_delay(random):
    unit, scale = magnitude(random, -4, 5), magnitude(random, -6, 6)
    horizon = round(random.uniform(1, 6), 3)
    lags = [pick(random, 0.5, 1.0, *[round(magnitude(random, -1.3, 0.7), 3)] * 3) for _ in "abc"]
    terms = [(random.uniform(-1.5, 0.7), lag) for lag in lags[: pick(random, 1, 1, 2, 3)]]
    a, sigma = pick(random, 0, random.uniform(-3, 0.3)), magnitude(random, -1.5, 0)
    start, level, swing = random.normal(size=3).tolist()
    has_history, rate = random.random() < 0.5, pick(random, 0, 0, magnitude(random, -0.5, 0.7))
    jump, late = sigma * random.normal(), pick(random, 0, 0, round(random.uniform(0, 0.9), 3))

    def history(t):
        return level + swing * math.cos(2 * t) if has_history else start

    mean = float(solution(a, terms, start, history, horizon - late, rate * jump)[-1])
    spread = math.sqrt((sigma**2 + rate * jump**2) * unit_variance(a, terms, horizon - late))
    past = " + ".join(f"{b!r} * x(t - {lag * unit!r})" for b, lag in terms)
    noise = sigma * scale / math.sqrt(unit)
    model = {
        "initial": {"x": start * scale},
        "equations": {"dx": f"({a!r} * x + {past}) / {unit!r} * dt + {noise!r} * dW"},
    }
    if has_history:
        model["history"] = {"x": f"{scale!r} * ({level!r} + {swing!r} * cos(2 * t / {unit!r}))"}
    if rate:
        model["transitions"] = [{"rate": rate / unit, "reset": {"x": f"x + {jump * scale!r}"}}]
    score = f"(x(t - {late * unit!r}) / {scale!r} - {mean!r}) / {spread!r}"
    until, bound = repr(horizon * unit), random.uniform(-2, 2)
    moments = [
        (f"E=? [ final({score}, {until}) ]", 0.0),
        (f"E=? [ final(({score})^2, {until}) / 2 ]", 0.5),
    ]
    chances = [(f"P=? [ final({score}, {until}) < {bound} ]", Phi(bound))] * 2
    return Question(model, *pick(random, *moments, *([] if rate else chances)))
