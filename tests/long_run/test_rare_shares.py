"""Rare long-run shares and rates are found by splitting. The truths are from detailed balance."""

import pytest
from known import Phi

from hybrid_models import build
from mlmc_plugins import check
from mlmc_plugins.rare.pilot import Pilot

FAILURE, REPAIR = 1e-4, 0.5
REDUNDANT = build(
    parameters={"price": 1},
    initial={"down": 0},
    modes={"running": {}},
    transitions=[
        {"rate": f"(3 - down) * {FAILURE} * (down < 2)", "reset": {"down": "down + 1"}},
        {"name": "outage", "rate": f"{FAILURE} * (down == 2)", "reset": {"down": 3}},
        {"rate": f"{REPAIR} * (down > 0)", "reset": {"down": "down - 1"}},
    ],
)
ODDS = [ways * (FAILURE / REPAIR) ** k for k, ways in enumerate([1, 3, 6, 6])]
UNAVAILABILITY = ODDS[3] / sum(ODDS)


def assert_split_and_right(model, text, truth, **options):
    result = check(model, text, seed=1, workers=1, **options)
    assert result.rare is not None
    assert result.status in ("converged", "decided"), result.warnings
    assert abs(result.estimate - truth) <= 4 * result.rmse
    return result


@pytest.mark.slow
def test_an_unavailability_is_learnt_once_for_all_lengths(monkeypatch):
    refine, learnt = Pilot._refine, []

    def noted(*arguments):
        learnt.append(refine(*arguments))
        return learnt[-1]

    monkeypatch.setattr(Pilot, "_refine", noted)
    assert_split_and_right(REDUNDANT, "S=? [ down >= 3 ]", UNAVAILABILITY, rel_eps=0.1)
    assert len(learnt) == 1


@pytest.mark.slow
def test_an_availability_keeps_its_digits():
    text = "S>=0.99999999999 [ down < 3 ]"
    assert assert_split_and_right(REDUNDANT, text, 1 - UNAVAILABILITY).verdict == "fails"


@pytest.mark.slow
def test_the_rate_of_a_rare_transition_with_a_price():
    """The two questions differ only in their payoffs, which the trees' program must tell apart."""
    rate = REPAIR * UNAVAILABILITY
    assert_split_and_right(REDUNDANT, "E=? [ long_run(outage) ]", rate, rel_eps=0.2)
    text, options = "E=? [ 2 - price * long_run(outage) ]", {"parameters": {"price": 1000}}
    assert_split_and_right(REDUNDANT, text, 2 - 1000 * rate, eps=200 * rate, **options)


@pytest.mark.slow
def test_a_tail_of_a_diffusion():
    model = build(initial={"x": 0}, equations={"dx": "-x * dt + sqrt(2) * dW"})
    assert_split_and_right(model, "S=? [ x > 5 ]", Phi(-5), rel_eps=0.2)
