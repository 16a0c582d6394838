"""Tapes give the same results as code of their own does, and keep a large model's code short."""

import numpy as np
import pytest
from scipy.linalg import expm

from hybrid_models import build
from hybrid_models.expressions.derivative import derivative
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import apply, balanced, name, select, substitute
from hybrid_models.expressions.subroutines import as_subroutine
from mlmc_plugins import check
from mlmc_plugins.compiler import machine, taping
from mlmc_plugins.compiler.kernel import Kernel
from mlmc_plugins.compiler.machine import Machine, Run
from mlmc_plugins.compiler.program import LaneArray, Program, Table
from mlmc_plugins.paths import batches, recipe


def tape_everything(monkeypatch):
    monkeypatch.setattr(taping, "_LONGEST_WITHOUT_TAPES", 0)
    monkeypatch.setattr(taping, "_SHORTEST_TAPE", 1)
    monkeypatch.setattr(taping, "_FEWEST_BLOCKS", 1)


def test_a_tape_assigns_all_at_once_and_only_on_the_lanes_that_are_on(monkeypatch):
    tape_everything(monkeypatch)
    claimed, out, count, size = Table("claimed"), Table("out"), 50, 40
    program, kept = Program(), LaneArray(size)
    with program.in_phase(0):
        i = program.claim(claimed)
        with program.when(i < count):
            xs, turns = [program.local("x", i + k) for k in range(size)], program.local("turns", 0)
            with program.repeat_while(turns < i):
                program.assign({x: xs[k - 1] + select(x > 45, 1, 0) for k, x in enumerate(xs)})
                program.assign({turns: turns + 1})
            for k, x in enumerate(program.call(np.negative, xs, size)):
                program.write(kept, k, x)
            for k in range(size):
                program.write(out, i * size + k, program.read(kept, size - 1 - k))
        program.assign({program.phase: i >= count})
    compiled, found = Machine(program), np.empty((count, size))
    list(Run(compiled, compiled.constants({}), {out: found, claimed: np.zeros(1)}, count))
    for i in range(count):
        x = i + np.arange(size)
        for _ in range(i):
            x = np.roll(x, 1) + (x > 45)
        np.testing.assert_array_equal(found[i], -x[::-1])


@pytest.mark.parametrize(
    "model", ["thermostat", *(pytest.param(m, marks=pytest.mark.slow) for m in ("heston", "tank"))]
)
def test_tapes_change_no_sample(model, monkeypatch):
    def means():
        recipe._compiled.cache_clear()
        found = check(model, method="fixed", steps=8, samples=[200, 100], seed=1, workers=1)
        return [level.mean for level in found.levels]

    usual = means()
    tape_everything(monkeypatch)
    assert means() == usual
    monkeypatch.setattr(batches, "_STEPS_BEFORE_DROPPING_TAPES", 1)
    assert means() == usual
    recipe._compiled.cache_clear()


def test_a_subroutine_has_the_value_and_the_slope_of_its_body():
    xs, p = [name(f"x{i}") for i in range(48)], name("p")
    body = [balanced("add", [apply("tanh", a - p * b) ** 2 for b in xs]) for a in xs]
    calls = [*as_subroutine(body, {"p"}).values()]
    x = np.random.default_rng(1).normal(size=(48, 21))

    def drift(x):
        return (np.tanh(x[:, None] - 0.5 * x) ** 2).sum(axis=1)

    twice = substitute(calls, dict(zip(xs, calls, strict=True)))
    np.testing.assert_allclose(Kernel(twice, [xs], {"p": 0.5})(x), drift(drift(x)), rtol=1e-12)
    slope = derivative(calls[:1], dict(zip(xs, xs, strict=True)))
    found = evaluate([calls[0], *slope], {p: 0.5, **dict(zip(xs, x, strict=True))})
    difference = (drift(1.000001 * x) - drift(0.999999 * x)) / 2e-6
    np.testing.assert_allclose(found, [drift(x)[0], difference[0]], rtol=1e-6)


def indexed(n, drift, noise="0.3"):
    return build(
        parameters={"N": n},
        indices={"i": "N", "j": "N"},
        initial={"x[i]": "cos(i)"},
        equations={"dx[i]": f"({drift}) * dt + {noise} * dW[i]"},
    )


@pytest.fixture
def lines(monkeypatch):
    """The length of each program that is compiled."""
    found, native = [], machine.native

    def counted(*modules, **options):
        found.append(sum(module.count("\n") for module in modules))
        return native(*modules, **options)

    monkeypatch.setattr(machine, "native", counted)
    return found


def test_the_code_of_a_ring_does_not_grow_and_its_variance_is_right(lines):
    """The state is normal. For a symmetric A its covariance is σ² (2 A)⁻¹ (exp(2 A) - I)."""
    for n in (100, 200):
        model = indexed(n, "x[mod(i - 1, N)] - 3 * x[i] + x[mod(i + 1, N)]")
        found = check(
            model, "E=? [ final(x[0]^2, 1) ]", eps=0.001, stepper="rk4", seed=1, workers=1
        )
        A = np.roll(np.eye(n), 1, 0) + np.roll(np.eye(n), -1, 0) - 3 * np.eye(n)
        variance = 0.09 * np.linalg.solve(2 * A, expm(2 * A) - np.eye(n))[0, 0]
        truth = (expm(A) @ np.cos(np.arange(n)))[0] ** 2 + variance
        assert abs(found.estimate - truth) < 4 * found.rmse <= 0.004
    assert lines[-1] < 1.2 * lines[0]


@pytest.mark.slow
@pytest.mark.parametrize("gain", [1, 30])
def test_variables_that_all_act_on_each_other_follow_their_equations(gain):
    from scipy.integrate import solve_ivp

    def drift(t, x):
        return -x + np.tanh(gain * (x - x[:, None])).mean(axis=1) * (t < 0.5)

    text = f"-x[i] + (t < 0.5 ? sum(tanh({gain} * (x[j] - x[i])) for j) / N : 0)"
    found = check(indexed(40, text, noise="0"), "E=? [ final(x[0], 1) ]", eps=1e-4, workers=1)
    truth = solve_ivp(drift, (0, 1), np.cos(np.arange(40)), rtol=1e-9, atol=1e-9).y[0, -1]
    assert abs(found.estimate - truth) < 1e-4


def test_the_code_of_a_ladder_of_modes_does_not_grow(lines):
    for n in (40, 120):
        modes = {f"m{k}": {"dx": f"({2 + k / n} - x) * dt + dW"} for k in range(n + 1)}
        up = [{"from": f"m{k}", "to": f"m{k + 1}", "when": f"x >= {k + 0.5}"} for k in range(n)]
        model = build(initial={"x": 0, "mode": "m0"}, modes=modes, transitions=up)
        check(model, "P=? [ F<=1 x >= 1 ]", method="fixed", steps=4, samples=[10], workers=1)
    assert lines[-1] < 1.2 * lines[0]
