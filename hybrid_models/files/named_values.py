"""Read the indices whose values have names, and find the arrays whose entries take those names."""

import re
from collections.abc import Iterable, Mapping

from hybrid_models.expressions.spelling import plain
from hybrid_models.expressions.vocabulary import Vocabulary
from hybrid_models.files.entries import list_of_names
from hybrid_models.messages import Place

_ENTRY = re.compile(r"(?<![\w\u0300-\u036f])([\w\u0300-\u036f]+) ?\[([^][]*)\]")
"""This matches an array's name and its subscripts."""


def read_named_values(given: Mapping[str, object], place: Place) -> dict[str, tuple[str, ...]]:
    """Return the values of each index that is given as a list of names, or as such an index."""
    found = {
        key: list_of_names(values, "values", place / key)
        for key, values in given.items()
        if isinstance(values, list | tuple)
    }
    alike = {key: other.strip() for key, other in given.items() if isinstance(other, str)}
    return found | {key: found[other] for key, other in alike.items() if other in found}


def name_the_axes(vocabulary: Vocabulary, texts: Iterable[str]) -> None:
    """Give an array's axis the names of the first such index, or value, that is written there."""
    if not (indices := vocabulary.named_values):
        return
    of_value = {value: values for values in reversed(indices.values()) for value in values}
    entries = [found for text in texts for found in _ENTRY.findall(plain(text))]
    for known in (indices, of_value):
        for array, subscripts in entries:
            for axis, subscript in enumerate(subscripts.split(",")):
                if values := known.get(subscript.strip()):
                    vocabulary.axis_names.setdefault((array, axis), values)
