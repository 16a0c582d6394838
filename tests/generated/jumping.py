"""Markov chains, and hazards that change with time or with the state."""

import math

import numpy as np
from generated.wording import Question, Units, magnitude, one_mode, pick
from scipy.linalg import expm


def chain(random):
    """Modes with rates over four orders of magnitude, and perhaps a diffusion going on beside."""
    n, units = random.integers(2, 7), Units(random, ["x"])
    Q = np.zeros((n, n))
    for i, j in np.ndindex(n, n):
        if j == (i + 1) % n or (i != j and random.random() < 0.3):
            Q[i, j] = magnitude(random, -1.5, 2.5)
    transitions = [
        {"from": f"m{i}", "to": f"m{j}", "rate": units.rate(Q[i, j])} for i, j in np.argwhere(Q)
    ]
    Q -= np.diag(Q.sum(axis=1))
    beside = pick(random, {}, units.equation("x", "-x", dW=1))
    modes = {f"m{i}": beside for i in range(n)}
    model = {
        "initial": {"mode": "m0", **units.start(x=0)},
        "modes": modes,
        "transitions": transitions,
    }
    there, until = f"mode == m{n - 1}", units.horizon(1)
    if random.random() < 0.3:
        spent = expm(np.block([[Q, np.eye(n)], [0 * Q, 0 * Q]]))[0, -1]
        return Question(model, f"E=? [ integral({there}, {until}) / {until} ]", float(spent))
    Q[-1] = 0
    return Question(model, units.ever(model, there, 1), float(expm(Q)[0, -1]))


def queue(random):
    """Whether a queue with several servers fills."""
    size, servers, units = random.integers(3, 40), random.integers(1, 4), Units(random, [])
    load = random.uniform(0.7, 1.3) * servers
    horizon = size**2 * magnitude(random, -0.7, 0.3) / servers
    Q = np.diag([load] * size, 1) + np.diag([*np.minimum(range(1, size), servers), 0], -1)
    arrive = {"rate": units.rate(load), "reset": {"n": "n + 1"}}
    leave = {"rate": units.rate(f"min(n, {servers})"), "reset": {"n": "n - 1"}}
    model = one_mode({"n": 0}, transitions=[arrive, leave])
    truth = expm((Q - np.diag(Q.sum(axis=1))) * horizon)[0, -1]
    return Question(model, units.ever(model, f"n >= {size}", horizon, f"{size} - n"), float(truth))


def hazard(random):
    """The chance of a failure by time 1, at a rate whose integral is known."""
    total, units = magnitude(random, -1.3, 0.5), Units(random, ["x"], offsets=False)
    shape, growth, omega = (
        magnitude(random, -0.4, 0.9),
        magnitude(random, 0, 1.4),
        magnitude(random, 0, 2.5),
    )
    swings = 1 + (1 - math.cos(omega)) / omega
    rate, start, motion = pick(
        random,
        (f"{shape} * t^({shape} - 1)", 0, {}),
        (f"{shape} * x^({shape} - 1)", 0, units.equation("x", 1)),
        (f"exp({growth} * t) * {growth / math.expm1(growth)}", 0, {}),
        (f"x * {growth / math.expm1(growth)}", 1, units.equation("x", f"{growth} * x")),
        (f"x * {growth / -math.expm1(-growth)}", 1, units.equation("x", f"-{growth} * x")),
        (f"(1 + sin({omega} * t)) / {swings}", 0, {}),
        ("x^2", 0, units.equation("x", dW=1)),
    )
    model = {
        "initial": {"mode": "up", **units.start(x=start)},
        "modes": {"up": motion, "down": {}},
        "transitions": [{"from": "up", "to": "down", "rate": units.rate(f"{total} * {rate}")}],
    }
    # The last is Cameron and Martin's formula.
    survival = math.cosh(math.sqrt(2 * total)) ** -0.5 if rate == "x^2" else math.exp(-total)
    return Question(model, units.ever(model, "mode == down", 1), 1 - survival)
