"""Python functions are traced where they can be, and are called where they cannot."""

import math
import random
import re

import cloudpickle
import numpy as np
import pytest
from models.model_helpers import meaning, small, value

import hybrid_models
from hybrid_models import ModelError, batched
from hybrid_models.expressions.expr import digest, name, walk


def by_row(x):
    """With a repeated point it cannot become a table."""
    return np.interp(x, [0, 1, 1, 3], [1, 2, 2, 0])


def reset(function):
    model = small(transition={"rate": 1, "reset": {"x": function}})
    return model, model.transitions[0].reset["x"]


def test_functions_give_the_graph_that_text_gives():
    functions = small(
        lambda s: s.k * s.x * s.dt + np.sin(s.t) * s.dW1,
        {
            "when": lambda s: s.x >= s["k"] and s.mode == "a",
            "to": {"a": lambda s: s.y / 4, "b": lambda s: 1 - s.y / 4},
            "reset": {"x": lambda s: max(s.x, 0)},
        },
    )
    text = small(
        "k * x * dt + sin(t) * dW1",
        {
            "when": "x >= k & mode == a",
            "to": {"a": "y / 4", "b": "1 - y / 4"},
            "reset": {"x": "max(x, 0)"},
        },
    )
    assert meaning(functions) == meaning(text)
    assert functions.warnings == ()


def test_a_branch_that_no_trial_state_takes_is_traced():
    model, result = reset(lambda s: 7 if s.x > 1e9 else s.y)
    assert value(model, result, x=np.array([0, 2e9]), y=1.0).tolist() == [1, 7]


def test_a_function_that_catches_every_exception_is_still_traced_rightly():
    def careful(s):
        try:
            return 7 if s.x > 1e9 else 1
        except Exception:
            return 1

    model, result = reset(careful)
    assert value(model, result, x=2e9) == 7


def test_an_untraceable_function_is_called_for_each_path():
    def lookup(s):
        return by_row(s.x) * s.k + np.sum([s.x, s.y])

    model, result = reset(lookup)
    assert value(model, result, "a", x=np.array([0.5, 2]), y=1.0).tolist() == [6, 6]
    (warning,) = model.warnings
    assert re.search(
        "reset.x: the function lookup .* calls interp.* one path at a time",
        warning,
    )


def test_a_function_that_tells_symbols_from_numbers_is_not_trusted():
    model, result = reset(lambda s: s.x if np.isscalar(s.x) else 0)
    assert value(model, result, "a", x=5.0, y=0.0) == 5
    assert "treats symbols differently" in model.warnings[0]


def test_a_batched_function_gets_whole_batches():
    shapes = []

    @batched
    def lookup(s):
        result = by_row(s.x) * (s.mode == "b")
        shapes.append(result.shape)
        return result

    model, result = reset(lookup)
    shapes.clear()
    assert value(model, result, "b", x=np.array([0.5, 2]), y=0.0).tolist() == [1.5, 1]
    assert shapes == [(2,)]


def test_an_untraceable_equation_is_split_and_runs_only_in_its_mode():
    model = small(lambda s: math.gamma(s.x) * s.dt + s.y * s.dW_a)
    mode = model.modes["a"]
    assert value(model, mode.drift["x"], "a", x=4.0, y=5.0) == 6
    assert value(model, mode.diffusion["x", "dW_a"], "a", x=4.0, y=5.0) == 5
    assert value(model, mode.drift["x"], "b", x=0.0, y=5.0) == 0
    with pytest.raises(ModelError, match=r"modes.a.dx: the function raised ValueError.* x = 0"):
        value(model, mode.drift["x"], "a", x=0.0, y=5.0)


def test_an_untraceable_guard_is_a_condition_with_a_warning():
    model = small(transition={"when": lambda s: math.erf(s.x) > 0.5})
    when = model.transitions[0].when
    assert value(model, when, "a", x=np.array([0.0, 1.0]), y=0.0).tolist() == [0, 1]
    assert "boundary of this guard is unknown" in model.warnings[1]


def test_any_ufunc_leaves_a_guard_its_boundary():
    model = small(transition={"when": lambda s: math.asinh(s.x) > 1})
    (inner,) = (n for n in walk([model.transitions[0].when]) if n.op == "external")
    assert (inner.args, model.warnings) == ((name("x"),), ())
    assert value(model, inner, x=1.0) == pytest.approx(math.asinh(1))


def test_an_external_survives_pickling():
    model, result = cloudpickle.loads(cloudpickle.dumps(reset(lambda s: math.gamma(s.x))))
    assert value(model, result, "a", x=4.0, y=0.0) == 6


def test_the_fingerprint_follows_code_closures_and_globals():
    def fingerprint(source="math.erf(s.x) * held[0] * helper()", held=1.0, constant=1.0):
        namespace = {"math": math, "constant": constant}
        exec(f"def helper(): return constant\ndef make(held): return lambda s: {source}", namespace)
        return digest([reset(namespace["make"](np.array([held])))[1]])

    changed = [fingerprint(held=2.0), fingerprint(constant=2.0), fingerprint("math.erfc(s.x)")]
    assert len({fingerprint(), fingerprint(), *changed}) == 4


def test_a_global_that_only_shares_a_variables_name_is_no_part_of_the_fingerprint():
    first, second = (eval("lambda s: math.erf(s.x)", {"math": math, "x": x}) for x in (1, 2))
    assert digest([reset(first)[1]]) == digest([reset(second)[1]])


def counting(s, calls=[]):  # noqa: B006
    calls.append(1)
    return len(calls)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"equation": lambda s: -s.x}, "neither s.dt nor s.dW"),
        ({"equation": lambda s: s.dt + (s.x > 1e9)}, "neither s.dt nor s.dW"),
        ({"equation": lambda s: s.dW**2}, "not linear"),
        ({"equation": lambda s: s.dt * s.dW}, "not linear"),
        ({"equation": lambda y, t: y}, "the function raised TypeError"),
        ({"transition": {"when": lambda s: s.x - 1}}, "true or false"),
        ({"transition": {"when": lambda s: s.dW > 1}}, "only in a mode's equations"),
        ({"transition": {"when": lambda s: s.mode == "c"}}, "unknown mode 'c'"),
        ({"transition": {"when": lambda s: random.random() < 1e-9}}, "draws random numbers"),
        ({"transition": {"rate": lambda s: np.random.rand()}}, "two results for one state"),
        ({"transition": {"rate": counting}}, "the function counting gave two results"),
        ({"transition": {"rate": lambda s: s.X}}, "Did you mean 'x'?"),
        ({"transition": {"rate": lambda s: None}}, "real numbers, not None"),
        ({"transition": {"rate": lambda s: [1, 2]}}, "one number for each path"),
        ({"transition": {"rate": lambda s: -s.k}}, "the rate is -3"),
        ({"transition": {"rate": batched(lambda s: np.sum(s.x))}}, "marked as batched"),
        ({"initial": {"mode": "a", "x": lambda s: 1}}, "not a function"),
    ],
)
def test_a_faulty_function_is_explained(tables, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        small(**tables)


def test_a_function_of_whole_numbers_is_called_and_not_compiled():
    from scipy.signal import square

    model = hybrid_models.build(initial={"x": 0}, equations={"dx": lambda s: square(s.t) * s.dt})
    assert "cannot be compiled" in model.warnings[0]
