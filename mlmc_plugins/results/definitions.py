"""This module evaluates a model's definitions, such as a controller's output, along paths."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Array, Expr, name, node
from hybrid_models.model import Model
from mlmc_plugins.results.simulation import SamplePath, Simulation


def with_definitions(simulation: Simulation, model: Model, names: Sequence[str]) -> Simulation:
    """Return the simulation with one more variable for each name that is a definition."""
    definitions = model.vocabulary.definitions
    wanted = {key: definitions[key] for key in names if key in definitions}

    def extended(path: SamplePath) -> SamplePath:
        given: dict[Expr, Array | float] = {TIME: path.t}
        given |= {name(key): value for key, value in model.parameters.items()}
        given |= {name(key): values for key, values in path.values.items()}
        given |= {node("mode", value=mode): np.array(path.mode) == mode for mode in model.modes}
        columns = (np.zeros_like(path.t) + each for each in evaluate([*wanted.values()], given))
        return replace(path, values={**path.values, **dict(zip(wanted, columns, strict=True))})

    if not wanted:
        return simulation
    paths = [*map(extended, simulation)]
    return replace(simulation, variables=(*simulation.variables, *wanted), paths=paths)
