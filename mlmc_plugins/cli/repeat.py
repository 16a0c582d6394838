"""This module writes the command line that repeats the current run, for its report."""

import shlex

import click

from mlmc_plugins.cli.values import CommaSeparated

_NOT_REPEATED = {"json", "plot", "report", "csv", "workers", "scheduler", "checkpoint"}
"""These options only say where to work and what to write."""


def repeat_command(seed: int) -> str:
    """Return the running command with this seed, quoted for a shell."""
    context = click.get_current_context()
    given = {**context.params, "seed": seed}
    arguments: list[str] = []
    options: list[str] = []
    for parameter in context.command.params:
        value = given.get(parameter.name or "")
        if value is None or value is False or parameter.name in _NOT_REPEATED:
            continue
        is_repeated = isinstance(value, tuple) and not isinstance(parameter.type, CommaSeparated)
        values = value if is_repeated else [value]
        if isinstance(parameter, click.Argument):
            arguments += values
        elif value is True:
            options.append(parameter.opts[0])
        else:
            options += [word for each in values for word in (parameter.opts[0], _text(each))]
    dashed = any(argument.startswith("-") for argument in arguments)
    words = [*options, "--", *arguments] if dashed else [*arguments, *options]
    return shlex.join(["mlmc", str(context.command.name), *words])


def _text(value: object) -> str:
    return ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
