"""Modes and guards that differ only in their constants share one expression."""

import numpy as np

from hybrid_models import build
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import apply, name, select
from mlmc_plugins import check
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.equations.dynamics import MODE, Dynamics
from mlmc_plugins.equations.guards import guards_of


def ladder(n, downwards=False):
    """In mode k the speed is 1 + k / 10, and the guard at (k + 1) / n leads to the next mode."""
    modes = {f"m{k}": {"dx": f"(1 + {k} * gain) * dt + 0.3 * dW"} for k in range(n + 1)}
    transitions = [
        {"from": f"m{k}", "to": f"m{k + 1}", "when": f"x >= {(k + 1) / n}"} for k in range(n)
    ]
    if downwards:
        transitions += [
            {"from": f"m{k}", "to": "m0", "when": f"x >= {k + 2}"} for k in range(1, n + 1)
        ]
    initial = {"x": 0, "mode": "m0"}
    return build(parameters={"gain": 0.1}, initial=initial, modes=modes, transitions=transitions)


def test_a_ladder_of_modes_takes_the_time_that_walds_identity_gives():
    found = check(ladder(30), "E=? [ hitting_time(mode == m30) ]", eps=0.003, seed=1)
    truth = sum(1 / 30 / (1 + k / 10) for k in range(30))
    assert abs(found.estimate - truth) < 4 * found.rmse <= 0.012


def test_guards_are_merged_only_across_modes():
    first, second = guards_of(Dynamics(ladder(20, downwards=True)))
    assert len(first.boundaries) == len(second.boundaries) == 1
    modes = {MODE: np.arange(1, 20.0), name("x"): 0.0}
    numbers, gaps = evaluate([second.transition, second.boundaries[0].gap], modes)
    np.testing.assert_array_equal(numbers, np.arange(20, 39))
    np.testing.assert_array_equal(gaps, np.arange(3, 22))
    assert first.label.endswith("or one of the 20 like it")


def test_a_merged_drift_is_each_modes_own():
    forms = ["{k} * tanh({k} * x)", "x^2 - {k}", "x^3 - {k}", "x < {k} / 50 ? -1 : {k}"]
    drifts = [forms[k % 4].format(k=k) for k in range(1, 51)] + ["sin(x)"]
    modes = {f"m{k}": {"dx": f"({drift}) * dt + dW"} for k, drift in enumerate(drifts)}
    model, x = build(initial={"x": 0, "mode": "m0"}, modes=modes), name("x")
    drift = Kernel([Dynamics(model).drift[x]], [[MODE, x]], {})
    expected = evaluate([mode.drift["x"] for mode in model.modes.values()], {x: 0.41})
    np.testing.assert_allclose(drift(np.array([range(51), [0.41] * 51]))[0], expected, rtol=1e-12)


def test_a_look_up_has_the_chains_value_at_any_index():
    k, p, y = name("k"), name("p"), name("y")
    indices = np.array([np.nan, -np.inf, np.inf, 1e300, *np.arange(-8, 70, 0.5)])
    for chain in (p, y):
        for number in (*range(-3, 60, 3), 6):
            chain = select(apply("eq", k, number), p * number + (number == 6), chain)
        found = Kernel([chain], [[k, y]], {"p": 2})(np.array([indices, 1 + indices]))
        np.testing.assert_array_equal(found, evaluate([chain], {k: indices, y: 1 + indices, p: 2}))
