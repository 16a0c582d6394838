"""This module defines the options that several commands share.

An option that is left out has the value None, so that its default is set only in the package
``api``.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from mlmc_plugins.cli.values import COUNT, COUNTS, NUMBER, NUMBERS
from mlmc_plugins.plugins import defaults

_Command = TypeVar("_Command", bound=Callable[..., Any])

# Each entry has the placeholder for the value, its type, and the help.
_VALUED: dict[str, tuple[str, Any, str]] = {
    "eps": (
        "X",
        NUMBER,
        "Target root-mean-square error. Default: 0.001 for a probability, less for a bound "
        "near 0 or 1, and 0.002 standard deviations for an expectation.",
    ),
    "rel-eps": ("X", NUMBER, "The target as a fraction of the answer."),
    "confidence": ("C", NUMBER, "The confidence of intervals and verdicts. Default: 0.95."),
    "seed": ("N", COUNT, "The random seed. Default: a fresh one, which is reported."),
    "stepper": (
        "NAME",
        str,
        "A stepper from 'mlmc plugins', such as 'tamed(power=1)'. Default: auto, which "
        "chooses a built-in. 'auto(allow=PLUGIN)' considers that plugin's steppers too.",
    ),
    "coupling": ("NAME", str, f"A coupling from 'mlmc plugins'. Default: {defaults.COUPLING}."),
    "smoother": ("NAME", str, "A smoother from 'mlmc plugins'. Default: auto."),
    "crossing": ("RULE", str, "How to detect crossings: bridge (the default), project or sampled."),
    "method": ("NAME", str, "How to choose levels: adaptive (the default), paper or fixed."),
    "steps": ("N", COUNT, "Equal steps on the first level. Default: steps adapt to the state."),
    "samples": ("N0,N1,...", COUNTS, "Samples on each level, for the method fixed."),
    "delta": ("X", NUMBER, "The smoothing width, for the method fixed."),
    "split": ("A1,A2,A3", NUMBERS, "The constants of the method paper. Default: 4,2,2."),
    "quasi": ("WHEN", str, "Quasi-random points: auto (the default, where they pay), on or off."),
    "rare": ("WHEN", str, "auto (the default) splits paths for a rare event; off never does."),
    "score": ("EXPRESSION", str, "A hint for splitting, which rises towards the event."),
    "max-cost": (
        "N",
        NUMBER,
        "Stop after this many time steps, over all paths. Default: some minutes' work.",
    ),
    "max-seconds": ("S", NUMBER, "Stop after this many seconds."),
    "workers": ("N", COUNT, "Cores to use. Default: all."),
    "scheduler": ("ADDRESS", str, "Run on this Dask cluster."),
    "checkpoint": ("FILE", str, "Save progress here, and continue from it if it exists."),
    "plot": ("FILE", str, "Draw a picture: .png, .svg or .pdf."),
    "csv": ("FILE.csv", str, "Write the table of results."),
    "report": ("FILE.html", str, "Write a page with the model, answers and plots."),
}
_OTHERS: dict[str, dict[str, Any]] = {
    "set": {"metavar": "NAME=VALUE", "multiple": True, "help": "Override a parameter. Repeatable."},
    "no-plugins": {"is_flag": True, "help": "Do not load installed plugins."},
    "json": {"is_flag": True, "help": "Print JSON."},
}


def single_option(*names: str, **form: Any) -> Callable[[_Command], _Command]:
    """Add an option with one value. Two different values are refused, where click keeps the
    last."""
    return click.option(*names, multiple=True, callback=_only_value, **form)


def list_option(*names: str, **form: Any) -> Callable[[_Command], _Command]:
    """Add an option whose value is a list with commas. If it is repeated, the lists are joined."""
    return click.option(*names, multiple=True, callback=_joined_values, **form)


def _only_value(context: click.Context, option: click.Parameter, values: Sequence[Any]) -> Any:
    if len(set(values)) > 1:
        raise click.UsageError(
            f"{option.opts[0]} is given {len(values)} times. Keep one value.",
            context,
        )
    return values[0] if values else None


def _joined_values(context: click.Context, option: click.Parameter, values: Sequence[Any]) -> Any:
    if not values:
        return None
    if isinstance(values[0], str):
        return ",".join(values)
    return tuple(number for numbers in values for number in numbers)


def shared_options(names: str, **helps: str) -> Callable[[_Command], _Command]:
    """Add the options whose ``names`` are given with spaces. ``helps`` replaces the help of
    some."""

    def decorate(command: _Command) -> _Command:
        for name in reversed(names.split()):
            if name in _VALUED:
                metavar, kind, text = _VALUED[name]
                add = single_option(
                    f"--{name}", metavar=metavar, type=kind, help=helps.get(name, text)
                )
            else:
                add = click.option(f"--{name}", **_OTHERS[name])
            command = add(command)
        return command

    return decorate
