"""Make a whole model from the arguments that sdeint takes."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hybrid_models.errors import ModelError
from hybrid_models.files.builder import build
from hybrid_models.functions.conventions import Function
from hybrid_models.functions.sdeint_mode import Calculus, sdeint_mode, variable_names
from hybrid_models.messages import NO_COMPLEX, clip
from hybrid_models.model import Model


def from_sdeint(
    f: Function,
    G: Function | Iterable[Function],
    y0: ArrayLike,
    *,
    calculus: Calculus = "ito",
    variables: str | Sequence[str] | None = None,
    parameters: Mapping[str, float | str] | None = None,
    properties: Mapping[str, str] | None = None,
    name: str = "model",
    description: str = "",
) -> Model:
    """Make the model dy = f(y, t) dt + G(y, t) dW, y(0) = y0, from functions written for sdeint.

    The components of y are called y0, y1 and so on, unless ``variables`` names them. Properties
    can also call them ``y[0]``, ``y[1]`` and so on, and the index ``i`` runs over them. The other
    arguments are those of ``build``; ``parameters`` are for properties to use.
    """
    start = np.asarray(y0)
    if start.dtype.kind == "c":
        raise ModelError(f"y0 must be a real number or a vector of them. {NO_COMPLEX}")
    if start.ndim > 1 or start.size == 0 or start.dtype.kind not in "iuf":
        raise ModelError(f"y0 must be a real number or a vector of them, not {clip(repr(y0))}.")
    names = variable_names([f"y{i}" for i in range(start.size)] if variables is None else variables)
    if len(names) != start.size:
        raise ModelError(f"y0 has {start.size} components, but variables names {len(names)}.")
    mode = sdeint_mode(f, G, calculus=calculus, variables=names if start.ndim else names[0])
    taken = {*names, *(parameters or ())}
    return build(
        indices={} if "i" in taken else {"i": len(names)},
        definitions={} if "y" in taken else {"y": list(names)},
        initial=dict(zip(names, start.ravel().tolist(), strict=True)),
        modes={"main": mode},
        parameters=parameters,
        properties=properties,
        name=name,
        description=description,
    )
