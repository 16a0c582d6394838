"""What the commands that simulate have in common: a model, options for the API, and files."""

from collections.abc import Mapping, Sequence
from typing import Any

from mlmc_plugins.cli import console
from mlmc_plugins.cli.destinations import Destination
from mlmc_plugins.errors import UsageError


class Invocation:
    """Making one refuses a bad model or destination, before anything is sampled."""

    def __init__(self, source: str, given: Mapping[str, Any], varied: Sequence[str] = ()) -> None:
        """``varied`` names the parameters whose values the command itself chooses."""
        import hybrid_models

        options = {key: value for key, value in given.items() if value is not None}
        inputs = {"the model": source, "the checkpoint": options.get("checkpoint")}
        self.plot = Destination.of("plot", options.pop("plot", None), inputs)
        self.report = Destination.of("report", options.pop("report", None), inputs)
        self.csv = Destination.of("csv", options.pop("csv", None), inputs)
        self.json: bool = options.pop("json", False)
        self.source = source
        self.model = hybrid_models.load(source, _parameters(options.pop("set"), varied))
        options["third_party"] = not options.pop("no_plugins")
        self.options = options
        """Keyword arguments for the API."""
        console.warn(self.model.warnings)

    @property
    def with_progress(self) -> dict[str, Any]:
        return {**self.options, "progress": console.is_terminal()}


def _parameters(assignments: Sequence[str], varied: Sequence[str]) -> dict[str, str]:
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
    """One spelling for a name, so that ``k[0, 1]`` and ``k[0,1]`` are seen to be the same."""
    from hybrid_models.expressions.spelling import plain_name

    array, bracket, subscripts = plain_name(written).partition("[")
    return array.strip() + bracket + subscripts.replace(" ", "")
