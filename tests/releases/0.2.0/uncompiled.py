"""A model with a function that cannot be compiled, which a checkpoint knows by its bytecode."""

import json

import numpy as np

from hybrid_models import batched, from_sdeint
from mlmc_plugins import check

model = from_sdeint(batched(lambda y, t: 1 - np.round(y, 6)), lambda y, t: 0.5, y0=0.0)
options = {"method": "fixed", "steps": 4, "samples": 500, "seed": 1, "workers": 1}
result = check(model, "E=? [ final(y0, 1) ]", checkpoint="uncompiled.json", **options)
print(json.dumps({"format": 1, "model": "model", "results": [result.to_dict()]}, indent=2))
