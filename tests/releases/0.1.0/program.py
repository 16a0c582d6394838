"""A model built in Python, which a checkpoint can know only by its meaning, as it has no text."""

import json

import numpy as np

from hybrid_models import from_sdeint
from mlmc_plugins import check

A = np.array([[0.0, 1.0], [-1.0, -0.5]])
model = from_sdeint(lambda y, t: A @ y, lambda y, t: np.diag([0.5, 0.5]), y0=[0.0, 1.0])
result = check(model, "P=? [ F<=1 y0 >= 1 ]", eps=0.01, seed=1, checkpoint="program.json")
print(json.dumps({"format": 1, "model": "model", "results": [result.to_dict()]}, indent=2))
