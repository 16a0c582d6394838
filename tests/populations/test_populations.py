"""Units that do not act on each other are run apart, and give what the whole model gives."""

import math

import pytest
from known import single_mode
from quick import some_quick
from sampling.sampling_helpers import sampler_of

from hybrid_models import load
from mlmc_plugins import SimulationError, check
from mlmc_plugins.builtin.steppers.euler import Euler

UNITS = range(1, 5)
RUNNING = " + ".join(f"on_{i}" for i in UNITS)


class Together(Euler):
    """Euler's method without the declaration that lets units be run apart."""

    separable = False


@pytest.mark.parametrize(
    "text",
    some_quick(
        [
            "overload",
            "time_on",
            "P=? [ G<=1 " + " & ".join(f"theta_{i} < 20.35" for i in UNITS) + " ]",
            "P=? [ F[0.5,1] " + " & ".join(f"on_{i} == 0" for i in UNITS[:2]) + " ]",
            f"P=? [ {RUNNING} < 3 U<=1 max(theta_1, theta_2) > 20.3 ]",
            f"E=? [ maximum({RUNNING}, 0.5) + integral(({RUNNING})^2, 1) ]",
            f"E=? [ exit_time({RUNNING} < 2, 1) + final((theta_1 - theta_2)^2, 0.5) ]",
        ],
        (0, 1),
    ),
)
def test_apart_and_together_agree(text):
    model = load("population", {"N": len(UNITS)})
    assert sampler_of(model, text).job.plan is not None
    options = {"method": "fixed", "steps": 32, "samples": 20_000, "seed": 1, "workers": 1}
    apart, together = (check(model, text, stepper=s, **options) for s in ("euler", Together()))
    error = math.hypot(apart.errors.sampling, together.errors.sampling)
    assert apart.estimate == pytest.approx(together.estimate, abs=4 * error)


@pytest.mark.slow
def test_a_property_of_the_units_joint_motion_keeps_them_together():
    assert (
        sampler_of(load("population", {"N": 4}), "P=? [ G<=1 theta_1 + theta_2 < 41 ]").job.plan
        is None
    )


@pytest.mark.slow
@pytest.mark.parametrize("units", [5, 100])
def test_identical_units_are_on_as_long_as_each(units):
    parameters, eps = {"N": units, "spread": 0}, 0.002 * units
    result = check("population", "time_on", parameters=parameters, eps=eps, seed=1, workers=1)
    assert result.status == "converged"
    assert result.estimate == pytest.approx(units * 0.6151889, abs=4 * eps)


def test_a_units_events_cost_the_others_no_steps():
    options = {"method": "fixed", "steps": 4, "samples": 200, "seed": 1, "workers": 1}
    few, many = (
        check("population", "time_on", parameters={"N": n}, **options).cost for n in (10, 100)
    )
    assert many < 1.1 * few


def test_a_chain_of_many_units_is_exact():
    """Each of 30 units fails at its own rate, and the third failure is fatal."""
    rates = [0.01 * (1 + i / 10) for i in range(30)]
    fails = [
        {"rate": f"{r} * (1 - down{i})", "reset": {f"down{i}": 1}} for i, r in enumerate(rates)
    ]
    model, counts = single_mode({f"down{i}": 0 for i in range(30)}, *fails), [1.0, 0.0, 0.0]
    for p in (1 - math.exp(-2 * r) for r in rates):
        counts = [
            (1 - p) * here + p * below for here, below in zip(counts, [0, *counts], strict=False)
        ]
    text = f"P=? [ G<=2 {' + '.join(model.variables)} < 3 ]"
    result = check(model, text, eps=0.003, seed=1, workers=1)
    assert (result.estimate, result.errors.bias) == (pytest.approx(sum(counts), abs=4 * 0.003), 0)


@pytest.mark.parametrize(("order", "peak"), [(1, 3), (-1, 2)])
def test_at_one_instant_units_fire_in_the_files_order(order, peak):
    """One unit turns on as another turns off, at times that differ by rounding alone."""
    on = {"when": "t >= 0.1 * 3 & a == 0", "reset": {"a": 1}}
    off = {"when": "t >= 0.3 & b == 1", "reset": {"b": 0}}
    others = [{"when": f"t >= 0.1 & {v} == 0", "reset": {v: 0.5}} for v in "cd"]
    model = single_mode({"a": 0, "b": 1, "c": 0, "d": 0}, *[on, off][::order], *others)
    text = "E=? [ maximum(a + b + c + d, 1) ]"
    assert sampler_of(model, text).job.plan is not None
    assert check(model, text, seed=1).estimate == peak


def test_an_error_names_the_unit_at_fault():
    jumps = [
        {"rate": f"{3.5 if i == 2 else 100} - n{i}", "reset": {f"n{i}": f"n{i} + 1"}}
        for i in range(5)
    ]
    model = single_mode({f"n{i}": 0 for i in range(5)}, *jumps)
    with pytest.raises(SimulationError, match=r"transition 3 .* rate -0.5, at t = .*, n2 = 4"):
        check(model, f"E=? [ final({' + '.join(model.variables)}, 9) ]", seed=1)
