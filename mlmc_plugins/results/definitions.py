"""This module evaluates a model's definitions, such as a controller's output, along a path."""

from collections.abc import Mapping

import numpy as np

from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import TIME, Array, Expr, name, node
from hybrid_models.model import Model


class PathValues(dict[str, Array]):
    """The column of each declared variable. That of a definition is computed when it is asked for,
    since a model may have thousands."""

    def __init__(self, model: Model, t: Array, mode: Array, state: Mapping[str, Array]) -> None:
        """``mode`` has the modes' numbers, and ``state`` has the hidden variables too."""
        super().__init__((key, state[key]) for key in model.variables)
        self._definitions, self._parameters = model.vocabulary.definitions, model.parameters
        self._modes, self._t, self._mode, self._state = tuple(model.modes), t, mode, state

    def __missing__(self, key: str) -> Array:
        formula = self._definitions[key]
        given: dict[Expr, Array | float] = {TIME: self._t}
        given |= {name(k): value for k, value in self._parameters.items()}
        given |= {name(k): column for k, column in self._state.items()}
        given |= {node("mode", value=m): self._mode == k for k, m in enumerate(self._modes)}
        (column,) = evaluate([formula], given)
        return np.full_like(self._t, column)
