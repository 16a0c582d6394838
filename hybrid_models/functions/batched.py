"""Mark a function as one that takes many paths at once."""

import functools
from collections.abc import Callable
from typing import Any


class Batched:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare that a function also works with one more axis, the last, which runs over paths.

    It matters only if the function cannot be compiled: it is then called once for a batch of paths
    rather than once for each.
    """
    return function if isinstance(function, Batched) else Batched(function)
