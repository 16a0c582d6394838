"""Machine code on disk. A store that is missing, read-only or damaged only costs time."""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from mlmc_plugins.files import write_atomically

_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def processor() -> tuple[str, str]:
    """The name and features of this machine's processor."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def fetch(key: str) -> bytes | None:
    path = _path(key)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM:]
    return content if stored[:_CHECKSUM] == _checksum(path, content) else None


def keep(key: str, content: bytes) -> None:
    path = _path(key)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, _checksum(path, content) + content, durable=False)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(key: str) -> Path:
    folder = os.environ.get("MLMC_CACHE_DIR") or platformdirs.user_cache_dir("mlmc-plugins")
    machine = (processor(), llvmlite.__version__, sys.version, sys.platform)
    return Path(folder) / hashlib.sha256(f"{machine}{key}".encode()).hexdigest()[:40]
