"""The levels telescope, their variance falls, and fixed grids give the known discrete values."""

import math

import pytest
from known import single_mode
from quick import some_quick
from sampling.sampling_helpers import sampler_of, statistics

from mlmc_plugins import check

STEPPERS = ["euler", "milstein", "tamed", "rk4", "rk4(time_integral=true)", "rosenbrock"]
STEPPERS += [f"sdeint.{name}" for name in ("itoEuler", "itoSRI2", "stratHeun", "stratSRS2")]
UNEVEN = single_mode(
    {"x": 0.5, "y": 0, "n": 0},
    {"when": "x + y >= 1.2", "reset": {"x": "uniform(-2, 0)", "n": "n + 1"}},
    {"when": "x <= -2.2", "reset": {"x": 0}},
    {"rate": "1 + y^2", "reset": {"y": "-y"}},
    dx="(1 + 2 * sin(4 * t) - x^3) * dt + dW1 + 0.3 * sin(y) * dW2",
    dy="(x - y) * dt + 0.4 * dW2",
)
"""A model whose steps differ widely from path to path, and whose noise does not commute."""


def assert_telescopes(sampler, levels, size=20_000):
    """Assert that a pair's coarse path matches a single path of its level.

    The means must agree. So must the numbers of steps, which would show a fault in step control.
    """
    for level in levels:
        single, pair = (
            statistics(sampler, *which, 5, size)
            for which in (("single", level), ("pair", level + 1))
        )
        error = math.sqrt((single.fine.variance() + pair.coarse.variance()) / single.fine.count)
        assert pair.coarse.mean() == pytest.approx(single.fine.mean(), abs=4 * error + 1e-12)
        if sampler.job.coupling.name == "brownian":  # A path's steps vary by less than their mean.
            assert pair.cost - pair.fine_cost == pytest.approx(
                single.cost, rel=4 * math.sqrt(2 / single.fine.count)
            )


@pytest.mark.parametrize("stepper", some_quick(STEPPERS, (0, 3)))
def test_a_coarse_path_has_the_law_of_the_fine_path_below(stepper):
    sampler = sampler_of(
        UNEVEN, "E=? [ final(n + y, 1) + maximum(x, 1) ]", coarsest=1, stepper=stepper
    )
    assert not sampler.job.tuning.uniform
    assert_telescopes(sampler, [0, 1], 4000 if "sdeint" in stepper else 20_000)


CUT_SHORT = single_mode(
    {"x": 0, "y": 1},
    {"when": "x >= 1", "reset": {"x": 0}},
    {"rate": "1 + x^2", "reset": {"y": "-y"}},
    dx="(sin(y) - 5 * x) * dt + 2 * dW1",
    dy="-3 * y * dt + dW2",
)
LINEAR_SYSTEM = single_mode({"x": 0, "y": 1}, dx="(sin(y) - 9 * y - 5 * x) * dt + dW", dy="x * dt")


@pytest.mark.parametrize("steps", [1, None])
@pytest.mark.parametrize("model", [CUT_SHORT, LINEAR_SYSTEM], ids=["cut short", "system"])
def test_exponential_steps_telescope(model, steps):
    """Their further draws must be coupled and cut as the increments are."""
    text = "E=? [ final(x^2 + y^2, 1) + maximum(x, 1) ]"
    assert_telescopes(sampler_of(model, text, steps=steps, stepper="exponential"), [0], 10_000)


@pytest.mark.parametrize("stepper", ["euler", "rk4"])
@pytest.mark.parametrize("crossing", ["bridge", "project", "sampled"])
@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("thermostat", None),
        pytest.param("relay", None, marks=pytest.mark.slow),
        pytest.param("relay", "E=? [ maximum(x, 1) - minimum(x, 1) ]", marks=pytest.mark.slow),
    ],
)
def test_uniform_grids_telescope(model, text, crossing, stepper):
    assert_telescopes(
        sampler_of(model, text, steps=1, crossing=crossing, stepper=stepper), [0, 1, 3]
    )


@pytest.mark.parametrize(("model", "stepper"), [("relay", "euler"), ("faulty_thermostat", "rk4")])
@pytest.mark.slow
def test_knowing_its_middle_does_not_change_a_coarse_paths_law(model, stepper):
    """One long step can reach two boundaries, or a jump and then a boundary."""
    assert_telescopes(sampler_of(model, steps=1, stepper=stepper), [0], 400_000)


@pytest.mark.parametrize("steps", [1, None])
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
@pytest.mark.slow
def test_jumps_resets_and_curved_boundaries_telescope(model, text, coupling, steps):
    assert_telescopes(sampler_of(model, text, coupling=coupling, steps=steps), [0, 2])


@pytest.mark.parametrize("model", ["faulty_thermostat", "neuron", "regimes"])
def test_level_variance_falls(model):
    sampler = sampler_of(model, steps=1, stepper="euler")
    terms = [statistics(sampler, "pair", level).term for level in (3, 5, 7)]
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
