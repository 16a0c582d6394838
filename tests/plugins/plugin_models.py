"""Models and batches that several of the plugin tests share."""

from types import SimpleNamespace

import numpy as np

from hybrid_models import build
from mlmc_plugins.equations.dynamics import Dynamics
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.records import Step
from mlmc_plugins.simulation.stepping import Stepping
from mlmc_plugins.testing.noise import NoiseSource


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
    source, dynamics = NoiseSource(1, 0), Dynamics(model)
    asker = SimpleNamespace(calculus=calculus, needs={"area"})
    stepping = Stepping(dynamics, Selected.of_object("stepper", asker))
    t, dt = np.linspace(1, 0, n), np.linspace(0, 0.2, n)
    x, noise = (
        source.normal(len(dynamics.x), n),
        source.draw(1, len(model.noises), n, area=stepping.uses_area),
    )
    area = noise.area * dt if stepping.uses_area else None
    return Step(x, t, dt, noise.dW * np.sqrt(dt), area, np.zeros(n), stepping)
