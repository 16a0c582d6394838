"""The text of a property gives the right formula, or a clear error."""

import math
import re

import pytest

from hybrid_models import ModelError, build, load
from hybrid_models.expressions.expr import ONE, const, name, node
from hybrid_models.properties.property import Until
from hybrid_models.properties.reader import parse_property, parse_quantity

MODEL = build(parameters={"T": 2}, initial={"x": 0}, modes={"on": {"dx": "dW"}})
AWKWARD = build(parameters={"G": 2, "E": 1}, initial={"F": 0, "U": 0}, modes={"on": {}})
x, F, U = name("x"), name("F"), name("U")


def call(functional, expression, *numbers):
    return node("call", (expression, *map(const, numbers)), functional)


@pytest.mark.parametrize(
    ("model", "text", "expected"),
    [
        (MODEL, "P=? [ G<=1 x < 2 ]", (ONE, ~(x < 2), 0, 1, True)),
        (MODEL, "P=?[F<=T(x>2)]", (ONE, x > 2, 0, 2, False)),
        (MODEL, " P = ? [ F ≤ (T × 2)\n −x ≥ 2 ] ", (ONE, -x >= 2, 0, 4, False)),
        (MODEL, "P=? [ F<=1e-1 0 < x < 1 ]", (ONE, (x > 0) & (x < 1), 0, 0.1, False)),
        (MODEL, "P=? [ G[1,max(T, 3)] x < 2 ]", (ONE, ~(x < 2), 1, 3, True)),
        (MODEL, "P=? [ F[1,1] mode == on ]", (ONE, node("mode", value="on"), 1, 1, False)),
        (MODEL, "P=? [ x > -1 U<=1 x >= 1 ]", (x > -1, x >= 1, 0, 1, False)),
        (MODEL, "P=? [ true U[0.5,T] (x >= 1) ]", (ONE, x >= 1, 0.5, 2, False)),
        (MODEL, "P=? [ G x < 2 ]", (ONE, ~(x < 2), 0, math.inf, True)),
        (MODEL, "P=? [ F>=1 x < 2 ]", (ONE, x < 2, 1, math.inf, False)),
        (MODEL, "P=? [ x < 1 U x > 2 ]", (x < 1, x > 2, 0, math.inf, False)),
        (AWKWARD, "P=? [ F<=G F <= 1 ]", (ONE, F <= 1, 0, 2, False)),
        (AWKWARD, "P=? [ G<=E U > 1 ]", (ONE, ~(U > 1), 0, 1, True)),
        (AWKWARD, "P=? [ F<=3 U<=1 U > 1 ]", (F <= 3, U > 1, 0, 1, False)),
        (AWKWARD, "P=? [ U < F U<=1 F <= 1 ]", (U < F, F <= 1, 0, 1, False)),
    ],
)
def test_temporal_operators_are_read(model, text, expected):
    body = parse_property(model, text).body
    negated = body.op == "not"
    assert (*Until.of(body.args[0] if negated else body), negated) == expected


@pytest.mark.parametrize(
    ("text", "body"),
    [
        ("P=? [ maximum(x, T / 2) <= T ]", call("maximum", x, 1) <= name("T")),
        ("E=? [ exit_time(x < 1, 3) ]", call("exit_time", x < 1, 3)),
        (
            "E=? [ final(x,1) - other(x, 1, T, -1) ]",
            call("final", x, 1) - call("other", x, 1, 2, -1),
        ),
        ("E=? [ 1-my-kit_2.x:draw(x,1,5) ]", 1 - call("my-kit_2.x:draw", x, 1, 5)),
        ("E=? [ kit:max(x, 1) ]", call("kit:max", x, 1)),
        ("E=? [ final(x, 1) > 0 ]", call("final", x, 1) > 0),
    ],
)
def test_functionals_are_read(text, body):
    assert parse_property(MODEL, text).body is body


def test_a_colon_can_belong_to_a_choice_or_to_a_plugin():
    tight = parse_quantity(MODEL, "T>1?T:final(x,1)").body
    assert tight.args[1:] == (name("T"), call("final", x, 1))
    assert parse_quantity(MODEL, "T > 1 ? kit:f(x, 1) : 0").body.args[1] is call("kit:f", x, 1)


def test_a_parameter_called_g_can_start_a_comparison():
    body = parse_property(AWKWARD, "P=? [ G <= 1 - final(F, 1) ]").body
    assert body is (name("G") <= 1 - call("final", F, 1))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("P=? [ F<=1 x > 1 ]", ("P", None, None)),
        ("P≥0.7 [ F<=1 x > 1 ]", ("P", ">=", 0.7)),
        ("P < 1/T [ F<=1 x > 1 ]", ("P", "<", 0.5)),
        ("E>-5[final(x, 1)]", ("E", ">", -5)),
    ],
)
def test_the_question_and_its_bound_are_read(text, expected):
    found = parse_property(MODEL, text)
    assert (found.kind, found.relation, found.bound) == expected


def test_a_name_stands_for_its_text():
    assert parse_property(load("thermostat"), "comfort").text == "P=? [ G<=1 theta <= limit ]"
    with pytest.raises(ModelError, match="Did you mean 'comfort'"):
        parse_property(load("thermostat"), "confort")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a property is one of"),
        ("G<=1 x < 1", "Write 'P=? [ G<=1 x < 1 ]'"),
        ("P=? [ G<=1 x < 1", "do not pair up"),
        ("P=? [ G<=1 x < 1 ] + 1", "nothing after"),
        ("P=0.5 [ G<=1 x < 1 ]", "equals a number"),
        ("P>=70 [ G<=1 x < 1 ]", "[0, 1]"),
        ("P>=0,7 [ G<=1 x < 1 ]", "has a comma"),
        ("P>=x [ G<=1 x < 1 ]", "a bound cannot depend on 'x'"),
        ("P=? [ F<=inf x < 1 ]", "must be finite"),
        ("P=? [ G<=1 F<=1 G<=1 x < 1 ]", "only two deep"),
        ("P=? [ G<=1 (F x < 1) ]", "needs a time bound"),
        ("P=? [ G<=1 F[1,2] x < 1 ]", "must start at 0"),
        ("P=? [ (F<=1 x > 1) U<=1 x > 2 ]", "left side of U"),
        ("P=? [ F<=1 (F<=1 x > 1) & (F<=2 x < 0) ]", "Give them one deadline"),
        ("P=? [ F<=1 x > 1 given F<=1 x > 0 given F<=1 x < 0 ]", "one 'given'"),
        ("P=? [ F<=1 P>0.5 [ F<=1 x > 1 ] ]", "cannot be nested"),
        ("P=? [ X x < 1 ]", "no operator X"),
        ("P=? [ x < 1 W<=1 x > 2 ]", "no operator W"),
        ("P=? [ G[2,1] x < 1 ]", "start <= end"),
        ("P=? [ G[-1,1] x < 1 ]", "0 <= start"),
        ("P=? [ G<=0 x < 1 ]", "an end after 0"),
        ("P=? [ G<=-1 x < 1 ]", "must be positive"),
        ("P=? [ G[0,5,1] x < 1 ]", "a start and an end"),
        ("P=? [ G<=0,5 x < 1 ]", "'0,5' has a comma"),
        ("P=? [ G<=2*T x < 1 ]", "in parentheses"),
        ("P=? [ G<=T - 1 x < 1 ]", "in parentheses"),
        ("P=? [ G<=2T x < 1 ]", "in parentheses"),
        ("P=? [ G<=1 ]", "a condition must follow"),
        ("P=? [ G<=1 x ]", "not a condition"),
        ("P=? [ G<=1 2x < 1 ]", "'2 * x'"),
        ("P=? [ G<=1 final(x, 1) < 1 ]", "A functional cannot be used"),
        ("P=? [ x < 1 ]", "'x' must be inside a functional"),
        ("E=? [ final(x, 1) * t ]", "'t' must be inside a functional"),
        ("P=? [ mode == on ]", "'mode == on' must be inside a functional"),
        ("P=? [ final(x, 1) ]", "not a condition"),
        ("E=? [ T ]", "does not depend on the path"),
        ("E=? [ max(x, 1) ]", "maximum(x, 1)"),
        ("E=? [ final(x, 1,5) ]", "'1,5' has a comma"),
        ("E=? [ final(final(x, 1), 1) ]", "cannot be nested"),
        ("E=? [ final(x + normal(0, 1), 1) ]", "cannot draw"),
        ("E=? [ final(dW, 1) ]", "cannot appear in a property"),
    ],
)
def test_a_faulty_property_is_explained(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        parse_property(MODEL, text)


def test_quantities_are_not_properties():
    with pytest.raises(ModelError, match="whole property"):
        parse_quantity(MODEL, "E=? [ final(x, 1) ]")
    with pytest.raises(ModelError, match="inside a functional"):
        parse_quantity(MODEL, "x")
