"""Models and batches that several of the plugin tests share."""

import numpy as np

from hybrid_models import build
from mlmc_plugins.records import Step
from mlmc_plugins.sampling.dynamics import Dynamics
from mlmc_plugins.sampling.noise import draw_area
from mlmc_plugins.sampling.random import Stream


def one_mode(initial, **equations):
    return build(initial=initial, modes={"only": equations})


def twisted():
    """Smooth and non-linear, with noise that does not commute."""
    return one_mode(
        {"x": 0.5, "y": -0.3},
        dx="(sin(y) - x) * dt + cos(y) * dW1 + 0.3 * sin(x + t) * dW2",
        dy="(cos(t) - x * y / 2) * dt + 0.2 * dW1 + sin(x) * dW2",
    )


def uneven_step(model, calculus="ito", n=9):
    """A step whose paths differ in state, time and length. The first has no length."""
    stream, dynamics = Stream(1), Dynamics(model, calculus)
    t, dt = np.linspace(1, 0, n), np.linspace(0, 0.2, n)
    x, dW = stream.normal(len(dynamics.x), n), stream.normal(len(dynamics.dW), n) * np.sqrt(dt)
    area = draw_area(stream, dW, dt) if dynamics.noise_class == "general" else None
    return Step(x, t, dt, dW, area, np.zeros(n), dynamics)
