"""CSV files as people save them."""

import pytest
from models.model_helpers import CLEAN, load_text, meaning

from hybrid_models import ModelError
from mlmc_plugins import UsageError, check

MODEL = """
initial.T = 5
equations.dT = "(outdoors(t) - T) * dt + dW"
tables.outdoors = { file = "weather.csv", x = "hour", y = "température" }
"""
CSV = "hour,température,wind\n0,-1.5,3\n4,-4,2\n1200,0.25,2\n"
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
SAVED = {
    "semicolons": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "spaced thousands": EUROPEAN.replace("1200", "1\u202f200"),
    "quoted commas": CSV.replace("-1.5", '"-1,5"').replace("0.25", '"0,25"'),
    "tabs": CSV.replace(",", "\t"),
    "aligned": CSV.replace(",", "   "),
    "title": f"Weather, by hour;;\nsep=;\n\n{EUROPEAN}",
    "empty rows": CSV.replace("\n", "\n,,\n\n"),
    "letter case": CSV.upper(),
    "padded": CSV.replace(",", " , "),
    "comment": f"# {CSV}# the end\n",
    "minus signs": CSV.replace("-", "−"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "marked": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
}


def loaded(folder, data, model=MODEL):
    (folder / "weather.csv").write_bytes(data.encode() if isinstance(data, str) else data)
    return load_text(folder, model)


@pytest.mark.parametrize("way", SAVED)
def test_it_gives_the_clean_files_model(tmp_path, way):
    clean = loaded(tmp_path, CSV)
    assert clean.vocabulary.tables["outdoors"](2.0) == -2.75
    assert meaning(loaded(tmp_path, SAVED[way])) == meaning(clean)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CSV.replace("1200", "3"), "row 4: 'hour' must rise.*out of order"),
        (CSV.replace("1200", "4"), "row 4: .*is repeated"),
        (CSV.replace("-4", ""), "row 3: 'température' is missing"),
        (CSV.replace("\n4", "\n#N/A"), "row 3: 'hour' is '#N/A'"),
        (CSV.replace("\n4", "\n04:00"), "row 3: 'hour' is '04:00'. Give a date or a time as a"),
        (CSV.replace("-4", "NaN"), "row 3: 'température' is 'NaN'"),
        (CSV.replace("-4", "-4,5"), "row 3: it has 4 cells"),
        (EUROPEAN.replace("-4", "-4.5"), "row 3: .*decimal mark is ','"),
        ("hour;température\n0;1,250\n1;2,500", "row 2: '1,250' is ambiguous"),
        (CSV.replace("wind", "hour"), "row 1: 2 columns are called 'hour'"),
        (CSV.replace("hour", "time"), "has no column 'hour'. Row 1 has: time, température, wind"),
    ],
)
def test_a_fault_gets_its_file_row_and_cause(tmp_path, data, message):
    with pytest.raises(ModelError, match=f"tables.outdoors: weather.csv,? {message}"):
        loaded(tmp_path, data)


def test_the_decimal_mark_can_be_given(tmp_path):
    data, model = "hour;température\n0;1,250\n1;2,500", MODEL.replace(" }", ', decimal = "," }')
    assert loaded(tmp_path, data, model).vocabulary.tables["outdoors"](0.0) == 1.25


@pytest.mark.parametrize("name", ["../secret.csv", "link.csv", "{outside}"])
def test_a_model_cannot_read_outside_its_folder(tmp_path, name):
    (outside := tmp_path / "secret.csv").write_text(CSV)
    (inside := tmp_path / "model").mkdir()
    (inside / "link.csv").symlink_to(outside)
    with pytest.raises(ModelError, match="outside the model's folder"):
        load_text(inside, MODEL.replace("weather.csv", name.format(outside=outside.as_posix())))


def test_a_checkpoint_knows_the_data(tmp_path):
    options = {"eps": 0.1, "checkpoint": tmp_path / "run.json"}
    check(loaded(tmp_path, CSV), "E=? [ final(T, 1) ]", **options)
    with pytest.raises(UsageError, match="another model"):
        check(loaded(tmp_path, CSV.replace("-4", "-5")), "E=? [ final(T, 1) ]", **options)


def test_a_model_in_shift_jis(tmp_path):
    """The second byte of 表 is that of a backslash."""
    model = load_text(tmp_path, CLEAN.replace("A heater", "温度の表").encode("shift_jis"))
    assert model.description == "温度の表"
    assert "Shift-JIS" in model.warnings[0]
    with pytest.raises(ModelError, match=r"line 1: the file's encoding .* Shift-JIS"):
        load_text(tmp_path, CLEAN.replace("A heater", "表").encode("shift_jis"))
