"""Results to standard output and all else to standard error, whatever state those are in."""

import contextlib
import io
import json
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TextIO

import click

from mlmc_plugins.display.escaping import escape_controls
from mlmc_plugins.errors import Error, UsageError
from mlmc_plugins.execution.notices import log

_KEYWORDS = re.compile(r"\b(rel_eps|max_cost|max_seconds)\b")


def escape_what_cannot_be_encoded() -> None:
    """Make standard output treat a character that its encoding lacks as standard error does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    """If the reader has gone, the command goes on, for the sake of its files and exit status."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise UsageError(f"cannot write to standard output: {error.strerror}") from None


def show_json(data: Mapping[str, Any]) -> None:
    show(json.dumps(data, indent=2, allow_nan=False))


def note(text: str) -> None:
    with contextlib.suppress(OSError):
        _write(sys.stderr, text)


def warn(warnings: Iterable[str]) -> None:
    """Each warning once in a command."""
    seen = _shown_warnings()
    for warning in warnings:
        if warning not in seen:
            seen.add(warning)
            note(f"warning: {_with_flags(warning)}")


@contextlib.contextmanager
def showing_logs() -> Iterator[None]:
    """What a run logs as it goes is shown at once, like any other warning."""
    handler = _WarningHandler()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


class _WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A notice may be true twice, so it is always shown. A result that repeats it is not.
        _shown_warnings().discard(record.getMessage())
        warn([record.getMessage()])


def _shown_warnings() -> set[str]:
    shown: set[str] = click.get_current_context().meta.setdefault(__name__, set())
    return shown


def complain(error: Exception) -> None:
    """Only a fault of this program gets a traceback."""
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        note(error.format_message())
    elif isinstance(error, click.UsageError):
        command = error.ctx.command_path if error.ctx else "mlmc"
        note(f"error: {error.format_message()}\nSee '{command} --help'.")
    elif isinstance(error, Error):
        note(f"error: {_with_flags(str(error)) if isinstance(error, UsageError) else error}")
    elif isinstance(error, MemoryError):
        note("error: out of memory; ask for fewer steps, points or paths")
    else:
        from hybrid_models import ModelError

        foreseen = isinstance(error, ModelError | OSError)
        note(f"error: {error}" if foreseen else "".join(traceback.format_exception(error)))


def aside() -> contextlib.AbstractContextManager[object]:
    """Keeps what a plugin prints out of the results."""
    return contextlib.redirect_stdout(sys.stderr)


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _with_flags(message: str) -> str:
    return _KEYWORDS.sub(lambda keyword: f"--{keyword[0].replace('_', '-')}", message)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        print(escape_controls(text), file=stream, flush=True)
    except OSError:
        # Python would try again as it exits, and change the exit status.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
