"""The numbers that stand for time, the state, the parameters and the draws in an observable."""

import functools

import numpy as np

from hybrid_models import Model
from hybrid_models.expressions.expr import (
    TIME,
    Expr,
    name,
    node,
)
from mlmc_plugins.equations.dynamics import dynamics_of
from mlmc_plugins.records import Array
from mlmc_plugins.sampling.states import Indices, States
from mlmc_plugins.studies import form

STATE_JITTER = 1e-12
"""Each value of the state is multiplied by a random factor that is about this near 1. Whatever
depends on rounding then shows as noise, and is not taken for a feature."""

_PARAMETER_JITTER = 4e-16
"""The parameter is treated likewise, but is only moved by about its parameter_form rounding
error."""


class SymbolValues:
    """Supplies the values with which expressions are evaluated on a fixed number of paths."""

    def __init__(
        self, model: Model, parameter_form: form.Form, paths: int, random: np.random.Generator
    ) -> None:
        self._model, self._form, self._paths, self._random = model, parameter_form, paths, random
        self._moves = dynamics_of(model).moves

    def of_states(self, states: States) -> dict[Expr, Array | float]:
        """Return the values of time, the variables and the tests of the mode."""
        given: dict[Expr, Array | float] = {TIME: self.jittered(states.t, STATE_JITTER)}
        for x, row in zip(map(name, self._model.all_variables), states.x, strict=False):
            given[x] = self.jittered(row, STATE_JITTER) if self._moves(x) else row
        for number, mode in enumerate(self._model.modes):
            given[node("mode", value=mode)] = (states.mode == number).astype(float)
        return given

    def parameters_and_draws(self, value: float, path: Indices) -> dict[Expr, Array | float]:
        """Return the values of the parameters and draws, with an entry for each of ``path``."""
        uniform, normal = self._draws
        values = self.jittered(np.full(len(path), value), _PARAMETER_JITTER)
        return self._form.given(values) | {form.UNIFORM: uniform[path], form.NORMAL: normal[path]}

    @functools.cached_property
    def _draws(self) -> tuple[Array, Array]:
        """A uniform and a normal number for each path, which are the same at every value."""
        return self._random.random(self._paths), self._random.standard_normal(self._paths)

    def jittered(self, values: Array | float, share: float) -> Array:
        """Return the values, each changed at random by up to this share of itself."""
        return values * (1 + share * self._random.uniform(-1, 1, np.shape(values)))
