"""CSV files as people save them."""

import pytest
from models.model_helpers import load_text, meaning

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
    "savetxt": "# " + CSV.replace(",", " "),
    "padded quotes": CSV.replace("hour,", '"hour" ,'),
    "inches in a note": CSV.replace(",3", ',3" of snow'),
    "quoted word in a note": CSV.replace(",3", ',"fresh" breeze'),
    "note of two lines": CSV.replace(",3", ',"gusts, 3 or so\nlater ""calm"""'),
    "open quote in the last row": CSV.removesuffix("2\n") + '"calm\n',
    "comment like a heading": f"# hour, température\n{EUROPEAN}",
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
        (CSV.replace("1200", "10³"), "row 4: 'hour' is '10³'"),
        (CSV.replace("-4", "4₂"), "row 3: 'température' is '4₂'"),
        (CSV.replace("-4", "1①"), "row 3: 'température' is '1①'"),
        (CSV.replace(",3", ',"gusts'), "row 2: a quotation mark is not closed"),
        (CSV.replace(",3", ',"').replace("-4,2", '-4,"'), "row 2: a quotation mark is not closed"),
        (CSV.replace(",3", ',"a').replace("\n4,", '\n"4",'), "row 2: a quotation mark is not"),
        (f'"Weather\n{CSV}', "row 1: a quotation mark is not closed"),
        (CSV.replace("-4", "").replace(",", "  "), "row 3: it has 2 cells, and the heading has 3"),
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


@pytest.mark.parametrize(
    ("filler", "message"),
    [("\n", "more than 2,100,000 lines"), (",", "row 5: it has more than 16,384 columns")],
)
def test_millions_of_empty_lines_or_columns_are_refused(tmp_path, filler, message):
    with pytest.raises(ModelError, match=message):
        loaded(tmp_path, CSV + filler * 3_000_000)


def test_an_open_quote_is_named_in_a_long_file(tmp_path):
    """The cell outgrows the limit of Python's reader before the file ends."""
    rows = "".join(f"{hour},1,2\n" for hour in range(2000, 22_000))
    with pytest.raises(ModelError, match="row 2: a quotation mark is not closed"):
        loaded(tmp_path, CSV.replace(",3", ',"gusts') + rows)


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


def test_another_code_page_is_read_where_it_is_ascii(tmp_path):
    data = "hour,heat,気温、度\n0,1,晴れ\n4,3,曇り\n".encode("shift_jis")
    model = loaded(tmp_path, data, MODEL.replace("température", "heat"))
    assert model.vocabulary.tables["outdoors"](2.0) == 2
    with pytest.raises(ModelError, match=r"no column '気温、度'.* not UTF-8.* Save it as UTF-8"):
        loaded(tmp_path, data, MODEL.replace("température", "気温、度"))
