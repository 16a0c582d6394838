"""These are the models that come with the package.

Each is a TOML file in this folder, except ``population``, whose file is generated for its size.
"""

import functools
import tomllib
from collections.abc import Mapping
from pathlib import Path

from hybrid_models.bundled import population
from hybrid_models.errors import ModelError
from hybrid_models.messages import quote, suggest

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted([*_stems(), population.NAME])


@functools.cache
def _stems() -> list[str]:
    return [path.stem for path in FOLDER.glob("*.toml")]


def describe(name: str) -> str:
    """Return the model's description, which is one line."""
    return str(tomllib.loads(text(name))["description"])


def text(name: str, parameters: Mapping[str, object] | None = None) -> str:
    """Return the model's file. Only the parameters that ``sizes`` returns can change it."""
    if name not in names():
        advice = suggest(name, names(), "bundled models")
        raise ModelError(f"there is no bundled model {quote(name)}. {advice}")
    if name == population.NAME:
        return population.text(population.size(parameters or {}))
    return (FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def sizes(name: str, parameters: Mapping[str, object]) -> dict[str, int]:
    """Return the parameters that decide a generated model's structure, and so are not in its
    file."""
    return {"N": population.size(parameters)} if name == population.NAME else {}
