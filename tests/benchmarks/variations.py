"""What three further techniques could gain at best. The default uses none of them.

python tests/benchmarks/variations.py
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from timing import row, table

from mlmc_plugins import Coupled, diagnose

RELAY = 0.6633688


def richardson():
    """2 fine - coarse. To vouch for it, its own corrections must be measured as well."""
    levels = diagnose("relay", stepper="euler", steps=8, levels=5, samples=10**6, seed=1).levels
    table("Steps", "Bias", "Extrapolated", "Variance × cost of a correction", "Extrapolated")
    for below, level in itertools.pairwise(levels[1:]):
        own, other = (math.sqrt(k.correction_variance * k.cost) for k in (level, below))
        bias = level.value_mean - RELAY
        row(level.steps, bias, bias + level.correction_mean, own**2, (2 * own + other) ** 2)


@dataclass
class Twins:
    """Two fine paths with the same increments, and a coarse path that is a stranger to them."""

    own_crossings: bool

    def couple(self, source):
        a, b, c, d, e, f = (source.draw() for _ in range(6))
        twin = (replace(c, dW=a.dW), replace(d, dW=b.dW)) if self.own_crossings else (a, b)
        return Coupled([(a, b), twin], [e.then(f)])


def conditioning():
    """It can remove only the variance that drawing the crossings adds. Twins halve that."""
    table("Model", "Steps", "Gain on the first level")
    for model, steps in (("thermostat", 2), ("thermostat", 4), ("relay", 256)):
        options = {
            "stepper": "euler",
            "steps": steps // 2,
            "levels": 2,
            "samples": 200_000,
            "seed": 1,
        }
        same, own = (diagnose(model, coupling=Twins(o), **options).levels[1] for o in (False, True))
        removable = 2 * (same.correction_variance - own.correction_variance)
        row(model, steps, own.value_variance / (own.value_variance - removable))


def split_relay(steps, copies, n=40_000):
    """Variance × cost of a correction, if a pair is copied when its modes first differ."""
    rng, h, cost = np.random.default_rng(1), 1 / steps, 0
    x, falling, safe = np.full((2, n), 1.2), np.zeros((2, n), bool), np.ones((2, n), bool)
    root, whole = np.arange(n), np.ones(n, bool)
    for _ in range(steps // 2):
        a, b = rng.normal(0, math.sqrt(h), (2, len(root)))
        for i, dt, dW in ((0, h, a), (0, h, b), (1, 2 * h, a + b)):
            x[i] += 2 * (2.5 - 2.3 * falling[i] - x[i]) * dt + (0.25 + 0.1 * falling[i]) * x[i] * dW
            turns = np.where(falling[i], x[i] <= 1, x[i] >= 1.5)
            x[i], falling[i] = np.where(turns, x[i].clip(1, 1.5), x[i]), falling[i] ^ turns
            safe[i] &= x[i] < 1.6
            cost += len(root)
        parts = whole & (falling[0] != falling[1])
        index = np.arange(len(root)).repeat(np.where(parts, copies, 1))
        x, falling, safe = x[:, index], falling[:, index], safe[:, index]
        root, whole = root[index], (whole & ~parts)[index]
    correction = np.bincount(root, 1.0 * safe[0] - safe[1]) / np.bincount(root)
    return correction.var() * cost / n


def splitting():
    table("Steps", "Gain with 2 copies", "With 4")
    for steps in (32, 128, 512):
        row(steps, *(split_relay(steps, 1) / split_relay(steps, copies) for copies in (2, 4)))


if __name__ == "__main__":
    richardson()
    conditioning()
    splitting()
