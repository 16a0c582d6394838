"""Load a model file, or a bundled model."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path

from hybrid_models import bundled, limits
from hybrid_models.errors import ModelError
from hybrid_models.files.builder import Blueprint
from hybrid_models.files.data import Folder
from hybrid_models.files.decoding import read_text
from hybrid_models.files.document import read_tables
from hybrid_models.files.entries import table
from hybrid_models.messages import Place, clip, quote, suggest
from hybrid_models.model import Model


def load(
    name_or_path: str | os.PathLike[str], parameters: Mapping[str, object] | None = None
) -> Model:
    """Read a model file or a bundled model, with some of its parameters overridden.

    A bundled model's name always means that model; write ``./thermostat`` for a file of that name.
    Raises ``ModelError`` if the model is missing or faulty.
    """
    overrides = table({} if parameters is None else parameters, Place("parameters"))
    if isinstance(name_or_path, str) and name_or_path in bundled.names():
        return _load_bundled(name_or_path, overrides)
    source = os.fspath(name_or_path)
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path) or not source:
        shown = clip(source, width=300)
        raise ModelError(f"there is no file or bundled model '{shown}'. {_advice(path)}")
    decoded = read_text(path, limits.FILE_BYTES, shown=str(path))
    with decoded.explaining_errors():
        tables, place = read_tables(decoded.text, source)
        model = Blueprint(tables, path.stem, place, Folder(path.absolute().parent)).make(overrides)
    if source in bundled.names():
        source = os.path.join(os.curdir, source)
    return dataclasses.replace(
        model, source=source, text=decoded.text, warnings=(*decoded.warnings, *model.warnings)
    )


def with_parameters(model: Model, parameters: Mapping[str, object]) -> Model:
    """Return the same model with some of its parameters overridden. No file is read again."""
    if model.source is not None and bundled.sizes(model.source, parameters):
        return _load_bundled(model.source, {**model.overrides, **parameters})
    if model.maker is None:
        raise ModelError(
            f"{model.name} was not made by load or build, so it has no parameters to set."
        )
    made = model.maker.with_parameters(parameters)
    return dataclasses.replace(made, source=model.source, text=model.text)


def _load_bundled(name: str, overrides: Mapping[str, object]) -> Model:
    sizes = bundled.sizes(name, overrides)
    text = bundled.text(name, sizes)
    tables, place = read_tables(text, name)
    tables["parameters"] = {**sizes, **tables.get("parameters", {})}
    model = Blueprint(tables, name, place, Folder(bundled.FOLDER)).make(overrides)
    return dataclasses.replace(model, source=name, text=text)


def _advice(path: Path) -> str:
    if path.name and os.path.isfile(f"{path}.toml"):
        return f"Did you mean {quote(f'{path.name}.toml')}?"
    if path.suffix and os.path.isdir(path.parent):
        advice = suggest(path.name, (file.name for file in path.parent.glob("*.toml")), "files")
        if advice.startswith("Did"):
            return advice
    return suggest(path.stem, bundled.names(), "bundled models")
