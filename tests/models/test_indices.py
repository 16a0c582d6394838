"""An indexed model means what it would if it were written out."""

import pickle

import numpy as np
import pytest
from models.model_helpers import load_text, meaning, parse_condition, value

from hybrid_models import ModelError, build, from_sdeint
from hybrid_models.expressions.expr import walk
from hybrid_models.files.loader import with_parameters

STATE = {"x[0]": 2.0, "x[1]": 3.0, "x[2]": 7.0}


def three(**tables):
    defaults = {
        "parameters": {"N": 3, "C": [5, 6, 8], "A": [[0, 1, 0], [2, 0, 3], [0, 4, 0]]},
        "indices": {"i": "N", "j": "N"},
        "initial": {"x[i]": "i"},
        "equations": {},
    }
    return build(**defaults | tables)


def drifts(model):
    return [value(model, model.modes["main"].drift[x], "main", **STATE) for x in STATE]


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        ("C[i] * x[i]", [10, 18, 56]),
        ("sum(A[i,j] * x[j] for j)", [3, 25, 12]),
        ("sum(x[j] - x[i] for j)", [6, 3, -9]),
        ("sum(x[i] for i) + i", [12, 13, 14]),
        ("sum(x[i] * x[j] for i, j)", [144] * 3),
        ("min(abs(x[j] - x[i]) for j if j != i)", [1, 1, 4]),
        ("1 + all(x[j] >= x[i] for j) + 2 * any(x[j] > 2 * x[i] for j)", [4, 3, 1]),
        ("x[mod(i + 1, N)]", [3, 7, 2]),
        ("i < N - 1 ? x[i + 1] : 1", [3, 7, 1]),
        ("1 + (i > 0 => x[i - 1] > 2)", [2, 1, 2]),
        ("sum(j == i ? 0 : 1 / (i - j) for j) + 5", [3.5, 5, 6.5]),
        (
            "sum(cos(x[i] - 2 * x[j] + 1) for j)",
            [np.cos(x - [3, 5, 13]).sum() for x in np.array([2, 3, 7])],
        ),
        (
            "sum(C[j] * sin(x[j] - x[i]) for j)",
            [np.sin([2, 3, 7] - x) @ [5, 6, 8] for x in np.array([2, 3, 7])],
        ),
    ],
)
def test_an_indexed_drift_equals_its_written_out_form(drift, expected):
    assert drifts(three(equations={"dx[i]": f"({drift}) * dt"})) == pytest.approx(expected)


def test_a_python_function_has_arrays_indices_and_definitions():
    def dx(s):
        return (s.A[s.i] @ s.x + s.mean + len(range(s.N))) * s.dt + s.C[s.i] * s.dW[s.i]

    model = three(equations={"dx[i]": dx}, definitions={"mean": "sum(x[j] for j) / N"})
    assert not model.warnings
    assert drifts(model) == [10, 32, 19]
    assert [*model.modes["main"].diffusion] == [(f"x[{i}]", f"dW[{i}]") for i in range(3)]


def test_a_matrix_of_noise():
    model = three(equations={"dx[i]": "sum(A[i,j] * dW[j] for j)"})
    found = {key: value(model, e) for key, e in model.modes["main"].diffusion.items()}
    assert found == {
        ("x[0]", "dW[1]"): 1,
        ("x[1]", "dW[0]"): 2,
        ("x[1]", "dW[2]"): 3,
        ("x[2]", "dW[1]"): 4,
    }


def test_one_entry_can_be_an_exception():
    model = three(equations={"dx[0]": "9 * dt", "dx[i]": "x[i - 1] * dt"})
    assert drifts(model) == [9, 2, 3]


def test_each_copy_draws_for_itself():
    model = three(initial={"x[i]": "normal(0, 1)", "y": "sum(uniform(0, 1) for j)"})
    assert sum(n.op == "draw" for n in walk(model.initial.values())) == 6


def test_a_sum_over_pairs_grows_as_the_number_of_units():
    def size(count):
        equations = {"dx[i]": "sum(sin(x[j] - x[i]) for j) * dt"}
        return len(
            walk(three(parameters={"N": count}, equations=equations).modes["main"].drift.values())
        )

    assert size(1000) < 11 * size(100)


def test_a_transition_is_copied_for_each_index():
    migrate = {"rate": "A[i,j] * x[i]", "reset": {"x[i]": "x[i] - 1", "x[j]": "x[j] + 1"}}
    fire = {"when": lambda s: s.x[s.i] > 9, "reset": {"x[j]": "j == i ? 0 : x[j] + 1"}}
    *moves, first, _, _ = three(transitions=[migrate, fire]).transitions
    assert [[*t.reset] for t in moves] == [
        [f"x[{i}]", f"x[{j}]"] for i, j in ("01", "10", "12", "21")
    ]
    assert moves[1].label.startswith("transition 1 (i = 1, j = 0, rate")
    assert [value(three(), e, **STATE) for e in first.reset.values()] == [0, 4, 8]


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"N": 2}, [10, 20]),
        ({"C[1]": 5}, [10, 5, 10]),
        ({"C": 4}, [4, 4, 4]),
        ({"C": "[1, 2, 3]"}, [1, 2, 3]),
        ({"C[i]": "i * N"}, [0, 3, 6]),
    ],
)
def test_array_parameters_can_be_overridden(overrides, expected):
    parameters = {"total": "sum(C[i] for i)", "C[i]": "i > 0 ? 2 * C[i - 1] : 10", "N": 3}
    model = with_parameters(three(parameters=parameters), overrides)
    assert [*model.parameters.values()][:-1] == [sum(expected), *expected]


def test_a_model_keeps_what_its_functions_read_when_it_was_built():
    gain = [1]
    model = three(equations={"dx[i]": lambda s: gain[0] * s.C[s.i] * s.dt})
    gain[0] = 2
    assert drifts(with_parameters(pickle.loads(pickle.dumps(model)), {"C[0]": 1})) == [1, 6, 8]


def test_definitions_come_in_any_order_and_may_be_conditions():
    model = three(
        definitions={"alarm": "any(hot[i] for i)", "hot[i]": "x[i] > limit", "limit": "C[0]"}
    )
    assert value(model, parse_condition(model, "alarm & !hot[1]"), **STATE) == 1


def test_a_mode_overrides_the_shared_equations():
    initial = {"x": 0, "y": 0, "mode": "a"}
    shared = build(
        initial=initial, equations={"dx": "dt", "dy": "dW"}, modes={"a": {}, "b": {"dx": 0}}
    )
    plain = build(initial=initial, modes={"a": {"dx": "dt", "dy": "dW"}, "b": {"dy": "dW"}})
    assert meaning(shared) == meaning(plain)


def test_from_sdeint_has_an_index():
    model = from_sdeint(lambda y, t: -y, lambda y, t: np.eye(2), [1.0, 2.0])
    assert value(
        model, parse_condition(model, "sum(y[i]^2 for i) == 25 + y[0] - y0"), y0=3.0, y1=4.0
    )


def test_the_words_of_indexed_notation_are_free_as_names(tmp_path):
    text = """
        [initial]
        sum = 1
        all = 2
        for = 3
        given = 4
        if = 5
        [modes.main]
        dsum = "(sum + all * for - given / if) * dt"
        [properties]
        p = "P=? [ G<=1 given > for & all < sum ]"
        """
    model = load_text(tmp_path, text)
    state = {"sum": 1.0, "all": 2.0, "for": 3.0, "given": 4.0, "if": 5.0}
    assert value(model, model.modes["main"].drift["sum"], **state) == 6.2


def test_an_indexed_key_needs_no_quotes(tmp_path):
    model = load_text(tmp_path, "indices.i = 2\n[initial]\nx[i] = 1\n[equations]\ndx[i] = 'dW[i]'")
    assert model.variables == ("x[0]", "x[1]")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"equations": {"dx[i]": "x[i + 1] * dt"}},
            r"for i = 2, there is no x\[3\] .* ends at x\[2\]",
        ),
        ({"equations": {"dx[i]": "x[i / 2] * dt"}}, r"x\[0.5\] is not a whole number"),
        ({"equations": {"dx[i]": "x[j] * dt"}}, "the index 'j' has no value"),
        ({"equations": {"dx[i]": "x * dt"}}, r"'x' needs an index, as in x\[i\]"),
        ({"equations": {"dx[i]": "x[x[0]] * dt"}}, "must be made of indices"),
        ({"equations": {"dx[i]": "A[i] * dt"}}, r"Write A\[i,j\]"),
        ({"equations": {"dx[i]": "sum(x[k] for k) * dt"}}, "Declare"),
        ({"equations": {"dx[i + 1]": "dt"}}, r"there is no x\[3\]"),
        ({"initial": {"x[i]": [1, 2]}}, "the list has 2 values, and the key stands for 3"),
        ({"initial": {"x": [[1, 2], [3]]}}, "differ in length"),
        ({"initial": {"x[i]": 0, "x[j]": 1}}, "given twice"),
        ({"initial": {"i": 0}}, "'i' is a variable too"),
        ({"parameters": {"N": 2.5}}, "whole number"),
        ({"parameters": {"N": 1e5}}, "the limit is"),
        (
            {"parameters": {"N": 5000}, "equations": {"dx[i]": "sum(abs(x[j] - x[i]) for j) * dt"}},
            "the limit is",
        ),
        ({"definitions": {"a": "b", "b": "a"}}, "circle"),
        ({"initial": {"x": "1 + 2j"}}, "Complex values"),
        ({"initial": {"x": "sqrt(-1)"}}, "Complex values"),
        ({"initial": {"x": 1j}}, "Complex values"),
        ({"equations": {"dx[i]": "I * dt"}}, r"start value in \[initial\]"),
        ({"equations": {"dx[i]": "randn() * dt"}}, "White noise is dW"),
        ({"properties": {"p": "P=? [ G<=1 (x[0] > 1 -> x[1] > 1) ]"}}, "write =>"),
        ({"properties": {"p": "E=? [ final(x, 1) ]"}}, r"x\[0\] for one entry"),
        (
            {"definitions": {"e": "1 - x[0]"}, "properties": {"p": "E=? [ max(e, 5) ]"}},
            r"'e' must be inside.*maximum\(e, 1\)",
        ),
        ({"properties": {"p": "E=? [ final(arctan2(x[0], 1), 1) ]"}}, "unknown function.*'atan2'"),
        ({"calculus": "stratanovich"}, "Did you mean 'stratonovich'"),
    ],
)
def test_a_faulty_index_is_explained(tables, message):
    with pytest.raises(ModelError, match=message):
        three(**tables)
