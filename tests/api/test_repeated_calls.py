"""What is kept from one call to the next never outlives a change of the question."""

import pytest

from hybrid_models import ModelError, load
from mlmc_plugins import check

MODEL = """
[parameters]
k = 1
[tables.speed]
file = "speed.csv"
x = "t"
y = "v"
[initial]
x = {start}
[equations]
dx = "k * speed(t) * dt"
"""


def write(folder, start=0, speed=1):
    folder.mkdir(exist_ok=True)
    (folder / "model.toml").write_text(MODEL.format(start=start))
    (folder / "speed.csv").write_text(f"t,v\n0,{speed}\n2,{speed}\n")


def end_of(model, **parameters):
    return pytest.approx(check(model, "E=? [ final(x, 1) ]", parameters=parameters).estimate)


def test_an_edit_of_the_model_or_its_data_is_seen(tmp_path):
    path = tmp_path / "model.toml"
    write(tmp_path)
    assert end_of(path) == 1
    assert end_of(path, k=3) == 3
    write(tmp_path, start=5)
    assert end_of(path) == 6
    write(tmp_path, start=5, speed=2)
    assert end_of(path) == 7
    (tmp_path / "speed.csv").unlink()
    with pytest.raises(ModelError, match="there is no file"):
        end_of(path)


def test_the_same_name_in_another_folder_is_another_model(tmp_path, monkeypatch):
    for speed in (1, 2):
        write(tmp_path / str(speed), speed=speed)
        monkeypatch.chdir(tmp_path / str(speed))
        assert end_of("model.toml") == speed


def test_a_question_that_is_asked_again_gets_the_same_result_with_no_pilot(monkeypatch):
    def essence(model, text):
        result = check(model, text, eps=0.05, seed=1)
        return result.estimate, result.cost, result.levels

    model = load("ou")
    texts = "P=? [ final(x, 1) > 0 ]", "P=? [ 100 * final(x, 1) > 1 ]", "E=? [ final(x, 1) ]"
    first = [essence(model, text) for text in texts]
    assert first == [essence(load("ou"), text) for text in texts]
    monkeypatch.delattr("mlmc_plugins.sampling.tuning.run_pilot")
    assert first == [essence(model, text) for text in texts]


def test_a_model_that_the_user_holds_is_not_shared():
    assert load("ou") is not load("ou")
