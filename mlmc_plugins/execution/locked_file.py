"""A file that one run at a time may replace."""

import contextlib
import errno
import os
from pathlib import Path

from mlmc_plugins.files import write_atomically

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
"""With these errors a file system says that it has no locks, as some network ones do."""


class InUse(Exception):
    """Another run holds the file."""


class LockedFile:
    """A file under an operating system's lock, which is freed when its holder ends, even by a kill.

    The lock is taken on a hidden file beside the real one, because each write replaces the real
    one.
    """

    def __init__(self, path: Path) -> None:
        import filelock

        self._target = Path(os.path.realpath(path))
        beside = self._target.with_name(f".{self._target.name}.lock")
        # A "soft" lock is the mere presence of a file, which a killed run would leave behind.
        self._lock = filelock.FileLock(beside, thread_local=False, fallback_to_soft=False)
        self._obstacle: OSError | None = None
        """The error that kept the lock from being taken. The file can then only be read."""
        self.is_unguarded = False
        """This is true if the file system has no locks, so that writing goes ahead without one."""
        try:
            self._target.parent.stat()  # Or else filelock would make a folder that was mistyped.
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise InUse from None
        except OSError as error:
            if error.errno in _NO_LOCKS:
                self.is_unguarded = True
            else:
                self._obstacle = error

    def write(self, content: bytes) -> None:
        if self._obstacle is not None:
            raise self._obstacle.with_traceback(None)
        # Replacing a file needs no permission on it, so ask: it may be read-only on purpose.
        with contextlib.suppress(FileNotFoundError):
            self._target.open("r+b").close()
        write_atomically(self._target, content)

    def release(self) -> None:
        self._lock.release()
