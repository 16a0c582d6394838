"""Which cases of a costly test run by default."""

import pytest


def some_quick(cases, quick):
    """The cases as parameters. Those whose places are not in ``quick`` are marked slow."""
    return [
        pytest.param(case, marks=[pytest.mark.slow] * (k not in quick))
        for k, case in enumerate(cases)
    ]
