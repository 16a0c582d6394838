"""A mistake in components or timers gets an error with its place, its cause and the fix."""

import re
from pathlib import Path

import pytest

from hybrid_models import ModelError, load
from mlmc_plugins import check

PLANT = Path(__file__).with_name("models").joinpath("plant.toml").read_text()
TIME = 'after = "lognormal(3, 0.5)"'
NOISY = "[initial]\nx = 0\n[equations]\ndx = 'dW'\n[components]"


def edited(folder, *changes):
    text = PLANT
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new, 1)
    (path := folder / "plant.toml").write_text(text)
    return path


@pytest.mark.parametrize(
    ("changes", "place", "message"),
    [
        (('from = "unit[i].up"', 'from = "unt[i].up"'), "1, from", "Did you mean 'unit'"),
        (('to = "unit[i].down"', 'to = "unit[i].dwn"'), "1, to", "has no mode 'dwn'"),
        (('from = "unit[i].up"', 'from = "up"'), "1, from", "as in 'unit[i].up'"),
        (('from = "unit[i].up"', 'from = "unit.up"'), "1, from", "Write unit[i]"),
        (('from = "unit[i].up"', 'from = "unit[3].up"'), "1, from", "ends at unit[valve]"),
        (('from = "unit[i].up"', 'from = "unit[0].up | unit[1].up"'), "1, from", "write a list"),
        (('from = "unit[i].up"', 'from = "unit[i].up & unit[i].down"'), "1, from", "two modes"),
        (('to = "unit[i].down"', 'to = "unit[i].down & unit[i].up"'), "1, to", "moved twice"),
        ((TIME, "after = -1"), "2, after", "finite and not negative"),
        ((TIME, "every = 0"), "2, every", "finite and positive"),
        ((TIME, 'every = "uniform(1, 2)"'), "2, every", "a period cannot draw"),
        ((TIME, "delay = 3"), "2, delay", "Did you mean 'after'"),
        ((TIME, "after = 1\nrate = 1"), "transition 2", "exactly one of"),
        (('to = "unit[i].up"', "", TIME, "after = 0"), "2, after", "time would never pass"),
        (('to = "unit[i].up"', "", TIME, 'when = "mod(t, 2) == 0"'), "2, when", "write every"),
        ((TIME, 'when = "unit[i] == up"'), "2, when", "'unit[i].down'"),
        ((TIME, 'when = "count(failure, 1) > 2"'), "2, when", "only in a property"),
        ((TIME, 'when = "since(scale) > 2"'), "2, when", "only a component has modes"),
        ((TIME, f'{TIME}\nreset = {{ "unit[i]" = 0 }}'), "2, reset", "with 'to'"),
        (('name = "failure"', 'name = "shape"'), "1, name", "is a parameter too"),
        (('"valve"]', '"shape"]'), "indices.i", "is a parameter too"),
        (('["up", "down"]', '["up", "up"]'), "components", "given twice"),
        (('["up", "down"]', "2"), "components", "a list of names"),
        (
            ("[components]", '[initial]\n"unit[fan]" = "of"\n[components]'),
            "initial",
            "no mode 'of'",
        ),
        (
            ("[components]", NOISY, 'to = "unit[i].up"', "", TIME, 'upon = "x > 1"'),
            "upon",
            "two thr",
        ),
        (("[components]", NOISY, TIME, f'{TIME}\nwhen = "x > 1"'), "2, after", "two thresholds"),
    ],
)
def test_a_faulty_file(tmp_path, changes, place, message):
    with pytest.raises(ModelError, match=re.escape(message)) as caught:
        load(edited(tmp_path, *changes))
    assert re.search(r"plant\.toml, line \d+, ", str(caught.value))
    assert place in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("P=? [ unit[fan].down ]", "'unit[fan].down' must be inside a functional"),
        ("P=? [ F<=1 unit[fann].down ]", "Did you mean 'fan'"),
        ("P=? [ F<=1 down ]", "write 'unit[i].down'"),
        ("E=? [ final(failure, 1) ]", "count(failure, horizon)"),
        ("E=? [ count(failure) ]", "Write count(failure, horizon)"),
    ],
)
def test_a_faulty_property(tmp_path, text, message):
    with pytest.raises(ModelError, match=re.escape(message)):
        check(edited(tmp_path), text)


def test_a_mode_that_nothing_enters_gets_a_warning(tmp_path):
    (warning,) = load(edited(tmp_path, '"down"]', '"down", "scrapped"]')).warnings
    assert "no transition leads to 'unit.scrapped'" in warning


def test_the_new_words_stay_free_as_names(tmp_path):
    (path := tmp_path / "old.toml").write_text(
        "initial = { since = 1, count = 2, after = 3 }\n"
        "parameters = { every = 4 }\n"
        "equations.dsince = 'every * dt'"
    )
    assert check(path, "E=? [ final(since + count + after, 1) ]").estimate == pytest.approx(10)
