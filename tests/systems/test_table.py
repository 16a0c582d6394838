"""Models with components, timers, delays and windows give the known answers of systems.tsv."""

from pathlib import Path

import pytest
from known import assert_right, parameters_of, rows_of

from hybrid_models import load

FILES = {path.stem: path for path in Path(__file__).with_name("models").glob("*.toml")}
EXACT = ("plant", "crew", "basin")
"""These have only timers and constant rates, so their answers have no bias."""


def is_rare(row):
    return abs(float(row["value"])) < 1e-6


@pytest.mark.parametrize(
    "row",
    [
        pytest.param(
            row, marks=pytest.mark.slow if is_rare(row) or row["model"] == "sampled" else ()
        )
        for row in rows_of("systems.tsv")
    ],
    ids=lambda row: f"{row['model']} {row['property']}",
)
def test_each_row_gives_its_known_answer(row):
    model, eps = load(FILES.get(row["model"], row["model"]), parameters_of(row)), float(row["eps"])
    result = assert_right(model, row["property"], float(row["value"]), eps)
    if row["model"] in EXACT and not is_rare(row):
        assert len(result.levels) == 1
        assert result.errors.bias < eps / 10
