"""An oversized model gets a clear error, and a large one needs no recursion."""

import pytest
from models.model_helpers import CLEAN, load_text, small, value

from hybrid_models import ModelError, limits


def numbered(limit, entry):
    return {f"a{i}": entry for i in range(limit + 1)}


@pytest.mark.parametrize(
    "tables",
    [
        {"parameters": numbered(limits.PARAMETERS, 1)},
        {"initial": numbered(limits.VARIABLES, 1)},
        {"modes": numbered(limits.MODES, {})},
        {"properties": numbered(limits.PROPERTIES, "")},
        {"transitions": [{}] * (limits.TRANSITIONS + 1)},
        {"equation": "+".join(f"dW{i}" for i in range(limits.NOISES + 1))},
        {"equation": "dt+" * limits.EXPRESSION_LENGTH},
    ],
    ids=lambda tables: next(iter(tables)),
)
def test_too_many(tables):
    with pytest.raises(ModelError, match="the limit is"):
        small(**tables)


@pytest.mark.parametrize(
    ("before", "after"), [("(", ")"), ("-", ""), ("abs(", ")"), ("x^", ""), ("x > 0 ? 1 : ", "")]
)
def test_nesting_is_limited(before, after):
    def nested(depth):
        return small(transition={"rate": before * depth + "x" + after * depth})

    model = nested(limits.NESTING)
    assert value(model, model.transitions[0].rate, x=1.0) == 1
    with pytest.raises(ModelError, match="nested more than"):
        nested(limits.NESTING + 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "#" * limits.FILE_BYTES, "over the limit"),
        ("a = " + "[" * 5000, "nested far deeper"),
        ("a." * 5000 + "a = 1", "nested far deeper"),
        ("a = " + "9" * 5000, "too many digits"),
        (CLEAN.replace("20", "0x" + "f" * 5000), "must be finite"),
    ],
    ids=["size", "lists", "keys", "digits", "magnitude"],
)
def test_an_oversized_file_is_refused(tmp_path, content, message):
    with pytest.raises(ModelError, match=message):
        load_text(tmp_path, content)


def test_long_sums_and_chains_need_no_recursion():
    chain = {f"p{i}": f"p{i + 1} + 1" for i in range(1500)} | {"p1500": 0}
    model = small("+".join(["x * dt"] * 1500), parameters=chain)
    assert model.parameters["p0"] == value(model, model.modes["a"].drift["x"], x=1.0) == 1500
