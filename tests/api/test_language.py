"""These models use walls, tables, indices and definitions, and have known answers."""

from pathlib import Path

import numpy as np
import pytest
from known import assert_right, parameters_of, rows_of

from hybrid_models import build, load

FOLDER = Path(__file__).parents[1] / "language"


@pytest.mark.parametrize("row", rows_of("language.tsv"), ids=lambda row: row["model"])
@pytest.mark.parametrize("factor", [3, pytest.param(1, marks=pytest.mark.slow)])
def test_each_model_gives_its_known_answer(row, factor):
    model = load(FOLDER / f"{row['model']}.toml", parameters_of(row))
    assert_right(model, row["property"], float(row["value"]), factor * float(row["eps"]))


@pytest.mark.slow
def test_oscillators_that_are_each_coupled_to_all():
    """The truth is from a plain simulation of the pairwise sum, whose own error is under 0.004."""
    random, steps = np.random.default_rng(1), 200
    theta, pace = random.uniform(0, 2 * np.pi, (4000, 10)), random.normal(0, 0.5, (4000, 10))
    for _ in range(steps):
        pull = 2 * np.sin(theta[:, None, :] - theta[:, :, None]).mean(axis=2)
        theta += (pace + pull) / steps + 0.3 * random.normal(size=theta.shape) / steps**0.5
    model = build(
        indices={"i": 10, "j": 10},
        initial={"theta[i]": "uniform(0, 2 * pi)", "pace[i]": "normal(0, 0.5)"},
        equations={
            "dtheta[i]": "(pace[i] + 0.2 * sum(sin(theta[j] - theta[i]) for j)) * dt + 0.3 * dW[i]"
        },
        definitions={"order": "hypot(sum(cos(theta[j]) for j), sum(sin(theta[j]) for j)) / 10"},
    )
    assert_right(
        model, "E=? [ final(order, 1) ]", abs(np.exp(1j * theta).mean(axis=1)).mean(), 0.006
    )


def test_a_fast_oscillation_through_a_shared_sum():
    """Each unit is slow alone, and their mean rings at 30 radians a second."""
    model = build(
        indices={"i": 10},
        initial={"x[i]": 1, "v[i]": 0},
        equations={"dx[i]": "v[i] * dt", "dv[i]": "-90 * total * dt"},
        definitions={"total": "sum(x[i] for i)"},
    )
    assert_right(model, "E=? [ final(x[3], 10) ]", np.cos(300), 0.01)
