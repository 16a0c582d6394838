"""Load a model file, or a bundled model."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path

from hybrid_models import bundled, limits
from hybrid_models.errors import ModelError
from hybrid_models.files.builder import Blueprint
from hybrid_models.files.data import Folder
from hybrid_models.files.decoding import Decoded, read_text
from hybrid_models.files.document import read_tables
from hybrid_models.files.entries import table
from hybrid_models.messages import Place, clip, quote, suggest
from hybrid_models.model import Model

_MODELS_KEPT = 8
"""So many models are kept by ``load_shared``, which is as many as their equations are kept for."""


def load(
    name_or_path: str | os.PathLike[str], parameters: Mapping[str, object] | None = None
) -> Model:
    """Read a model file or a bundled model, with some of its parameters overridden.

    A bundled model's name always means that model; write ``./thermostat`` for a file of that name.
    Raises ``ModelError`` if the model is missing or faulty.
    """
    overrides = _overrides(parameters)
    if _is_bundled(name_or_path):
        return _load_bundled(os.fspath(name_or_path), overrides)
    source = os.fspath(name_or_path)
    return _load_file(source, *_read_file(source), overrides)


def load_shared(
    name_or_path: str | os.PathLike[str], parameters: Mapping[str, object] | None = None
) -> Model:
    """Do as ``load``, but return the same object again for as long as its files are unchanged.

    What has been worked out about that model can then be reused. The caller must not change it.
    """
    overrides = _overrides(parameters)
    if any(not isinstance(value, int | float | str) for value in overrides.values()):
        return load(name_or_path, parameters)
    source = os.fspath(name_or_path)
    if _is_bundled(name_or_path):
        kept = _kept(source, None, None, repr(overrides))
        if not kept:
            kept.append((_load_bundled(source, overrides), Folder(bundled.FOLDER)))
        return kept[0][0]
    decoded, folder = _read_file(source)
    kept = _kept(source, decoded, folder.path, repr(overrides))
    for model, its_folder in kept:
        with contextlib.suppress(ModelError):  # Loading explains a data file that has gone.
            if its_folder.is_unchanged():
                return model
    model = _load_file(source, decoded, folder, overrides)
    kept[:] = [(model, folder)]
    return model


@functools.lru_cache(maxsize=_MODELS_KEPT)
def _kept(
    source: str, decoded: Decoded | None, folder: Path | None, overrides: str
) -> list[tuple[Model, Folder]]:
    """Return the list that holds the model made from these, if there is one, with its data."""
    return []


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


def _overrides(parameters: Mapping[str, object] | None) -> dict[str, object]:
    return table({} if parameters is None else parameters, Place("parameters"))


def _is_bundled(name_or_path: str | os.PathLike[str]) -> bool:
    return isinstance(name_or_path, str) and name_or_path in bundled.names()


def _read_file(source: str) -> tuple[Decoded, Folder]:
    """Return the text of a model file, and the folder of its data."""
    path = Path(os.path.expanduser(source))
    if not os.path.exists(path) or not source:
        shown = clip(source, width=300)
        raise ModelError(f"there is no file or bundled model '{shown}'. {_advice(path)}")
    return read_text(path, limits.FILE_BYTES, shown=str(path)), Folder(path.absolute().parent)


def _load_file(
    source: str, decoded: Decoded, folder: Folder, overrides: Mapping[str, object]
) -> Model:
    name = Path(os.path.expanduser(source)).stem
    with decoded.explaining_errors():
        tables, place = read_tables(decoded.text, source)
        model = Blueprint(tables, name, place, folder).make(overrides)
    if source in bundled.names():
        source = os.path.join(os.curdir, source)
    return dataclasses.replace(
        model, source=source, text=decoded.text, warnings=(*decoded.warnings, *model.warnings)
    )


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
