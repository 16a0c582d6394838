"""Write a file in such a way that no reader ever sees half of it."""

import contextlib
import os
import shutil
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, *, durable: bool = True) -> None:
    """Replace the file in one move. ``durable`` waits for the disk, to outlast a power cut.

    As with a plain write, a symbolic link is followed and the file keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with scratch.open("wb") as file:
            with contextlib.suppress(OSError):  # The file is new, or its disk has no permissions.
                shutil.copymode(target, scratch)
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
