"""A path slides on a jump of a table or of ``floor``. The truths are balances of mass."""

import pytest
from known import assert_right

from hybrid_models import build
from mlmc_plugins import check

HELD = {"between": "hold", "outside": "hold"}
TABLES = {
    "pumps": {"x": [0, 1, 2, 3], "y": [0, 1, 2, 3], **HELD},
    "far": {"x": [-1000, 0], "y": [1, 2], **HELD},
    "ring": {"x": [0, 0.5], "y": [2, 1], "between": "hold", "period": 1},
}
OUTFLOWS = ["pumps(h)", "floor(h)", "round(h - 0.5)", "far(h - 2)", "ring(h)", "(h < 2 ? 1 : 2)"]


def tank(outflow):
    """It fills from 1.5 to 2, where a second pump cuts in and out. So 11.5 flows out by time 10."""
    return build(
        initial={"h": 1.5, "out": 0},
        equations={"dh": f"(1.2 - {outflow}) * dt", "dout": f"{outflow} * dt"},
        tables=TABLES,
    )


@pytest.mark.parametrize("outflow", OUTFLOWS)
def test_a_drift_takes_the_mixture_of_both_sides(outflow):
    assert_right(tank(outflow), "E=? [ final(out, 10) ]", 11.5, 1e-6)


@pytest.mark.parametrize("outflow", OUTFLOWS)
def test_an_integrand_on_the_step_is_not_read_from_one_side(outflow):
    result = check(tank(outflow), f"E=? [ integral({outflow}, 10) ]", eps=0.05, seed=1, workers=1)
    assert result.interval[0] <= 11.5 <= result.interval[1]
    assert "holds the state on a surface" in result.warnings[-1]


@pytest.mark.parametrize("outflow", ["pumps(h)", "(h < 2 ? 1 : 2)"])
def test_a_noisy_inflow_does_not_stall_the_steps(outflow):
    """The inflow's mean is 1.5, and it is 7 standard deviations from moving the level."""
    model = build(
        initial={"h": 2, "inflow": 1.5, "out": 0},
        equations={
            "dh": f"(inflow - {outflow}) * dt",
            "dinflow": "(1.5 - inflow) * dt + 0.1 * dW",
            "dout": f"{outflow} * dt",
        },
        tables=TABLES,
    )
    assert_right(model, "E=? [ final(out, 10) ]", 15, 0.01, max_cost=1e7)


@pytest.mark.parametrize("outflow", ["pumps(h)", "(h < 2 ? 1 : 2)"])
@pytest.mark.parametrize("text", ["final(logged, 10)", "10 * average({}, 10, 1000)"])
def test_a_sampled_flow_on_the_step_is_not_read_from_one_side(outflow, text):
    logger = {"when": "clock >= 0.01", "reset": {"clock": 0, "logged": f"logged + {outflow} / 100"}}
    model = build(
        initial={"h": 1.5, "clock": 0, "logged": 0},
        equations={"dh": f"(1.2 - {outflow}) * dt", "dclock": "dt"},
        transitions=[logger] if "logged" in text else [],
        tables=TABLES,
    )
    result = check(model, f"E=? [ {text.format(outflow)} ]", eps=0.05, seed=1, workers=1)
    assert result.interval[0] <= 11.5 <= result.interval[1]
    assert "holds the state on a surface" in result.warnings[-1]


@pytest.mark.parametrize(
    "reading",
    ["normal(pumps(h), 0.1)", "poisson(h < 2 ? 1 : 2)", "(uniform(0, 1) < 0.9 ? h < 2 : 1)"],
)
def test_a_draw_does_not_hide_what_a_reset_reads_on_the_step(reading):
    logger = {"when": "clock >= 1", "reset": {"clock": 0, "logged": f"logged + {reading}"}}
    model = build(
        initial={"h": 1.5, "clock": 0, "logged": 0},
        equations={"dh": "(1.2 - pumps(h)) * dt", "dclock": "dt"},
        transitions=[logger],
        tables=TABLES,
    )
    result = check(model, "E=? [ final(logged, 10.5) ]", eps=0.05, seed=1, workers=1)
    assert result.status != "converged"
    assert "holds the state on a surface" in result.warnings[-1]


def test_a_reset_that_fires_before_the_sliding_is_not_ambiguous():
    once = {"when": "t >= 1 & seen == 0", "reset": {"seen": "pumps(h) * uniform(1, 3)"}}
    model = build(
        initial={"h": 1.5, "seen": 0},
        equations={"dh": "(1.2 - pumps(h)) * dt"},
        transitions=[once],
        tables=TABLES,
    )
    assert_right(model, "E=? [ final(seen + h, 10) ]", 4, 0.01)
