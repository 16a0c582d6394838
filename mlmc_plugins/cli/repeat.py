"""The command that repeats the one now running."""

import shlex

import click

from mlmc_plugins.cli.values import Several

_INCIDENTAL = {"json", "plot", "report", "csv", "workers", "scheduler", "checkpoint"}


def repeat_command(seed: int) -> str:
    """With the seed, and without the options that only say where to work and write."""
    context = click.get_current_context()
    given = {**context.params, "seed": seed}
    arguments: list[str] = []
    options: list[str] = []
    for parameter in context.command.params:
        value = given.get(parameter.name or "")
        if value is None or value is False or parameter.name in _INCIDENTAL:
            continue
        is_repeated = isinstance(value, tuple) and not isinstance(parameter.type, Several)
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
