"""These tests cover the files of ``--plot`` and ``--report``."""

import html
import os
import re
from pathlib import Path

import pytest
from cli.cli_helpers import QUICK, mlmc

from hybrid_models import bundled

MARKUP = "<script>alert(1)</script> & $x^$"


def without_seconds(text):
    return re.sub(r'"seconds": .*', "", text)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--plot a.bmp", "must end in .png"),
        ("--report a.png", "must end in .html"),
        ("--plot missing/a.png", "no folder missing"),
        ("--plot folder.png", "not a plain file"),
        (f"--plot {'a' * 300}.png", "cannot write the plot"),
        ("--plot ./model.svg", "it is the model"),
        ("--report link.html", "it is the model"),
        ("--checkpoint run.png --plot ./run.png", "it is the checkpoint"),
        ("--plot fine.png --report a.txt", "must end in .html"),
    ],
)
def test_a_bad_destination_is_refused_before_sampling(option, message):
    Path("model.svg").write_text(bundled.text("gbm"))
    Path("link.html").symlink_to("model.svg")
    Path("folder.png").mkdir()
    done = mlmc(f"check model.svg {QUICK} {option}")
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert sorted(os.listdir()) == ["folder.png", "link.html", "model.svg"]
    assert Path("model.svg").read_text() == bundled.text("gbm")


@pytest.mark.parametrize(
    ("line", "name", "start"),
    [
        (f"check gbm {QUICK}", "a.PNG", b"\x89PNG"),
        (f"cdf gbm 'final(S, 1)' {QUICK}", "a.svg", b"<?xml"),
        ("diagnose gbm --levels 2 --samples 100 --workers 1", "a.png", b"\x89PNG"),
        ("simulate gbm --steps 8", "a.pdf", b"%PDF"),
    ],
)
def test_each_command_plots(line, name, start):
    assert mlmc(f"{line} --plot {name}").status == 0
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    "line",
    [
        "check --eps 0.02 --set 'r=1 / 30' --no-plugins -- \"it's.toml\" 'P=? [ G<=1 S < 120 ]'",
        "cdf --eps 0.02 --at −110,-90 --quantiles 0.5 -- \"it's.toml\" '-final(S, 1)'",
        "diagnose --samples 300,200 --stepper 'tamed(power=1)' \"it's.toml\"",
    ],
)
def test_a_report_stands_alone_and_its_command_repeats_the_run(line):
    """No seed is given, so the report must supply it."""
    Path("it's.toml").write_text(bundled.text("gbm").replace("Geometric", MARKUP))
    command, rest = line.split(maxsplit=1)
    first = mlmc(f"{command} --report r.html --json --workers 1 {rest}")
    page = Path("r.html").read_text(encoding="utf-8")

    assert "<script" not in page
    assert page.count(html.escape(MARKUP)) == 2
    assert re.findall(r'(?:src|href)="(.{15})', page) == ["data:image/png;"] * 2
    assert 'alt="Sample paths"' in page

    repeat = html.unescape(re.search(r'<pre id="command">(.*?)</pre>', page)[1])
    assert repeat.startswith(f"mlmc {command} ")
    again = mlmc(f"{command} --json --workers 1 {repeat.split(maxsplit=2)[2]}")
    assert first.json
    assert without_seconds(again.out) == without_seconds(first.out)
