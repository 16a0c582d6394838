"""One variable and two modes, against a solver of the backward Kolmogorov equation."""

import numpy as np
from generated.wording import Question, Units, magnitude, pick
from scipy import sparse
from scipy.sparse.linalg import splu

_CELLS, _STEPS = 400, 400
"""In a unit of x, and up to the horizon. Doubling both moves no answer by more than 2e-4."""
_FLOOR = -6


def switching(random):
    """It heats until 1 and cools until 0, or switches at random too. Does it pass a limit?"""
    speed, sigma = magnitude(random, -0.3, 1), magnitude(random, -0.6, 0.1)
    bend, slope = (
        pick(random, 0, random.uniform(-0.5, 0.5)),
        pick(random, 0, random.uniform(-0.6, 0.6)),
    )
    targets = {"on": random.uniform(1.1, 3), "off": random.uniform(-2, -0.1)}
    slips, horizon = pick(random, 0, magnitude(random, -1, 1)), magnitude(random, -0.2, 0.7)
    limit = 1 + max(round(sigma**2 / speed * random.uniform(0.1, 1), 2), 0.03)
    start, units = round(random.uniform(0.1, 0.9), 2), Units(random, ["x"])
    noise = f"{sigma} * (1 + {slope} * tanh(x))" if slope else sigma
    modes = {
        mode: units.equation("x", f"{speed} * ({target} - x + {bend} * sin(3 * x))", dW=noise)
        for mode, target in targets.items()
    }
    transitions = [
        {"from": "on", "to": "off", "when": units.at_least("x", 1)},
        {"from": "off", "to": "on", "when": units.plain("x <= 0")},
        *[{"from": "on", "to": "off", "rate": units.rate(f"{slips} * x^2")}] * bool(slips),
    ]
    model = {
        "initial": {"mode": "on", **units.start(x=start)},
        "modes": modes,
        "transitions": transitions,
    }
    x = np.arange(_FLOOR * _CELLS, round(limit * _CELLS) + 1) / _CELLS
    drifts = [speed * (target - x + bend * np.sin(3 * x)) for target in targets.values()]
    chances = _solve(x, drifts, (sigma * (1 + slope * np.tanh(x))) ** 2, slips * x**2, horizon)
    text = units.ever(model, units.at_least("x", limit), horizon, units.plain(f"{limit} - x"))
    return Question(model, text, float(np.interp(start, x, chances)))


def _solve(x, drifts, variance, slips, horizon):
    """From each point when on: the chance of reaching the grid's end, by central differences."""
    n = len(x)
    blocks = []
    for drift in drifts:
        down, up = ((variance * _CELLS + sign * drift) * _CELLS / 2 for sign in (-1, 1))
        down[0] = 0
        blocks.append(sparse.diags([down[1:], -down - up, up[:-1]], [-1, 0, 1]))
    leaks = sparse.diags(slips)
    generator = sparse.bmat([[blocks[0] - leaks, leaks], [None, blocks[1]]])
    # Where a guard holds, the chance is that of the other mode. At the limit it stays 1.
    guarded = np.concatenate([x >= 1, x <= 0]).astype(float)
    free = sparse.diags(1 - guarded)
    moving = sparse.diags((1 - guarded) * (np.arange(2 * n) < 2 * n - 1))
    ties = sparse.diags(guarded) @ (
        sparse.eye(2 * n) - sparse.eye(2 * n, k=n) - sparse.eye(2 * n, k=-n)
    )

    def implicit_euler(steps):
        step = splu((free - moving @ generator * (horizon / steps) + ties).tocsc())
        chances = (np.arange(2 * n) == 2 * n - 1).astype(float)
        for _ in range(steps):
            chances = step.solve(free @ chances)
        return chances[:n]

    return 2 * implicit_euler(2 * _STEPS) - implicit_euler(_STEPS)
