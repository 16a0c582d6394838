"""Stressed paths, with their weights, have the law of plain ones."""

import math
from dataclasses import replace

import numpy as np
import pytest
from sampling.sampling_helpers import sampler_of

from hybrid_models import build
from mlmc_plugins.paths.budget import Budget
from mlmc_plugins.simulation.inputs import GivenInputs

PATHS = 30_000
STRENGTHS = {"noise": 0.7, "hazard": 0.6, "normal": 0.4, "uniform": -0.4, "choice": 1.2, "none": 1}
JUMP = {"rate": 2, "reset": {"x": "x + gamma(2, 0.5)"}, "to": {"a": 0.9, "b": 0.1}}


@pytest.mark.parametrize(
    ("value", "truth"),
    [("x", 0.5 + 2), ("mode == b", 0.1 * (1 - math.exp(-2))), ("1 + 0 * x", 1)],
)
def test_weighted_means_are_the_plain_ones(value, truth):
    model = build(
        initial={"mode": "a", "x": "uniform(0, 1) + normal(0, 1)"},
        equations={"dx": "dW"},
        modes={"a": {}, "b": {}},
        transitions=[{"from": ["a", "b"], **JUMP}],
    )
    sampler = sampler_of(model, f"E=? [ final(1.0 * ({value}) + 1e-9 * x, 1) ]")
    row = [0.2, 0.8, 0.3, *(STRENGTHS[source.kind] for source in sampler.paths.sources)]
    inputs = GivenInputs(np.array([1, len(row), 1e6]), np.tile(row, (PATHS, 1)))
    batch = replace(sampler.batch("search", 2, PATHS), inputs=inputs)
    (values,), log_weights, endings, *_ = sampler.stressed(batch, Budget())
    weighted = values * np.exp(log_weights)
    assert not endings.any()
    assert log_weights.std() > 0.5
    assert weighted.mean() == pytest.approx(truth, abs=4 * weighted.std() / math.sqrt(PATHS) + 1e-8)
