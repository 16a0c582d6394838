"""Model files are read as people type them, and each fault is placed and explained."""

import codecs
import pickle
import re
import tomllib
import unicodedata

import pytest
from models.model_helpers import CLEAN, edited, load_text, meaning, small

from hybrid_models import ModelError, build, load
from hybrid_models.expressions.expr import name
from hybrid_models.files.parameters import parse_assignment

EQUATION = '"gain * theta * dt + sigma * dW"'
FORGIVEN = {
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32")},
    "utf-16-be": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "curly quotes": re.sub(r'"(.*?)"', r"“\1”", CLEAN),
    "quoted number": edited("20", '" 20 "'),
    "exponent": edited("20", "2.0E+1"),
    "bare point": edited("-0.5", "-.5"),
    "minus sign": edited("-", "−"),
    "pasted signs": edited("<=", "≤").replace(">=", "≥").replace("*", "×"),
    "triple quotes": edited(EQUATION, '"""\n  gain * theta * dt\n  + sigma * dW\n"""'),
    "wrapped line": edited(EQUATION, '"gain * theta * dt\n  + sigma * dW"  # two lines'),
    "differentials first": edited(EQUATION, '"dt * gain * theta + dW * sigma"'),
    "list of sources": edited('from = "on"', 'from = ["on"]'),
    "reset table": edited('reset = { theta = "theta + 1" }', 'reset.theta = "theta + 1"'),
    "quotes in a comment": edited("[initial]", "[initial]  # it's 5\" “wide"),
}


@pytest.mark.parametrize("form", FORGIVEN)
def test_forgiven_form_means_the_same(tmp_path, form):
    model = load_text(tmp_path, FORGIVEN[form])
    assert meaning(model) == meaning(build(**tomllib.loads(CLEAN)))
    assert model.warnings == ()


def test_a_code_page_is_read_with_a_warning(tmp_path):
    model = load_text(tmp_path, edited("theta", "température").replace("*", "×").encode("cp1252"))
    assert model.variables == ("température",)
    assert "line 9: this is not UTF-8" in model.warnings[0]


@pytest.mark.parametrize("word", ["θ", "débit", "x₁", "lambda", "E", "F", "T", "Water", "W", "exp"])
def test_ordinary_words_can_be_names(tmp_path, word):
    assert load_text(tmp_path, edited("theta", word)).variables == (word,)


def test_names_that_look_alike_are_one(tmp_path):
    text = edited("gain =", unicodedata.normalize("NFD", "é =")).replace("gain", "é")
    text = text.replace("sigma =", "\u00b5 =").replace("sigma", "\u03bc").replace("off", "arrêt")
    model = load_text(tmp_path, text, {"\u00b5": 1})
    assert (model.parameters, model.initial_mode) == ({"é": -0.5, "μ": 1}, "arrêt")


@pytest.mark.parametrize(
    ("old", "new", "place", "advice"),
    [
        ("[parameters]", "[parameter]", "line 3, parameter", "Did you mean 'parameters'?"),
        ("when", "guard", "line 20, transition 1, guard", "Did you mean 'when'?"),
        ("reset", "rest", "line 26, transition 2, rest", "Did you mean 'reset'?"),
        ("sigma * dW", "sigm * dW", "line 12, modes.off.dtheta", "Did you mean 'sigma'?"),
        ('to = "on"', 'to = "On"', "line 19, transition 1, to", "Did you mean 'on'?"),
        ('from = "on"', 'from = ["on", "of"]', "line 23", "Did you mean 'off'?"),
        ('to = "on"', 'to = "ｏｎ"', "line 19", "Did you mean 'on'?"),
        ('from = "on"', "from = []", "line 23", "Leave 'from' out"),
        ('mode = "off"', 'mode = "of"', "line 8, initial.mode", "Did you mean 'off'?"),
        ('mode = "off"', "", "line 7, initial", "one of: off, on"),
        ('dtheta = "(', 'dphi = "(', "line 15, modes.on.dphi", "[initial] does not declare"),
        ('dtheta = "(', 'theta = "(', "line 15", "Write 'dtheta'"),
        ('dtheta = "(', 'invariant = "(', "line 15", "only equations"),
        ('dtheta = "(', 'dtheta/dt = "(', "line 15", 'dtheta = "(...) * dt"'),
        ("{ theta", "{ thta", "line 26, transition 2, reset.thta", "Did you mean 'theta'?"),
        ("{ theta", "{ gain", "line 26", "Parameters never change"),
        ("{ theta", "{ mode", "line 26", "with 'to'"),
        ("theta <= 19", "theta + dW <= 19", "line 20", "cannot appear in a guard"),
        ("theta <= 19", "theta - 19", "line 20", "not a condition"),
        ("theta <= 19", "theta <= normal(0, 1)", "line 20", "a guard cannot draw"),
        ("rate = 2", "", "line 22, transition 2", "exactly one of"),
        ("rate = 2", "rate = 2\nafter = 1", "line 22", "exactly one of"),
        ("rate = 2", 'rate = "gain"', "line 25", "the rate is -0.5"),
        ('to = "on"', "to = { on = 0.5, off = 0.4 }", "line 19", "sum to 0.9"),
        ('to = "on"', 'to = { on = "gain", off = "theta" }', "line 19", "outside [0, 1]"),
        ('to = "on"', 'to = ["on", "off"]', "line 19", "each one's probability"),
        ("-0.5", "-0,5", "line 4", "'0,5' has a comma"),
        ("-0.5", '"1.234,5"', "line 4", "'1.234,5' has a comma"),
        ("-0.5", "nan", "line 4", "must be finite"),
        ("-0.5", "{ a = 1 }", "line 4", "not a table"),
        ("-0.5", "2020-01-01", "line 4", "not a date"),
        ("-0.5", "sigma / 2", "line 4", 'gain = "sigma / 2"'),
        ("-0.5", '"theta"', "line 4", "a parameter cannot depend on 'theta'"),
        ("-0.5", '"log(-sigma)"', "line 4", "comes to nan"),
        ("-0.5", '"gain + 1"', "line 4", "gain -> gain"),
        ("-0.5", "1\ngain = 2", "line 5", "given twice"),
        ("gain =", "t =", "line 4", "reserved"),
        ("gain =", "dW_a =", "line 4", "reserved"),
        ("gain =", "my-gain =", "line 4", "cannot be a name"),
        ("gain =", "theta =", "line 4", "a variable too"),
        ("theta = 20", 'theta = "t"', "line 9", "a start value cannot depend on 't'"),
        ("theta = 20", 'theta = "sqrt(gain)"', "line 9", "the start value is nan"),
        ('sigma * dW"', "sigma * dW", "line 12", "never closed"),
        (EQUATION, '"gain * dt"\n + "dW"', "line 13", "one pair of quotes"),
        ('1" }', '1"\n}', "line 26", "close on the same line"),
        ("[initial]", "; start\n[initial]", "line 7", "starts with #"),
        ("theta >= 18", "thet >= 18", "line 29, properties.warm", "Did you mean 'theta'?"),
        ('"A heater"', "5", "line 1", "expected text"),
    ],
)
def test_fault_is_placed_and_explained(tmp_path, old, new, place, advice):
    with pytest.raises(ModelError) as caught:
        load_text(tmp_path, edited(old, new))
    assert f"heater.toml, {place}" in str(caught.value)
    assert advice in str(caught.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no [initial]"),
        (f"```toml\n{CLEAN}```", "code fence"),
        (edited("A heater", "表").encode("cp932"), "not UTF-8"),
        ("[initial]\nx = 0", "no mode"),
        ("[initial]\nx = 0\n[modes]\ndx = 'dW'", "expected a table"),
        ("[initial]\n[modes.a]\n[transitions]\nrate = 1", "double brackets"),
        (b"\x89PNG\r\n\x1a\n\0 and so on", "not plain text"),
        (codecs.BOM_UTF16_LE + b"a", "Save it as UTF-8"),
        (CLEAN.encode("utf-16-le"), "UTF-16 without a byte-order mark. Save it as UTF-8"),
    ],
)
def test_a_file_that_is_not_a_model_is_explained(tmp_path, content, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        load_text(tmp_path, content)


def test_finding_the_file(tmp_path):
    model = load_text(tmp_path, CLEAN)
    assert (model.name, model.text, model.description) == ("heater", CLEAN, "A heater")
    assert meaning(load(model.source)) == meaning(model)
    for missing in ("heater", "heatr.toml"):
        with pytest.raises(ModelError, match=r"Did you mean 'heater\.toml'"):
            load(tmp_path / missing)
    with pytest.raises(ModelError, match="Did you mean 'thermostat'"):
        load("termostat")
    with pytest.raises(ModelError, match="cannot be read"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("theta <= 19", "theta - 1 == 19", "line 20, transition 1, when: 'theta' is tested for eq"),
        ("[modes.on]", "[modes.idle]\n[modes.on]", "line 14, modes.idle: mode 'idle' cannot be"),
        ("[properties]", "[[transitions]]\nrate = 1\n[properties]", "changes nothing"),
    ],
)
def test_a_likely_mistake_gets_one_warning(tmp_path, old, new, warning):
    (found,) = load_text(tmp_path, edited(old, new)).warnings
    assert warning in found


@pytest.mark.parametrize("guard", ["y == 2 & x > 3", "floor(x) == 2"])
def test_an_equality_that_can_hold_gets_no_warning(guard):
    assert small(transition={"when": guard}).warnings == ()


def test_a_start_value_shares_the_draws_of_those_it_uses():
    model = small(initial={"mode": "a", "y": "k * x", "x": "normal(0, 1)"})
    assert model.variables == ("y", "x")
    assert model.initial["y"] is name("k") * model.initial["x"]
    with pytest.raises(ModelError, match="circle"):
        small(initial={"mode": "a", "y": "x", "x": "y"})


def test_modes_may_be_numbers():
    jump = {"from": 1, "to": 2, "when": "mode == 1"}
    model = build(initial={"mode": 1, "x": 0}, modes={"1": {}, "2": {}}, transitions=[jump])
    assert model.transitions[0].label == "transition 1 (1 -> 2, when mode == 1)"


def test_overriding_recomputes_what_depends_on_it():
    model = load("thermostat", {"deadband": "2 * R", "setpoint": 10})
    assert model.overrides == {"deadband": 3.0, "setpoint": 10.0}
    assert model.parameters["limit"] == pytest.approx(11.8)


@pytest.mark.parametrize("text", ["R=-0.25", " R = −2.5e−1 ", 'R="-1/4"', "R=‘-.25’"])
def test_an_assignment_is_split_into_name_and_value(text):
    assert load("thermostat", dict([parse_assignment(text)])).overrides == {"R": -0.25}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("limit", "NAME=VALUE"),
        ("limit=", "NAME=VALUE"),
        ("=1", "NAME=VALUE"),
        ("limit=20,3", "'20,3' has a comma"),
        ("limit=2R", "'2 * R'"),
        ("limit=inf", "must be finite"),
        ("limt=1", "thermostat has no parameter 'limt'. Did you mean 'limit'?"),
        ("theta=1", "is a variable"),
        ("setpoint=limit", "circle"),
    ],
)
def test_a_faulty_assignment_is_explained(text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        load("thermostat", dict([parse_assignment(text)]))


def test_a_model_pickles():
    model = load("tank")
    assert meaning(pickle.loads(pickle.dumps(model))) == meaning(model)
