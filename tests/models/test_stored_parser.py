"""A parser that is loaded from a store reads texts as one that is built does."""

import pytest

from hybrid_models import ModelError
from hybrid_models.expressions import syntax

TEXT = "sum(x[i] for i if i > 1) + (a ? b : c) ^ 2"


class Store(dict):
    fetch, keep = dict.get, dict.__setitem__


def test_a_stored_parser_gives_the_same_trees_tokens_and_errors(monkeypatch):
    store, found = Store(), []
    for _ in range(2):
        monkeypatch.setattr(syntax, "_parsers", [])
        syntax.prepare(store)
        with pytest.raises(ModelError) as error:
            syntax.parse.__wrapped__("a =< 1 %")
        kinds = [(token.type, token.start_pos) for token in syntax.tokens.__wrapped__(TEXT)]
        found.append((syntax.parse.__wrapped__(TEXT), kinds, str(error.value)))
        monkeypatch.setattr(syntax.Lark, "__init__", None)  # It must not be built again.
    assert found[0] == found[1]
