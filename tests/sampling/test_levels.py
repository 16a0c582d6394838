"""The levels telescope, their variance falls, and fixed grids give the known discrete values."""

import math

import pytest

from mlmc_plugins import check
from mlmc_plugins.api.session import Session
from mlmc_plugins.ledger import Request


def sample(model, text, kind, level, batches, **options):
    session = Session(model, {"seed": 1, **options}, ["seed", *options])
    sampler = session.sampler(session.quantity(session.read(text)))
    found = [
        sampler.sample(Request(kind, level, 20_000), (batch,), math.inf, math.inf).result
        for batch in range(batches)
    ]
    for stats in found[1:]:
        found[0] = found[0].merged(stats)
    return found[0]


def assert_telescopes(model, text, level, **options):
    fine = sample(model, text, "single", level, 6, **options).fine
    coarse = sample(model, text, "pair", level + 1, 6, **options).coarse
    error = math.sqrt((fine.variance() + coarse.variance()) / fine.count)
    assert coarse.mean() == pytest.approx(fine.mean(), abs=4 * error + 1e-12)


@pytest.mark.parametrize("level", [0, 1, 3])
@pytest.mark.parametrize("crossing", ["bridge", "project", "sampled"])
@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("thermostat", None),
        ("relay", None),
        ("relay", "E=? [ maximum(x, 1) - minimum(x, 1) ]"),
    ],
)
def test_a_coarse_path_has_the_law_of_the_fine_path_below(model, text, crossing, level):
    assert_telescopes(model, text, level, crossing=crossing)


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("coupling", ["brownian", "antithetic"])
@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("faulty_thermostat", None),
        ("neuron", None),
        ("regimes", None),
        ("brownian3", "P=? [ G<=0.25 x^2 + y^2 + z^2 < 1 & x + y < 0.8 & y - z < 1 ]"),
    ],
)
def test_jumps_resets_and_curved_faces_telescope(model, text, coupling, level):
    assert_telescopes(model, text, level, coupling=coupling)


@pytest.mark.parametrize("model", ["faulty_thermostat", "neuron", "regimes"])
def test_level_variance_falls(model):
    terms = [sample(model, None, "pair", level, 1).term for level in (3, 5, 7)]
    errors = [t.variance() * math.sqrt(t.kurtosis() / t.count) for t in terms]
    for k in (0, 1):
        assert terms[k].variance() - terms[k + 1].variance() > 4 * math.hypot(*errors[k : k + 2])


@pytest.mark.parametrize(("crossing", "truth"), [("project", 0.8813), ("sampled", 0.5138)])
def test_the_papers_rules_at_16_steps(crossing, truth):
    result = check("thermostat", method="fixed", steps=16, samples=10**6, crossing=crossing, seed=1)
    assert result.status == "unverified"
    assert result.estimate == pytest.approx(truth, abs=4 * result.errors.sampling)


def test_finished_paths_stop_costing():
    options = {"method": "fixed", "steps": 200, "samples": 2000, "seed": 1}
    assert check("brownian", "P=? [ G<=1 x < 0.05 ]", **options).cost < 0.25 * 200 * 2000


@pytest.mark.parametrize("units", [5, pytest.param(20, marks=pytest.mark.slow)])
def test_a_population_of_identical_units_is_on_as_long_as_each(units):
    parameters, eps = {"N": units, "spread": 0}, 0.01
    result = check("population", "time_on", parameters=parameters, eps=eps, seed=1, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(units * 0.6151889, abs=4 * eps)
