"""A model built in Python, whose drift of 3 * 0.1 this release took for 0.30000000000000004."""

import json

from hybrid_models import build
from mlmc_plugins import check

model = build(initial={"x": 0}, equations={"dx": "3 * 0.1 * dt + dW"})
options = {"eps": 0.02, "seed": 1, "workers": 1}
result = check(model, "E=? [ final(x, 1) ]", checkpoint="inexact.json", **options)
print(json.dumps({"format": 1, "model": "model", "results": [result.to_dict()]}, indent=2))
