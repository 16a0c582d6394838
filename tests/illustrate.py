"""Rerun the manual's commands, and replace the outputs and the pictures that it shows.

    python tests/illustrate.py [PAGE …]

A text block straight after a console block is its output. A picture that a command plots replaces
the one of that name in docs/images, if the page shows it.
"""

import contextlib
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from cli.cli_helpers import mlmc

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("*.md")),
    *sorted((ROOT / "docs/gallery").glob("*.md")),
]
MODEL = re.compile(r"`([\w-]+\.toml)`\S*\n\n^```toml\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMANDS = re.compile(r"^```console\n([^`]*)```\n(\n```text\n[^`]*```\n)?", re.MULTILINE)


def illustrated(text):
    """Run a page's commands in the working folder, and return its text with their new outputs."""
    for name, model in MODEL.findall(text):
        Path(name).write_text(model, "utf-8")

    def rerun(match):
        lines = [shlex.join(shlex.split(line)[1:]) for line in match[1].splitlines()]
        for line in lines:  # A first run compiles the model, so the time shown leaves that out.
            mlmc(line)
        if match[2] is None:
            return match[0]
        output = "".join(mlmc(line).out for line in lines)
        return f"```console\n{match[1]}```\n\n```text\n{output}```\n"

    text = COMMANDS.sub(rerun, text)
    for picture in Path().glob("*.png"):
        if f"images/{picture.name})" in text:
            shutil.copy(picture, ROOT / "docs/images")
    return text


if __name__ == "__main__":
    for page in [Path(name).absolute() for name in sys.argv[1:]] or PAGES:
        if page.stem != "plugin-tutorial":
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                page.write_text(illustrated(page.read_text("utf-8")), "utf-8")
