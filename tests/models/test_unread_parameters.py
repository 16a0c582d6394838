"""A parameter that nothing reads must not seem to have been applied."""

import math

import pytest

from hybrid_models import build, from_sdeint
from hybrid_models.files.unread import unread_parameters
from mlmc_plugins import UsageError, cdf, check, diagnose, sensitivity, simulate, solve, sweep

v = 0.8
MEAN = "E=? [ final(y0, 1) ]"
QUICK = {"seed": 1, "workers": 1}


def drifting(**more):
    return from_sdeint(lambda y, t: v, lambda y, t: 0.0, 0.0, parameters={"v": v, "c": 1}, **more)


def of_record(drift, parameters=None, **more):
    return build(
        parameters=parameters or {"v": v},
        initial={"y0": 0},
        equations={"dy0": lambda s: drift(s) * s.dt},
        **more,
    )


def uncompiled(s):
    return math.gamma(2 + abs(s.y0))


@pytest.mark.parametrize(
    "ask",
    [
        lambda m: check(m, MEAN, parameters={"v": 0}),
        lambda m: cdf(m, "final(y0, 1)", parameters={"v": 0}),
        lambda m: diagnose(m, MEAN, parameters={"v": 0}),
        lambda m: simulate(m, horizon=1, parameters={"v": 0}),
        lambda m: sweep(m, MEAN, vary={"v": [0, 1]}),
        lambda m: sweep(m, "E=? [ final(y0, c) ]", vary={"c": [1, 2]}, parameters={"v": 0}),
        lambda m: sensitivity(m, MEAN, of="v"),
        lambda m: sensitivity(m, MEAN),
        lambda m: solve(m, "E>=0.5 [ final(y0, 1) ]", parameter="v", between=(0, 1)),
    ],
)
def test_every_function_refuses_it(ask):
    with pytest.raises(UsageError, match="nothing in the model or the property reads the param"):
        ask(drifting())


def test_one_of_several_properties_may_read_it():
    found = check(drifting(), [MEAN, "E=? [ final(y0, c) ]"], parameters={"c": 2, "v": v}, **QUICK)
    assert [result.estimate for result in found] == pytest.approx([v, 2 * v])


def test_sensitivity_leaves_it_out_by_default():
    (result,) = sensitivity(drifting(), "E=? [ c * final(y0, 1) ]", **QUICK).results
    assert (result.parameter, result.estimate) == ("c", pytest.approx(v))
    assert any("v is left out" in warning for warning in result.warnings)


def test_a_model_of_text_gets_a_warning():
    model = build(parameters={"v": 1}, initial={"y0": 0}, equations={"dy0": "dt"})
    assert (
        "setting v changes nothing" in check(model, MEAN, parameters={"v": 0}, **QUICK).warnings[0]
    )


@pytest.mark.parametrize(
    ("make", "is_read"),
    [
        (lambda: of_record(lambda s: v), False),
        (lambda: of_record(lambda s: s.v), True),
        (lambda: of_record(lambda s: s.v[1], {"v": [1, 2]}), True),
        (lambda: of_record(lambda s: s.w, {"v": 1, "w": "max(v, 100)"}), True),
        (lambda: of_record(lambda s: s.f(s.t), tables={"f": {"x": [0, 99], "y": [0, "v"]}}), True),
        (lambda: drifting(properties={"far": "P>=v [ F<=1 y0 > 1 ]"}), True),
        (lambda: drifting(description="It drifts at v."), False),
        (lambda: of_record(lambda s: v * uncompiled(s)), False),
        (lambda: of_record(lambda s: uncompiled(s) + (s.v if s.y0 > 1e6 else 0)), True),
        (lambda: of_record(lambda s: uncompiled(s) * s["V".lower()]), True),
    ],
)
def test_what_counts_as_reading(make, is_read):
    assert unread_parameters(make(), ["v"], [MEAN]) == ([] if is_read else ["v"])
