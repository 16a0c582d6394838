"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from cli.cli_helpers import mlmc
from illustrate import COMMANDS, PAGES
from known import single_mode

from hybrid_models import load
from hybrid_models.properties.reader import parse_property
from mlmc_plugins import check
from mlmc_plugins.simulation.crossing import RULES

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:`(\w+\.toml)`\S*\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def allowed_statuses(line):
    """In a sweep of a verdict, some points fail, and some are too near the bound to decide."""
    return (0, 1, 3) if line.startswith("mlmc sweep") and "P>=" in line else (0,)


def examples(page):
    """The plugin tutorial's blocks are files of the example plugin, which has its own tests."""
    blocks = [] if page.stem == "plugin-tutorial" else BLOCK.findall(page.read_text("utf-8"))
    return [block for block in blocks if block[1] in ("toml", "console", "python")]


COSTLY = (
    "tank",
    "near-miss",
    "rare-events",
    "queue",
    "designing",
    "fleet",
    "neuron",
    "plant",
    "controller",
    "delays",
)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=pytest.mark.slow if page.stem in COSTLY else ())
        for page in filter(examples, PAGES)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = ""
    for name, language, text in examples(page):
        if language == "toml":
            Path(name or "model.toml").write_text(text, "utf-8")
            assert not load(name or "model.toml").warnings
        elif language == "console":
            for line in text.splitlines():
                assert mlmc(shlex.join(shlex.split(line)[1:])).status in allowed_statuses(line), (
                    line
                )
        else:
            script += text
    Path("examples.py").write_text(script, "utf-8")
    runpy.run_path("examples.py")


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.parent.name == "gallery" and examples(p)],
    ids=lambda page: page.stem,
)
def test_the_gallery_shows_right_answers(page):
    text = page.read_text("utf-8")
    reference = float(re.search(r"\*\*Reference:\*\* ([\d.e-]+\d)", text)[1])
    low, high = map(
        float, re.search(r"interval +\[(.*), (.*)\]", COMMANDS.search(text)[2]).groups()
    )
    assert reference == pytest.approx((low + high) / 2, abs=high - low)


def test_the_forms_of_properties_are_read():
    forms = re.findall(
        r"^\| `([PE][=>].*?)`", (ROOT / "docs/properties.md").read_text("utf-8"), re.M
    )
    assert {parse_property(load("thermostat"), form).kind for form in forms} == {"P", "E"}


def test_the_questions_in_the_readme_are_read(tmp_path):
    readme = ROOT / "README.md"
    (tmp_path / "pump.toml").write_text(examples(readme)[0][2], "utf-8")
    forms = re.findall(r"\| `([PE][=>].*?)`", readme.read_text("utf-8"))
    assert {parse_property(load(tmp_path / "pump.toml"), form).kind for form in forms} == {"P", "E"}


@each_page
def test_links(page):
    for file, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_crossing_rule_in_the_architecture_works(monkeypatch):
    """With no noise, the chord of a straight path finds the time at which it meets the guard."""
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    example = {}
    exec(
        page.partition("## Adding a crossing rule")[2]
        .partition("```python\n")[2]
        .partition("```")[0],
        example,
    )
    monkeypatch.setitem(RULES, "linear", example["Linear"])
    stamp = {"when": "x >= 0.3 & at == 0", "reset": {"at": "t"}}
    model = single_mode({"x": 0, "at": 0}, stamp, dx="dt")
    options = {"crossing": "linear", "method": "fixed", "steps": 2, "samples": 2}
    assert check(model, "E=? [ final(at, 1) ]", **options).estimate == pytest.approx(0.3)
