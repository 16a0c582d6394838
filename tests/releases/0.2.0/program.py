"""A model built in Python, with indices, a table and a wall."""

import json

import numpy as np

from hybrid_models import build
from mlmc_plugins import check

model = build(
    parameters={"N": 2, "loss": 0.1, "rate": "3 * loss"},
    indices={"i": "N"},
    tables={"inflow": {"x": [0, 1], "y": [1, 0]}},
    initial={"x[i]": 0.5},
    equations={
        "dx[i]": lambda s: (s.inflow(s.t) - s.rate * np.arctan(s.x[s.i])) * s.dt + s.dW[s.i]
    },
    walls={"x[i]": {"low": 0}},
)
text = "E=? [ final(sum(x[i] for i), 1) ]"
result = check(model, text, eps=0.03, seed=1, workers=1, checkpoint="program.json")
print(json.dumps({"format": 1, "model": "model", "results": [result.to_dict()]}, indent=2))
