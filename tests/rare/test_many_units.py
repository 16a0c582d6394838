"""A rare event that any of many independent units can cause is split on one random unit."""

import math

import pytest
from known import reaches
from sampling.sampling_helpers import sampler_of

from hybrid_models import build
from mlmc_plugins import check
from mlmc_plugins.sampling.tree_sampler import of_one_unit

QUICK = {"seed": 1, "workers": 1}


def walkers(count, noise="s[i] * dW[i]"):
    return build(
        indices={"i": count},
        parameters={"s[i]": "i == 3 ? 1.15 : 1"},
        initial={"x[i]": 0},
        equations={"dx[i]": noise},
    )


@pytest.mark.parametrize(
    ("noise", "text", "is_complement", "is_of_one_unit"),
    [
        ("s[i] * dW[i]", "F<=1 any(x[i] > 6 for i)", False, True),
        ("s[i] * dW[i]", "G<=1 all(x[i] < 6 for i)", True, True),
        ("s[i] * dW[i]", "G<=1 all(x[i] < 0.1 for i)", False, False),
        ("s[i] * dW[i]", "F<=1 all(x[i] > 2 for i)", False, False),
        ("s[i] * dW[i]", "F<=1 sum(x[i] for i) > 12", False, False),
        ("s[i] * dW[i]", "x[1] > -1 U<=1 any(x[i] > 6 for i)", False, False),
        ("s[i] * dW[i] + dW0", "F<=1 any(x[i] > 6 for i)", False, False),
    ],
)
def test_only_a_union_over_independent_units_is_of_one_unit(
    noise, text, is_complement, is_of_one_unit
):
    job = sampler_of(walkers(4, noise), f"P=? [ {text} ]").job
    assert (of_one_unit(job, is_complement) is not None) == is_of_one_unit


@pytest.mark.slow
def test_the_noisiest_unit_and_all_the_others_count(tmp_path):
    """The one gives 80% of the answer. The checkpoint must go on with the same kind of tree."""
    truth = reaches(6.3 / 1.15, 1) + 39 * reaches(6.3, 1)
    for rel_eps in (0.1, 0.03):
        options = {"rel_eps": rel_eps, "checkpoint": tmp_path / "run.json", **QUICK}
        result = check(walkers(40), "P=? [ F<=1 any(x[i] >= 6.3 for i) ]", **options)
        assert result.status == "converged"
        assert result.estimate == pytest.approx(truth, abs=4 * result.rmse)


@pytest.mark.slow
def test_units_with_transitions_and_draws():
    """Each unit has one shock, at the rate r[i], and fails if that is above 5."""
    shock = {"rate": "r[i] * (x[i] == 0)", "reset": {"x[i]": "normal(0, 1)"}}
    model = build(
        indices={"i": 6}, parameters={"r[i]": "i / 10"}, initial={"x[i]": 0}, transitions=[shock]
    )
    result = check(model, "P=? [ G<=1 all(x[i] < 5 for i) ]", eps=2e-8, **QUICK)
    shocks = sum(-math.expm1(-rate) for rate in model.parameters.values())
    assert (result.status, result.rare["complement"]) == ("converged", True)
    assert 1 - result.estimate == pytest.approx(shocks * reaches(5, 1) / 2, abs=4 * result.rmse)
