"""The public surface as a set of lines. Run as a script, it prints them."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import shlex
import typing

import click

import hybrid_models
import mlmc_plugins
from mlmc_plugins import cli
from mlmc_plugins.plugins import hookspecs

PACKAGES = ["hybrid_models", "mlmc_plugins", "mlmc_plugins.plots", "mlmc_plugins.testing"]
PROTOCOLS = ["Stepper", "Coupling", "Functional", "Smoother"]
MADE_BY_PLUGINS = ["Coupled", "Noise"]
"""Other records are made by the host alone, so their constructors may change."""
MODEL_FIELDS = ["name", "description", "variables", "parameters", "properties", "modes"]
"""Those that its docstring calls public."""
SMALL = "--seed 1 --workers 1"
JSON_COMMANDS = [
    f"check gbm 'E=? [ final(S, 1) ]' --eps 1 {SMALL}",
    f"cdf gbm 'final(S, 1)' --at 90,120 --quantiles 0.5 --eps 0.05 {SMALL}",
    f"diagnose gbm 'E=? [ final(S, 1) ]' --levels 2 --samples 100 {SMALL}",
    "plugins",
]


def surface():
    return {*exports(), *returned_records(), *hooks(), *flags(), *outputs(), *named_things()}


def exports():
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            thing, title = getattr(package, name), f"{package.__name__}.{name}"
            yield f"name {title}"
            if inspect.isfunction(thing):
                yield from arguments(title, thing)
            elif thing is hybrid_models.Model:
                yield from (line for line in members(title, thing) if is_public_in_model(line))
            elif inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (f"base {title} {base.__name__}" for base in thing.__mro__[1:-1])
            elif inspect.isclass(thing):
                yield from members(title, thing)
            if name in MADE_BY_PLUGINS:
                yield from arguments(title, thing)


def is_public_in_model(line):
    return line.rpartition(".")[2] in MODEL_FIELDS


def arguments(title, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        name = parameter.name
        if name.startswith("_") or name == "self":
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            (options,) = typing.get_args(typing.get_type_hints(function)[name])
            yield from (f"keyword {title} {option}" for option in options.__annotations__)
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"position {title} {name} {position}"
        if parameter.kind is not parameter.POSITIONAL_ONLY:
            yield f"keyword {title} {name}"
        if parameter.default is parameter.empty:
            yield f"required {title} {name}"
        else:
            yield f"default {title} {name} {parameter.default!r}"


def members(title, cls):
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in {*fields, *dir(cls)} - {*dir(tuple)}:
        if name.startswith("_"):
            continue
        yield f"member {title}.{name}"
        member = getattr(cls, name, None)
        if inspect.isroutine(member):
            yield from arguments(f"{title}.{name}", member)
        elif cls.__name__ in PROTOCOLS:
            value = sorted(member) if isinstance(member, frozenset) else member
            yield f"declaration {title}.{name} {value!r}"
    for position, name in enumerate(getattr(cls, "_fields", ())):  # A named tuple can be unpacked.
        yield f"position {title} {name} {position} of {len(cls._fields)}"


def returned_records():
    """Records that are reached through results, and have no public name of their own."""
    small = {"seed": 1, "workers": 1}
    peak = mlmc_plugins.cdf("gbm", "final(S, 1)", at=[90, 120], eps=0.05, **small)
    study = mlmc_plugins.diagnose("gbm", "E=? [ final(S, 1) ]", levels=2, samples=100, **small)
    (path,) = mlmc_plugins.simulate("thermostat", horizon=3, paths=1, seed=1)
    records = {
        "Result.errors": peak.results[0].errors,
        "Result.levels[]": peak.results[0].levels[0],
        "Distribution.quantile()": peak.quantile(0.5),
        "Diagnosis.levels[]": study.levels[0],
        "Simulation[]": path,
        "Simulation[].events[]": path.events[0],
    }
    for title, record in records.items():
        yield from members(title, type(record))


def hooks():
    for name, spec in vars(hookspecs).items():
        if hasattr(spec, "mlmc_plugins_spec"):
            yield f"hook {name}"


def flags():
    for name, command in {"": cli.mlmc, **cli.mlmc.commands}.items():
        title = f"mlmc {name}".strip().replace(" ", ":")
        yield f"name {title}"
        positional = [p for p in command.params if isinstance(p, click.Argument)]
        for parameter in command.params:
            if parameter in positional:
                yield f"position {title} {parameter.name} {positional.index(parameter)}"
            else:
                takes = "alone" if parameter.is_flag else "with a value"
                yield from (f"flag {title} {flag} {takes}" for flag in parameter.opts)
            if parameter.required:
                yield f"required {title} {parameter.name}"


def printed(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert cli.main([*shlex.split(line), "--no-plugins"]) == 0, line
    return out.getvalue()


def outputs():
    for line in JSON_COMMANDS:
        data = json.loads(printed(f"{line} --json"))
        yield from (f"json {line.split()[0]} {key}" for key in keys(data, ""))
    header = printed("simulate thermostat --paths 1 --seed 1").splitlines()[0]
    yield from (f"csv simulate {name} {place}" for place, name in enumerate(header.split(",")))


def keys(data, path):
    if isinstance(data, list):
        for item in data:
            yield from keys(item, f"{path}[]")
    elif isinstance(data, dict):
        for key, value in data.items():
            yield f"{path}.{key}"
            yield from keys(value, f"{path}.{key}")


def named_things():
    """What a command or a property can ask for by name."""
    for component in json.loads(printed("plugins --json"))["components"]:
        title = f"{component['kind']} {component['name']}"
        yield title
        yield from (f"{title} option {option}" for option in component["options"])
    with contextlib.redirect_stdout(io.StringIO()) as out:
        cli.main(["models"])
    for line in out.getvalue().splitlines():
        model = hybrid_models.load(name := line.split()[0])
        yield f"model {name}"
        for part in ("variables", "modes", "parameters", "properties"):
            yield from (f"model {name} {part} {each}" for each in getattr(model, part))
        # A property, --variables and a path's values take a definition as they take a variable.
        yield from (f"model {name} variables {each}" for each in model.vocabulary.definitions)


if __name__ == "__main__":
    print("\n".join(sorted(surface())))
