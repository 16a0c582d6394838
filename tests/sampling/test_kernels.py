"""Compiled expressions against NumPy, and the store that keeps them."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import apply, const, name, select, total
from mlmc_plugins import check
from mlmc_plugins.compiler import kernel
from mlmc_plugins.compiler.kernel import Kernel, repeated

X, Y, T, P = map(name, "xytp")
UNARY = ["neg", "abs", "floor", "not", "isnan"]
BINARY = ["add", "sub", "mul", "div", "min", "max", "lt", "le", "eq", "ne", "and", "or"]
expressions = st.recursive(
    st.sampled_from([X, Y, T, P, const(0), const(1), const(2.5)]),
    lambda inner: (
        st.builds(apply, st.sampled_from(UNARY), inner)
        | st.builds(apply, st.sampled_from(BINARY), inner, inner)
        | st.builds(select, inner, inner, inner)
    ),
    max_leaves=12,
)


def both(outputs, flag=None, n=11):
    state, t = np.random.default_rng(0).normal(size=(2, n)), repeated(0.7, n)
    state[0, 1] = np.nan
    flag = X > 0 if flag is None else flag
    flags, rows = Kernel(outputs, [[X, Y], [T]], {"p": 3.0}, flag).pick(state, t)
    with np.errstate(all="ignore"):
        expected = evaluate([*outputs, flag], {X: state[0], Y: state[1], T: t, P: 3.0})
    expected = np.array([np.broadcast_to(e, n) for e in expected])
    assert (flags == (expected[-1] != 0)).all()
    return rows, expected[:-1]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(expressions, max_size=3), expressions)
def test_arithmetic_and_logic_are_exactly_numpys(outputs, flag):
    np.testing.assert_array_equal(*both(outputs, flag))


def test_functions_agree_to_rounding():
    functions = [apply(op, X) for op in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh")]
    np.testing.assert_allclose(*both([*functions, X**3, abs(X) ** Y]), rtol=1e-14)


def test_a_kernel_of_many_passes():
    terms = [(X * k + Y) * select(k / 300 > Y, T, P) for k in range(300)]
    outputs = [total(terms), total(terms[::-1]), *terms[::7], X, P, terms[0]]
    np.testing.assert_array_equal(*both(outputs, terms[3] > total(terms[::2])))


@pytest.mark.parametrize(
    "block", [np.zeros((2, 4))[:, ::2], np.zeros((3, 2)), np.zeros((2, 2), int)]
)
def test_a_block_of_another_layout_is_refused(block):
    with pytest.raises(ValueError, match="expected"):
        Kernel([X + Y], [[X, Y]], {})(block)


def test_a_new_value_of_a_parameter_compiles_nothing():
    options = {"method": "fixed", "steps": 4, "samples": [2000, 2000], "seed": 1}
    first = check("thermostat", **options)
    compiled = kernel._machine_code.cache_info().misses
    second = check("thermostat", parameters={"limit": 20.4, "sigma_on": 0.3, "C": 9}, **options)
    assert kernel._machine_code.cache_info().misses == compiled
    assert second.estimate != first.estimate


def test_a_shared_damaged_or_unwritable_store_changes_no_result(tmp_path):
    def start(store):
        line = "check gbm --method fixed --steps 2 --samples 1000,1000 --seed 1 --json"
        command = [sys.executable, "-m", "mlmc_plugins", *line.split()]
        environment = os.environ | {"MLMC_CACHE_DIR": str(store)}
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)

    def levels(*runs):
        return [json.loads(run.communicate()[0])["results"][0]["levels"] for run in runs]

    store = tmp_path / "store"
    found = levels(start(store), start(store))
    files = sorted(store.iterdir())
    for i, file in enumerate(files):
        content = file.read_bytes()
        file.write_bytes([b"", content[:-9], content[:-9] + b"overwrite"][i % 3])
    found += levels(start(store), start(files[0] / "under a file"))
    assert found == [found[0]] * 4
