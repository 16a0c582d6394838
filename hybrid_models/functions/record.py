"""Supply what the record ``s`` has besides plain names: indices, arrays, definitions and tables."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_models.errors import ModelError
from hybrid_models.expressions.evaluate import evaluate
from hybrid_models.expressions.expr import CONDITIONS, Expr, digest, walk
from hybrid_models.expressions.vocabulary import Vocabulary
from hybrid_models.functions.symbols import Symbol, elementwise, lift
from hybrid_models.messages import quote, suggest


@dataclass(frozen=True)
class Surroundings:
    """The declarations that a function can see, besides the variables and parameters."""

    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    indices: Mapping[str, int] = field(default_factory=dict)
    """The value of each index in this copy."""

    @property
    def identity(self) -> tuple[object, ...]:
        """This goes into the fingerprint of a function that is not compiled."""
        if self.vocabulary.is_empty:
            return ()
        tables = [table.fingerprint for table in self.vocabulary.tables.values()]
        return digest([*self.vocabulary.definitions.values()]), tables, dict(self.indices)


@dataclass(frozen=True)
class _Component:
    """The value of ``s.crew``, whose attributes say whether it is in each of its modes."""

    _name: str
    _modes: tuple[str, ...]
    _number: Any

    def __getattr__(self, mode: str) -> Any:
        if mode.startswith("_"):
            raise AttributeError(mode)
        if mode not in self._modes:
            advice = suggest(mode, self._modes, "modes")
            raise ModelError(f"{quote(self._name)} has no mode {quote(mode)}. {advice}")
        return self._number == self._modes.index(mode)


class Names(Mapping[str, Any]):
    """All the names of the record ``s``. Their values may be numbers, batches or symbols."""

    def __init__(self, values: Mapping[str, Any], surroundings: Surroundings) -> None:
        self._values, self._indices = values, surroundings.indices
        self._vocabulary = surroundings.vocabulary

    def __getitem__(self, key: str) -> Any:
        vocabulary = self._vocabulary
        if key in vocabulary.sizes:
            return vocabulary.sizes[key]
        if key in self._values and key in vocabulary.components:
            return _Component(key, vocabulary.components[key], self._values[key])
        if key in self._values:
            return self._values[key]
        if key in vocabulary.indices:
            try:
                return self._indices[key]
            except KeyError:
                raise ModelError(f"the index {quote(key)} has no value here.") from None
        if key in vocabulary.shapes:
            return self._array(key, vocabulary.shapes[key])
        if key in vocabulary.definitions:
            return self._definition(vocabulary.definitions[key])
        table = vocabulary.tables[key]
        return elementwise(table.of) if self._is_symbolic else lambda x: table(x)[()]

    def __contains__(self, key: object) -> bool:
        return any(key in names for names in self._all)

    def __iter__(self) -> Iterator[str]:
        return itertools.chain(*self._all)

    def __len__(self) -> int:
        return sum(map(len, self._all))

    @property
    def has_arrays(self) -> bool:
        return bool(self._vocabulary.shapes)

    @property
    def _all(self) -> list[Mapping[str, object]]:
        own = self._vocabulary
        return [self._values, own.indices, own.shapes, own.definitions, own.tables]

    @property
    def _is_symbolic(self) -> bool:
        return isinstance(self._values["t"], Symbol)

    def _array(self, key: str, shape: tuple[int, ...]) -> Any:
        entries = [
            self[self._vocabulary.entry_name(key, at)]
            for at in itertools.product(*map(range, shape))
        ]
        if key in self._vocabulary.components:
            return np.array(entries, dtype=object).reshape(shape)
        if self._is_symbolic:
            return lift(np.array(entries, dtype=object).reshape(shape))
        values = np.array(np.broadcast_arrays(*entries))
        return values.reshape(*shape, *values.shape[1:])

    def _definition(self, definition: Expr) -> Any:
        if self._is_symbolic:
            return Symbol(definition, is_truth_value=definition.op in CONDITIONS)
        nodes = walk([definition])
        given = {n: self._values[n.value] for n in nodes if n.op == "name"}
        given |= {n: 1.0 * (self._values["mode"] == n.value) for n in nodes if n.op == "mode"}
        (value,) = evaluate([definition], given)
        return np.not_equal(value, 0) if definition.op in CONDITIONS else value
