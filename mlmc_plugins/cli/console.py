"""This module prints results to standard output, and everything else to standard error.

It copes with a stream that is closed or missing, or that cannot encode a character.
"""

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
from mlmc_plugins.display.summary import Summary
from mlmc_plugins.display.text import summary_text
from mlmc_plugins.errors import Error, UsageError
from mlmc_plugins.execution.notices import log

_KEYWORDS_WITH_FLAGS = re.compile(r"\b(rel_eps|max_cost|max_seconds)\b")


def escape_unencodable_output() -> None:
    """Make standard output escape a character that it cannot encode, as standard error does."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    """Print to standard output.

    If the reader has closed the pipe, the command carries on, so that it still writes its files and
    gives its exit status.
    """
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        pass
    except OSError as error:
        raise UsageError(f"cannot write to standard output: {error.strerror}") from None


def show_summary(summary: Summary) -> None:
    """Print a result without its warnings, which ``warn`` sends to standard error."""
    show(summary_text(summary, warnings=False))


def show_json(data: Mapping[str, Any]) -> None:
    show(json.dumps(data, indent=2, allow_nan=False))


def note(text: str) -> None:
    """Print to standard error, unless that cannot be written."""
    with contextlib.suppress(OSError):
        _write(sys.stderr, text)


def warn(warnings: Iterable[str]) -> None:
    """Print each warning, unless this command has already printed it."""
    seen = _shown_warnings()
    for warning in warnings:
        if warning not in seen:
            seen.add(warning)
            note(f"warning: {_with_flags(warning)}")


@contextlib.contextmanager
def showing_logs() -> Iterator[None]:
    """Print what a run logs as soon as it is logged, in the form of a warning."""
    handler = _WarningHandler()
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


class _WarningHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # The same thing can happen twice, so a logged notice is shown every time. It is then
        # remembered, so that it is not shown again among the warnings of the result.
        _shown_warnings().discard(record.getMessage())
        warn([record.getMessage()])


def _shown_warnings() -> set[str]:
    shown: set[str] = click.get_current_context().meta.setdefault(__name__, set())
    return shown


def show_error(error: Exception) -> None:
    """Print an error. Only an unforeseen one, which is a bug in this program, gets a traceback."""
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


def prints_to_stderr() -> contextlib.AbstractContextManager[object]:
    """Redirect whatever a plugin prints to standard error, so that it stays out of the results."""
    return contextlib.redirect_stdout(sys.stderr)


def is_terminal() -> bool:
    """Tell whether standard error is a terminal, and so can show a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


def _with_flags(message: str) -> str:
    """Rewrite the Python keywords in a message as the options of the command line."""
    return _KEYWORDS_WITH_FLAGS.sub(lambda keyword: f"--{keyword[0].replace('_', '-')}", message)


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        print(escape_controls(text), file=stream, flush=True)
    except OSError:
        # Python would flush the stream again at exit, and that failure would change the exit
        # status. So the stream is pointed at the null device.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
