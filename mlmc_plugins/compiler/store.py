"""Caches machine code on disk, and the parser's tables for the command line.

A store that is missing, read-only or damaged only costs time.

An entry's key is the whole text of a module, with the compiler's version and the processor.
So no upgrade can load stale code.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from mlmc_plugins.compiler import processor
from mlmc_plugins.files import write_atomically
from mlmc_plugins.version import __version__

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_UNUSABLE_STORE = (OSError, RuntimeError, KeyError)
"""The errors that mean there is no store. The last two say that the user has no home folder."""


def fetch(key: str) -> bytes | None:
    """Return the stored code for a key, or None if it is missing or its checksum is wrong."""
    try:
        path = _path(key)
        stored = path.read_bytes()
    except _UNUSABLE_STORE:
        return None
    content = stored[_CHECKSUM_BYTES:]
    return content if stored[:_CHECKSUM_BYTES] == _checksum(path, content) else None


def keep(key: str, content: bytes) -> None:
    """Store the code for a key, if the store can be written to."""
    with contextlib.suppress(*_UNUSABLE_STORE):
        path = _path(key)
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, _checksum(path, content) + content, durable=False)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(key: str) -> Path:
    versions = __version__, llvmlite.__version__, llvm.get_process_triple()
    text = f"{versions}{processor.NAME}{processor.FEATURES}{key}"
    return _folder() / hashlib.sha256(text.encode()).hexdigest()[:40]


def _folder() -> Path:
    if chosen := os.environ.get("MLMC_CACHE_DIR"):
        return Path(chosen).expanduser()
    folder = Path(platformdirs.user_cache_dir("mlmc-plugins"))
    if not folder.is_absolute():  # Older versions leave the ~ in it.
        raise RuntimeError("there is no home folder")
    return folder
