"""This module writes the self-contained web page of ``--report``."""

import base64
from collections.abc import Sequence

from matplotlib.figure import Figure

from hybrid_models import Model
from mlmc_plugins.display.html import escape, folded
from mlmc_plugins.output.figures import rendered
from mlmc_plugins.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
"""This content security policy forbids scripts, and anything that would be fetched."""

_LONGEST_OPEN_MODEL = 80
"""The text of a model with more lines is folded."""

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1f2328; background: #fff;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { margin-bottom: 0 }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dee4 }
h3, h4 { margin: 1rem 0 .4rem }
section + section { margin-top: 2rem; border-top: 1px solid #d8dee4 }
code, pre { font-family: ui-monospace, Menlo, Consolas, "DejaVu Sans Mono", monospace }
pre { font-size: 14px; background: #f6f8fa; padding: .8rem 1rem; border-radius: 6px;
  white-space: pre-wrap }
table { border-collapse: collapse; margin-bottom: .8rem; font-variant-numeric: tabular-nums }
th, td { padding: .1rem 1.2rem .1rem 0; vertical-align: baseline }
th { font-weight: normal; color: #59636e; white-space: nowrap }
.numbers { font-size: 15px }
.numbers th { border-bottom: 1px solid #d8dee4 }
.warning { background: #fff8e1; border-left: 4px solid #e0a800; padding: .4rem .8rem }
details { margin-bottom: .8rem }
summary { cursor: pointer; color: #0b5cad }
img { display: block; width: 100%; margin: 1rem 0 }
footer { margin-top: 2rem; color: #59636e; font-size: 14px }
"""


def page(model: Model, answers: Sequence[str], command: str, notes: Sequence[str]) -> str:
    """Return the whole page, with a section for each of the ``answers``, which are HTML.

    ``command`` repeats the run, and the ``notes`` say why it may not do so exactly.
    """
    text = model.text or ""
    source = f"<pre>{escape(text)}</pre>"
    if (lines := text.count("\n")) > _LONGEST_OPEN_MODEL:
        source = folded(f"All {lines:,} lines", source)
    sections = "\n".join(f"<section>{answer}</section>" for answer in answers)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(model.name)}: mlmc report</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(model.name)}</h1>
<p>{escape(model.description)}</p>
<h2>Answers</h2>
{sections}
<h2>To repeat this run</h2>
<pre id="command">{escape(command)}</pre>
{"".join(map(remark, notes))}
<h2>Model</h2>
{source}
<footer>Made by mlmc-plugins {__version__}.</footer>
</body>
</html>
"""


def image(figure: Figure, description: str) -> str:
    """Embed a figure in the page, so that the page needs no other file."""
    data = base64.b64encode(rendered(figure, "png")).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def remark(text: str) -> str:
    return f'<p class="warning">{escape(text)}</p>'
