"""This module sorts the options of a command into its model, its files and its keywords."""

from collections.abc import Mapping, Sequence
from typing import Any

from mlmc_plugins.cli import console
from mlmc_plugins.cli.destinations import Destination
from mlmc_plugins.errors import UsageError
from mlmc_plugins.execution.signals import read_within


class Invocation:
    """One use of a command that simulates.

    Making it loads the model and checks the output files, so mistakes in those are found before
    anything is sampled.
    """

    def __init__(self, source: str, given: Mapping[str, Any], varied: Sequence[str] = ()) -> None:
        """``varied`` names the parameters whose values the command itself chooses."""
        import hybrid_models
        from hybrid_models.expressions import syntax
        from mlmc_plugins.compiler import store

        syntax.prepare(store)
        options = {key: value for key, value in given.items() if value is not None}
        inputs = {"the model": source, "the checkpoint": options.get("checkpoint")}
        self.plot = Destination.of("plot", options.pop("plot", None), inputs)
        self.report = Destination.of("report", options.pop("report", None), inputs)
        self.csv = Destination.of("csv", options.pop("csv", None), inputs)
        self.json: bool = options.pop("json", False)
        self.source = source
        parameters = _parameters(options.pop("set"), varied)
        self.model, seconds_left = read_within(
            options.get("max_seconds"), lambda: hybrid_models.load(source, parameters)
        )
        if seconds_left is not None:
            options["max_seconds"] = seconds_left
        options["third_party"] = not options.pop("no_plugins")
        self.options = options
        """The keyword arguments for the public function."""
        console.warn(self.model.warnings)

    @property
    def options_with_progress(self) -> dict[str, Any]:
        """The keyword arguments, with a progress bar if there is a terminal to show it."""
        return {**self.options, "progress": console.is_terminal()}


def _parameters(assignments: Sequence[str], varied: Sequence[str]) -> dict[str, str]:
    """Read the values of ``--set``, and refuse any that conflict or would have no effect."""
    from hybrid_models.files.parameters import parse_assignment

    parameters: dict[str, str] = {}
    for written, value in map(parse_assignment, assignments):
        name = parameter_name(written)
        if name in varied:
            raise UsageError(f"--set {name} has no effect, as the command varies {name}; remove it")
        if parameters.setdefault(name, value) != value:
            raise UsageError(f"--set gives {name} two values, {parameters[name]} and {value}")
    return parameters


def parameter_name(written: str) -> str:
    """Normalise a name, so that ``k[0, 1]`` and ``k[0,1]`` are seen to be the same."""
    from hybrid_models.expressions.spelling import plain_name

    array, bracket, subscripts = plain_name(written).partition("[")
    return array.strip() + bracket + subscripts.replace(" ", "")
